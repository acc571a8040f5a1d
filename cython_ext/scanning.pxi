# Exact scans of the leading bits of every admitted row, for many queries at once.
#
# Each segment is scanned in the cheapest of three ways:
#   by rows     comparing each row with each query, which needs no preparation
#   by tiles    slicing the admitted rows as they come (sliced.h), which pays from about eight queries on
#   by a copy   of the whole segment, sliced earlier and kept in memory (fpdb/kinds/bits/copies.py)

cimport cython
from libc.stdint cimport int16_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from costs cimport Meter, row_cost, sliced_cost, slicing_cost, spend, streaming_cost
from cpu cimport load64, lowest_one, prefetch
from memory cimport out_of_memory
from nearest cimport ITEM_BITS, Query, is_full, keep
from parts cimport (
    FINGERPRINTS, PAYLOAD, PREFIXES, Part, Segment, SegmentSet, address, copy_out, is_dead, open_part, span,
)
from sliced cimport (
    PLANE, PLANE_WORDS, TILE, SlicedHits, SlicedQuery, add_up, digits_for, find_centre, list_hits,
    next_hits, offsets_for, planes_for, set_limit, slice_query, slice_tile, totals_of,
)


cdef extern from "hamming.h" nogil:
    void distances(
        const uint8_t* rows, size_t stride, size_t count, const uint8_t* query, size_t bits, int16_t* out
    )
    uint32_t distance(const uint8_t* a, const uint8_t* b, size_t bits)
    size_t first_within(const int16_t* values, size_t start, size_t stop, int limit)


cdef enum:
    PREFIX = 256  # the leading bits of long fingerprints, which are also stored side by side
    SHORT = 512  # fingerprints up to this length have no such column
    VOTERS = 63  # rows or queries that choose a centre
    RUN = 129  # tiles of a copy whose planes lie side by side. Shorter runs were read more slowly.
    CACHED_BYTES = 1 << 22  # A copy of this size is likely to stay in the processor's cache.
    MOST_OFFSETS = 1 << 22  # of the queries that share one pass over the rows


