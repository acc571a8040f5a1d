"""Reads segments in place: their rows, their names and their posting lists."""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.pycapsule cimport PyCapsule_New
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcmp

from cpu cimport detect_cpu, hash_bytes, load64, publish
from memory cimport allocate
from parts cimport (
    FINGERPRINTS, FIRST_TABLE, NAME_TABLE, NAMES, PAYLOAD, PREAMBLE, SLACK,
    Part, Segment, SegmentSet, address, copy_out, find_row, is_dead, open_part,
)
from probing cimport Prober, flush, prepare_sifting, send_probe, start_prober

import numpy as np

BLOCK_PAYLOAD, BLOCK_SLACK, PREAMBLE_SIZE, NAME_KEY_BITS = PAYLOAD, SLACK, PREAMBLE, 30

cdef uint64_t UNLIMITED = ~(<uint64_t>0)

detect_cpu()
prepare_sifting()


cdef class Parts:
    """The blocks of one segment that have been fetched so far. Many readers share it."""

    cdef Part* parts
    cdef int count
    cdef list buffers

    def __cinit__(self, int tables):
        self.parts = <Part*>allocate(FIRST_TABLE + tables, sizeof(Part))
        self.count, self.buffers = FIRST_TABLE + tables, []
        for number in range(self.count):
            self.parts[number].number = number

    def __dealloc__(self):
        for number in range(self.count):
            free(self.parts[number].blocks)
        free(self.parts)


cdef bint read_preamble(Part* part, const uint8_t* data, uint64_t size, uint64_t rows) noexcept:
    """Whether the preamble agrees with the part's size. All later bounds checks rest on it."""
    cdef uint64_t prefix_bits = load64(data + 24)
    part.size, part.count, part.width = size, load64(data), <int64_t>load64(data + 8)
    if part.count >> 32 or not -1 <= part.width <= 0x7fffffff:
        return False
    if part.number < NAME_TABLE:
        part.body = PREAMBLE if part.width >= 0 else PREAMBLE + (4 * (part.count + 1) + 63) // 64 * 64
        if part.width < 0:
            return part.count == rows and part.body <= size
    else:
        if not prefix_bits <= load64(data + 16) <= 64 or prefix_bits > 31 or load64(data + 32) > 32:
            return False
        part.key_bits, part.posting_bits = load64(data + 16), load64(data + 32)
        part.suffix_bits = part.key_bits - prefix_bits
        part.body = PREAMBLE + (4 * ((<uint64_t>1 << prefix_bits) + 1) + 63) // 64 * 64
        if part.width not in (4, 8) or part.suffix_bits > 63:
            return False
        rows = part.count
    return part.count == rows and part.body + part.count * part.width == size


cdef int refuse(SegmentSet* segset, Segment* segment, Part* part) except -1 with gil:
    raise (<Reader>segset.reader).source.damage(segment - segset.segments, part.number)