cdef inline uint64_t admitted_word(const Segment* segment, uint64_t first) noexcept nogil:
    """A bit for each of the 64 rows from `first`, a multiple of 64."""
    cdef uint64_t excluded = 0
    if first + 64 <= segment.rows:
        return ~(load64(segment.dead + first // 8) if segment.dead != NULL else excluded)
    if first >= segment.rows:
        return 0
    if segment.dead != NULL:
        memcpy(&excluded, segment.dead + first // 8, (segment.rows - first + 7) // 8)
    return ~excluded & ((<uint64_t>1 << (segment.rows - first)) - 1)


cdef inline size_t whole_lines(size_t size) noexcept nogil:
    return (size + 63) // 64 * 64


cdef inline int limit_of(const Query* query) noexcept nogil:
    """Rows come in order, so one that ties with the k-th best loses."""
    return query.bound - is_full(query)


cdef inline size_t run_of(const Segment* segment) noexcept nogil:
    """An odd number, so that the planes of a tile fall into different sets of the cache."""
    cdef size_t tiles = (segment.rows + TILE - 1) // TILE, runs = (tiles + RUN - 1) // RUN
    return (tiles + runs - 1) // runs | 1


@cython.final
cdef class Scanner:
    cdef SegmentSet* segset
    cdef Meter* meter
    cdef object copies
    cdef int stored_bits, stored_width
    # The scan that is under way
    cdef Segment* segment
    cdef Part* column
    cdef int bits
    cdef object copy_in_use  # Another thread may replace the segment's copy meanwhile.
    cdef uint64_t numbers[TILE]  # of the rows in `rows`
    # Memory, each piece of which begins a cache line
    cdef void* memory
    cdef size_t size
    cdef uint8_t* rows
    cdef uint8_t* centre
    cdef uint8_t* planes
    cdef SlicedQuery* sliced
    cdef uint32_t* offsets

    def __dealloc__(self):
        free(self.memory)

    cdef double cost(self, size_t queries, int bits, bint unindexed_only) except -1 nogil:
        """Of `scan`, for each of the queries."""
        cdef Py_ssize_t index
        cdef Segment* segment
        cdef double cost, total = 0
        for index in range(self.segset.count):
            segment = &self.segset.segments[index]
            if segment.admitted and not (unindexed_only and segment.indexed):
                cost = min(cost_by_rows(segment, queries, bits), cost_by_tiles(segment, queries, bits))
                if segment.indexed and cost_by_copy(segment, queries, bits) < cost:
                    with gil:
                        if self.copies.find(index, bits) is not None:
                            cost = cost_by_copy(segment, queries, bits)
                total += cost
        return total / queries

    cdef int scan(self, Query** queries, size_t count, int bits, bint unindexed_only) except -1 nogil:
        """Replace what the queries have found by the nearest rows within their bounds."""
        cdef size_t i, size = max(MOST_OFFSETS // offsets_for(bits), <size_t>1), start = 0
        cdef Py_ssize_t index
        for i in range(count):
            queries[i].count = 0
        while start < count:
            for index in range(self.segset.count):
                if self.segset.segments[index].admitted:
                    if not (unindexed_only and self.segset.segments[index].indexed):
                        self.scan_segment(index, queries + start, min(size, count - start), bits)
            start += size
        return 0

    cdef int scan_segment(self, Py_ssize_t index, Query** queries, size_t count, int bits) except -1 nogil:
        cdef Segment* segment = &self.segset.segments[index]
        cdef double by_rows = cost_by_rows(segment, count, bits)
        cdef double by_tiles = cost_by_tiles(segment, count, bits)
        cdef double saving = min(by_rows, by_tiles) - cost_by_copy(segment, count, bits)
        cdef const uint8_t* copy = NULL
        self.open(segment, bits)
        self.make_room(count)
        if segment.indexed and saving > 0:
            with gil:
                copy = self.copy(index, saving / (segment.rows * slicing_cost(bits)))
        if copy != NULL:
            return self.by_copy(queries, count, copy)
        return self.by_rows(queries, count) if by_rows <= by_tiles else self.by_tiles(queries, count)

    cdef int open(self, Segment* segment, int bits) except -1 nogil:
        cdef bint prefixes = bits <= PREFIX and self.stored_bits > SHORT and segment.indexed
        self.segment, self.bits = segment, bits
        self.column = open_part(self.segset, segment, PREFIXES if prefixes else FINGERPRINTS)
        if self.column.width != (PREFIX // 8 if prefixes else self.stored_width):
            self.segset.refuse(self.segset, segment, self.column)
        return 0

    cdef int make_room(self, size_t queries) except -1 nogil:
        cdef size_t rows = whole_lines(TILE * self.column.width + 32)
        cdef size_t centre = whole_lines(self.bits // 8 + 8)
        cdef size_t planes = PLANE * max(planes_for(self.bits), digits_for(self.bits) * run_of(self.segment))
        cdef size_t sliced = whole_lines(queries * sizeof(SlicedQuery))
        cdef size_t size = 64 + rows + centre + planes + sliced + 4 * queries * offsets_for(self.bits)
        if size > self.size:
            free(self.memory)
            self.memory, self.size = malloc(size), 0
            if self.memory == NULL:
                out_of_memory()
            self.size = size
        self.rows = <uint8_t*>whole_lines(<size_t>self.memory)
        self.centre = self.rows + rows
        self.planes = self.centre + centre
        self.sliced = <SlicedQuery*>(self.planes + planes)
        self.offsets = <uint32_t*>(self.planes + planes + sliced)
        return 0

    # Fetching rows

    cdef int copy_rows(self, uint64_t row, size_t count, size_t place) except -1 nogil:
        cdef uint64_t width = self.column.width, offset = self.column.body + row * width
        cdef uint8_t* out = self.rows + place * width
        return copy_out(self.segset, self.segment, self.column, offset, count * width, out)

    cdef Py_ssize_t gather(self, uint64_t* row) except -1 nogil:
        """Copy up to a tile of the admitted rows from `row` on, and advance it. Returns how many."""
        cdef uint64_t word, first = row[0] // 64 * 64, wanted = ~(<uint64_t>0) << row[0] % 64
        cdef size_t i, start = 0, count = 0
        while count < TILE and first < self.segment.rows:
            word = admitted_word(self.segment, first) & wanted
            while word and count < TILE:
                self.numbers[count] = first + lowest_one(word)
                count, word = count + 1, word & (word - 1)
            first, wanted = first + 64, ~(<uint64_t>0)
        row[0] = self.numbers[count - 1] + 1 if count == TILE else self.segment.rows
        if 2 * self.segment.admitted < self.segment.rows:
            for i in range(count):
                word = self.column.body + self.numbers[i] * self.column.width
                prefetch(address(self.segset, self.segment, self.column, word))
        for i in range(1, count + 1):
            if i == count or self.numbers[i] != self.numbers[i - 1] + 1:
                self.copy_rows(self.numbers[start], i - start, start)
                start = i
        return count

    # By rows

    cdef int by_rows(self, Query** queries, size_t count) except -1 nogil:
        cdef uint64_t first, offset, row = 0, width = self.column.width
        cdef bint sparse = is_sparse(self.segment)
        cdef const uint8_t* rows = self.rows
        cdef size_t i, size
        while row < self.segment.rows:
            first = row
            if sparse:
                size = self.gather(&row)
            else:
                offset = self.column.body + row * width
                size = min((PAYLOAD - offset % PAYLOAD) // width, self.segment.rows - row, <uint64_t>TILE)
                size = size or 1  # a row that crosses into the next block
                rows = span(self.segset, self.segment, self.column, offset, size * width, self.rows)
                row += size
            for i in range(count):
                self.compare_rows(queries[i], rows, size, first, sparse)
            spend(self.meter, count * size * row_cost(self.bits))
        return 0

    cdef int compare_rows(
        self, Query* query, const uint8_t* rows, size_t count, uint64_t first, bint gathered
    ) except -1 nogil:
        cdef int16_t near[TILE]
        cdef uint64_t row, found, width = self.column.width
        cdef size_t i = 0
        cdef bint narrow = self.bits < 1 << 15  # a distance fits `near`
        if narrow:
            distances(rows, width, count, query.fingerprint, self.bits, near)
        while True:
            i = first_within(near, i, count, limit_of(query)) if narrow else i
            if i == count:
                return 0
            row = self.numbers[i] if gathered else first + i
            found = near[i] if narrow else distance(rows + i * width, query.fingerprint, self.bits)
            if <int>found <= limit_of(query) and not is_dead(self.segment, row):
                keep(query, found << ITEM_BITS | (self.segment.first_item + row))
            i += 1

    # Sliced

    cdef void slice_queries(
        self, Query** queries, size_t count, const uint8_t* centre, size_t stride
    ) noexcept nogil:
        cdef uint32_t* offsets = self.offsets
        cdef size_t i
        for i in range(count):
            slice_query(&self.sliced[i], queries[i].fingerprint, centre, self.bits, stride, offsets)
            set_limit(&self.sliced[i], digits_for(self.bits), limit_of(queries[i]))
            offsets += self.sliced[i].count

    cdef int take_hits(
        self, Query* query, SlicedQuery* sliced, SlicedHits* hits, uint64_t first, Py_ssize_t gathered
    ) except -1 nogil:
        """The tile has so many `gathered` rows, or if that is 0 the rows from `first` on."""
        cdef uint32_t found[TILE]
        cdef int i, digits = digits_for(self.bits), limit = limit_of(query)
        cdef uint64_t row
        prefetch(query.entries)
        if not gathered:
            for i in range(PLANE_WORDS):
                hits.rows[i] &= admitted_word(self.segment, first + 64 * i)
        for i in range(list_hits(sliced, hits, digits, found)):
            row = found[i] % TILE
            if <int>(found[i] // TILE) <= limit_of(query) and not 0 < gathered <= <Py_ssize_t>row:
                row = self.numbers[row] if gathered else first + row
                keep(query, <uint64_t>(found[i] // TILE) << ITEM_BITS | (self.segment.first_item + row))
        if limit_of(query) != limit:
            set_limit(sliced, digits, limit_of(query))
        return 0

    cdef int by_tiles(self, Query** queries, size_t count) except -1 nogil:
        cdef size_t i, width = (self.bits + 7) // 8, voters = min(count, <size_t>VOTERS)
        cdef const uint8_t* totals = totals_of(self.planes, PLANE, self.bits)
        cdef SlicedQuery* sliced
        cdef SlicedQuery* end = self.sliced + count
        cdef SlicedHits hits
        cdef Py_ssize_t size
        cdef uint64_t row = 0
        for i in range(voters):
            memcpy(self.rows + i * width, queries[i * count // voters].fingerprint, width)
        find_centre(self.centre, self.rows, width, voters, self.bits)
        self.slice_queries(queries, count, self.centre, PLANE)
        while True:
            size = self.gather(&row)
            if not size:
                return 0
            slice_tile(self.planes, PLANE, self.rows, self.column.width, self.centre, self.bits)
            sliced = next_hits(self.planes, totals, PLANE, self.bits, self.sliced, end, &hits)
            while sliced < end:
                self.take_hits(queries[sliced - self.sliced], sliced, &hits, 0, size)
                sliced = next_hits(self.planes, totals, PLANE, self.bits, sliced + 1, end, &hits)
            spend(self.meter, <double>TILE * (slicing_cost(self.bits) + count * sliced_cost(self.bits)))

    # A copy holds its centre, and then runs of tiles. It has all rows, so it serves every view.

    cdef const uint8_t* copy(self, Py_ssize_t index, double share_saved) except? NULL:
        """The segment's copy, if there is one or if it is time to make one."""
        cdef size_t run = run_of(self.segment), runs = (self.segment.rows - 1) // (run * TILE) + 1
        cdef size_t size = whole_lines(self.bits // 8 + 8) + runs * run * PLANE * planes_for(self.bits)
        cdef uint8_t[::1] data = self.copies.find(index, self.bits)
        if data is None:
            data = self.copies.reserve(index, self.bits, size, share_saved)
            if data is None:
                return NULL
            with nogil:
                self.fill_copy(&data[0])
            data = self.copies.publish(index, self.bits, data.base)
        self.copy_in_use = data.base
        return &data[0]

    cdef int fill_copy(self, uint8_t* copy) except -1 nogil:
        cdef size_t i, run = run_of(self.segment), width = self.column.width, rows = self.segment.rows
        cdef uint8_t* tiles = copy + whole_lines(self.bits // 8 + 8)
        for i in range(VOTERS):
            self.copy_rows(i * rows // VOTERS, 1, i)
        find_centre(copy, self.rows, width, VOTERS, self.bits)
        for i in range((rows + TILE - 1) // TILE):
            self.copy_rows(i * TILE, min(rows - i * TILE, <size_t>TILE), 0)
            slice_tile(
                tiles + PLANE * (i // run * run * planes_for(self.bits) + i % run), run * PLANE,
                self.rows, width, copy, self.bits,
            )
            spend(self.meter, <double>TILE * slicing_cost(self.bits))
        return 0

    cdef int by_copy(self, Query** queries, size_t count, const uint8_t* copy) except -1 nogil:
        cdef size_t i, tile, run = run_of(self.segment), stride = run * PLANE
        cdef const uint8_t* tiles = copy + whole_lines(self.bits // 8 + 8)
        cdef uint64_t first = 0
        cdef const uint8_t* totals
        cdef bint small = self.segment.rows * self.bits < 8 * CACHED_BYTES
        cdef uint32_t planes
        cdef SlicedQuery* sliced
        cdef SlicedHits hits
        self.slice_queries(queries, count, copy, stride)
        while first < self.segment.rows:
            for i in range(count):
                sliced = &self.sliced[i]
                add_up(tiles, stride, self.bits, sliced, small, self.planes)
                planes, sliced.count = sliced.count, 0  # only the comparison is left to do
                for tile in range(run):
                    totals = self.planes + tile * PLANE
                    if next_hits(tiles, totals, stride, self.bits, sliced, sliced + 1, &hits) == sliced:
                        self.take_hits(queries[i], sliced, &hits, first + tile * TILE, 0)
                sliced.count = planes
                spend(self.meter, run * TILE * sliced_cost(self.bits))
            tiles, first = tiles + stride * planes_for(self.bits), first + run * TILE
        return 0


cdef inline bint is_sparse(const Segment* segment) noexcept nogil:
    """Whether copying out the admitted rows costs less than comparing the others too."""
    return 8 * segment.admitted < segment.rows


cdef inline double gathering_cost(const Segment* segment) noexcept nogil:
    """Walking through the bitmap, and fetching each run of admitted rows."""
    return 0.02 * segment.rows + 25.0 * min(segment.admitted, segment.rows - segment.admitted)


cdef inline double cost_by_rows(const Segment* segment, size_t queries, int bits) noexcept nogil:
    if is_sparse(segment):
        return gathering_cost(segment) + queries * segment.admitted * row_cost(bits)
    return queries * segment.rows * row_cost(bits)


cdef inline double cost_by_tiles(const Segment* segment, size_t queries, int bits) noexcept nogil:
    cdef double rows = segment.admitted + TILE  # the last tile is not full, and the queries must be sliced
    return gathering_cost(segment) + rows * (slicing_cost(bits) + queries * sliced_cost(bits))


cdef inline double cost_by_copy(const Segment* segment, size_t queries, int bits) noexcept nogil:
    return (segment.rows + TILE) * (streaming_cost(bits) + 1.5 * queries * sliced_cost(bits))