cdef int fetch(SegmentSet* segset, Segment* segment, Part* part, uint64_t block) except -1 with gil:
    cdef Reader reader = <Reader>segset.reader
    cdef Py_ssize_t index = segment - segset.segments
    cdef Parts parts = reader.parts[index]
    cdef const uint8_t[::1] data
    cdef const uint8_t** blocks
    cdef uint64_t size
    size, buffer, keep = reader.source.block(index, part.number, block)
    data = buffer
    # Another thread may have fetched the block meanwhile, but none changes these parts from here on.
    with cython.critical_section(parts):
        if part.blocks != NULL and part.blocks[block] != NULL:
            return 0
        if size < PREAMBLE or size >> 36 or (part.blocks != NULL and size != part.size):
            refuse(segset, segment, part)
        if <uint64_t>len(data) != min(<uint64_t>PAYLOAD, size - block * PAYLOAD) + SLACK:
            refuse(segset, segment, part)
        if keep:
            parts.buffers.append(buffer)
        if part.blocks == NULL:
            if not read_preamble(part, &data[0], size, segment.rows):
                refuse(segset, segment, part)
            blocks = <const uint8_t**>allocate(size // PAYLOAD + 1, sizeof(void*))
            blocks[0] = &data[0]
            publish(&part.blocks, blocks)
        else:
            publish(&part.blocks[block], &data[0])
    return 0


cdef inline uint64_t name_key(const uint8_t* name, size_t size) noexcept nogil:
    return hash_bytes(name, size, 0) >> 34


def name_keys(const uint8_t[::1] names, const int64_t[::1] offsets):
    """The key under which the name table files each name."""
    keys = np.empty(len(offsets) - 1, np.uint32)
    cdef uint32_t[::1] out = keys
    cdef Py_ssize_t i
    with nogil:
        for i in range(out.shape[0]):
            out[i] = name_key(&names[offsets[i]], offsets[i + 1] - offsets[i])
    return keys


cdef class Reader:
    """Reads a list of segments, fetching blocks from `source` as it needs them.

    Items are numbered through the segments, dead ones included, and so are positions.
    """

    cdef SegmentSet segset
    cdef object source
    cdef list parts, tombstones
    cdef uint64_t stride

    def __cinit__(self, list segments, int stride, source):
        cdef Segment* segment
        cdef Parts parts
        cdef const uint8_t[::1] bitmap
        cdef uint64_t items = 0, positions = 0
        self.source, self.stride, self.parts, self.tombstones = source, stride, [], []
        self.segset.segments = <Segment*>allocate(len(segments), sizeof(Segment))
        self.segset.reader, self.segset.fetch, self.segset.refuse = <void*>self, fetch, refuse
        for parts, rows, size, indexed, dead, admitted in segments:
            segment = &self.segset.segments[self.segset.count]
            segment.parts, segment.rows, segment.indexed = parts.parts, rows, indexed
            segment.first_item, segment.first_position, segment.admitted = items, positions, admitted
            items += segment.rows
            positions += size // max(stride, 1)
            if dead is not None:
                bitmap = dead
                if <uint64_t>len(bitmap) * 8 < segment.rows:
                    raise ValueError("The tombstones do not cover the segment.")
                segment.dead = &bitmap[0]
            self.parts.append(parts)
            self.tombstones.append(dead)
            self.segset.parts = parts.count
            self.segset.count += 1

    def __dealloc__(self):
        free(self.segset.segments)

    @property
    def capsule(self):
        """The segments, for other kernels. It is valid as long as this reader is."""
        return PyCapsule_New(&self.segset, "fpdb.segment_set", NULL)

    cdef Segment* segment_of(self, int64_t number, bint by_position=False) except NULL nogil:
        cdef Py_ssize_t low = 0, high = self.segset.count, middle
        cdef Segment* segment
        while high - low > 1:
            middle = (low + high) // 2
            segment = &self.segset.segments[middle]
            if <int64_t>(segment.first_position if by_position else segment.first_item) <= number:
                low = middle
            else:
                high = middle
        segment = &self.segset.segments[low]
        if number < 0 or not high or (not by_position and number - segment.first_item >= segment.rows):
            with gil:
                raise IndexError(f"Nothing is stored under the number {number}.")
        return segment

    cdef int64_t place(
        self, int column, int64_t item, Segment** segment, Part** part, uint64_t* offset
    ) except -1 nogil:
        segment[0] = self.segment_of(item)
        part[0] = open_part(&self.segset, segment[0], column)
        return find_row(&self.segset, segment[0], part[0], item - segment[0].first_item, offset)

    cpdef bytes row(self, int column, int64_t item):
        cdef Segment* segment
        cdef Part* part
        cdef uint64_t offset
        cdef int64_t size = self.place(column, item, &segment, &part, &offset)
        cdef bytes row = PyBytes_FromStringAndSize(NULL, size)
        copy_out(&self.segset, segment, part, offset, size, <uint8_t*><char*>row)
        return row

    def alive(self, const int64_t[::1] items):
        """Whether each number is that of an item which is neither removed nor excluded. -1 is not."""
        result = np.zeros(len(items), np.uint8)
        cdef uint8_t[::1] out = result
        cdef Segment* segment
        cdef Py_ssize_t i
        for i in range(items.shape[0]):
            if items[i] >= 0:
                segment = self.segment_of(items[i])
                out[i] = not is_dead(segment, items[i] - segment.first_item)
        return result.view(bool)

    def sizes(self, int column, const int64_t[::1] items):
        sizes = np.empty(len(items), np.int64)
        cdef int64_t[::1] out = sizes
        cdef Segment* segment
        cdef Part* part
        cdef uint64_t offset
        cdef Py_ssize_t i
        with nogil:
            for i in range(items.shape[0]):
                out[i] = self.place(column, items[i], &segment, &part, &offset)
        return sizes

    def windows(
        self, int column, const int64_t[::1] items, const int64_t[::1] starts, const int64_t[::1] offsets
    ):
        """Fill `result[offsets[i]:offsets[i + 1]]` from byte `starts[i]` of a row, with zeros outside it."""
        result = np.zeros(offsets[len(items)], np.uint8)
        cdef uint8_t[::1] out = result
        cdef Segment* segment
        cdef Part* part
        cdef uint64_t offset
        cdef int64_t first, last
        cdef Py_ssize_t i
        with nogil:
            for i in range(items.shape[0]):
                last = self.place(column, items[i], &segment, &part, &offset)
                first, last = max(starts[i], 0), min(starts[i] + offsets[i + 1] - offsets[i], last)
                if first < last:
                    copy_out(
                        &self.segset, segment, part, offset + first, last - first,
                        &out[offsets[i] + first - starts[i]],
                    )
        return result

    def locate(self, const int64_t[::1] positions):
        """For each position its item, or -1 if that is dead, and its position within the item."""
        found = np.empty((2, len(positions)), np.int64)
        cdef int64_t[:, ::1] out = found
        cdef Segment* segment
        cdef Part* column
        cdef uint64_t low, high, middle, target, offset = 0
        cdef int64_t item = -1, start = 0, stop = 0  # of the last item found; positions often come in order
        cdef Py_ssize_t i
        with nogil:
            for i in range(positions.shape[0]):
                if not start <= positions[i] < stop:
                    segment = self.segment_of(positions[i], True)
                    column = open_part(&self.segset, segment, FINGERPRINTS)
                    target = column.body + (positions[i] - segment.first_position) * self.stride
                    low, high = 0, segment.rows
                    while high - low > 1:
                        middle = (low + high) // 2
                        find_row(&self.segset, segment, column, middle, &offset)
                        if offset <= target:
                            low = middle
                        else:
                            high = middle
                    stop = find_row(&self.segset, segment, column, low, &offset) // (self.stride or 1)
                    start = segment.first_position + (offset - column.body) // (self.stride or 1)
                    stop += start
                    item = -1 if is_dead(segment, low) else <int64_t>(segment.first_item + low)
                out[0, i], out[1, i] = item, positions[i] - start
        return found[0], found[1]

    def probe(
        self, const int64_t[:] tables, const uint64_t[:] keys, const uint64_t[:] masks,
        const int64_t[:] radii, uint64_t longest,
    ):
        """Each posting found, with the number of the probe that found it."""
        cdef Prober prober
        cdef Segment* segment
        cdef Py_ssize_t index, i
        cdef size_t j, kept = 0
        cdef int64_t[:, ::1] out
        cdef size_t[::1] stops = np.zeros(self.segset.count + 1, np.uintp)
        start_prober(&prober, &self.segset, longest or UNLIMITED)
        try:
            with nogil:
                for index in range(self.segset.count):
                    segment = prober.segment = &self.segset.segments[index]
                    for i in range(keys.shape[0] if segment.admitted else 0):
                        if not 0 <= tables[i] < self.segset.parts - FIRST_TABLE:
                            with gil:
                                raise IndexError(f"There is no table {tables[i]}.")
                        send_probe(
                            &prober, open_part(&self.segset, segment, FIRST_TABLE + tables[i]),
                            keys[i], masks[i], min(radii[i], 64), i,
                        )
                    flush(&prober)
                    stops[index + 1] = prober.count
            found = np.empty((2, prober.count), np.int64)
            out = found
            with nogil:
                for index in range(self.segset.count):
                    segment = &self.segset.segments[index]
                    for j in range(stops[index], stops[index + 1]):
                        out[0, kept] = prober.found[j].tag
                        if self.stride:
                            out[1, kept] = segment.first_position + prober.found[j].posting
                            kept += 1
                        elif prober.found[j].posting >= segment.rows:
                            refuse(&self.segset, segment, &segment.parts[FIRST_TABLE + tables[out[0, kept]]])
                        else:
                            out[1, kept] = segment.first_item + prober.found[j].posting
                            kept += not is_dead(segment, prober.found[j].posting)
            return found[0, :kept], found[1, :kept]
        finally:
            free(prober.found)

    cdef bint has_name(
        self, Segment* segment, uint64_t row, const uint8_t* name, int64_t size
    ) except -1 nogil:
        cdef Part* column = open_part(&self.segset, segment, NAMES)
        cdef uint64_t offset
        cdef int64_t piece
        if find_row(&self.segset, segment, column, row, &offset) != size:
            return False
        while size:
            piece = min(size, <int64_t>(PAYLOAD - offset % PAYLOAD))
            if memcmp(name, address(&self.segset, segment, column, offset), piece):
                return False
            name += piece
            offset += piece
            size -= piece
        return True

    def find(self, const uint8_t[::1] names, const int64_t[::1] offsets):
        """The live item of each name, or -1."""
        items = np.full(len(offsets) - 1, -1, np.int64)
        cdef int64_t[::1] out = items
        cdef const uint32_t[::1] keys = name_keys(names, offsets)
        cdef Prober prober
        cdef Segment* segment
        cdef Part* table
        cdef Py_ssize_t index, i, name
        cdef size_t j
        cdef uint64_t row
        start_prober(&prober, &self.segset, UNLIMITED)
        try:
            with nogil:
                for index in range(self.segset.count):
                    segment = prober.segment = &self.segset.segments[index]
                    table = open_part(&self.segset, segment, NAME_TABLE)
                    for i in range(out.shape[0]):
                        send_probe(&prober, table, keys[i], 0, 0, i)
                        if i == out.shape[0] - 1:
                            flush(&prober)
                        for j in range(prober.count):
                            name, row = prober.found[j].tag, prober.found[j].posting
                            if self.has_name(
                                segment, row, &names[offsets[name]], offsets[name + 1] - offsets[name]
                            ) and not is_dead(segment, row):
                                out[name] = segment.first_item + row
                        prober.count = 0
            return items
        finally:
            free(prober.found)
