# Reading the parts of segments in place. fpdb/store/parts.py writes them and gives their byte layout.

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from cpu cimport load32, published


cdef enum:
    PAYLOAD = 32640  # bytes of a part in each block
    SLACK = 32  # bytes past a block's payload that may be read, so that loads need not stop short
    PREAMBLE = 64


cdef enum:
    NAMES, METADATA, FINGERPRINTS, PREFIXES, NAME_TABLE, FIRST_TABLE


cdef struct Part:
    const uint8_t** blocks  # NULL until the part is opened; each entry NULL until that block is fetched
    uint64_t size
    uint64_t count  # rows of a column, or postings of a table
    uint64_t body  # where the rows or postings begin
    int64_t width  # of a row or posting; -1 if rows differ
    int key_bits
    int suffix_bits
    int posting_bits
    int number


cdef struct Segment:
    Part* parts
    const uint8_t* dead  # a bit for each row that is removed or that the view's filter excludes, or NULL
    uint64_t rows
    uint64_t admitted  # how many rows are neither
    uint64_t first_item
    uint64_t first_position
    bint indexed


cdef struct SegmentSet:
    # The segments of one state, as one read transaction sees them.
    Segment* segments
    Py_ssize_t count
    int parts
    void* reader
    int (*fetch)(SegmentSet* segset, Segment* segment, Part* part, uint64_t block) except -1 nogil
    int (*refuse)(SegmentSet* segset, Segment* segment, Part* part) except -1 nogil


cdef inline SegmentSet* segment_set_of(object capsule) except NULL:
    return <SegmentSet*>PyCapsule_GetPointer(capsule, "fpdb.segment_set")


cdef inline Part* open_part(SegmentSet* segset, Segment* segment, int number) except NULL nogil:
    cdef Part* part = &segment.parts[number]
    if published(&part.blocks) == NULL:
        segset.fetch(segset, segment, part, 0)
    return part


cdef inline const uint8_t* address(
    SegmentSet* segset, Segment* segment, Part* part, uint64_t offset
) except NULL nogil:
    """The byte at `offset`, which the caller has checked to lie within the part."""
    cdef uint64_t block = offset // PAYLOAD
    if published(&part.blocks[block]) == NULL:
        segset.fetch(segset, segment, part, block)
    return part.blocks[block] + (offset - block * PAYLOAD)


cdef inline int copy_out(
    SegmentSet* segset, Segment* segment, Part* part, uint64_t offset, uint64_t size, uint8_t* out
) except -1 nogil:
    cdef uint64_t piece
    while size:
        piece = min(size, PAYLOAD - offset % PAYLOAD)
        memcpy(out, address(segset, segment, part, offset), piece)
        out += piece
        offset += piece
        size -= piece
    return 0


cdef inline const uint8_t* span(
    SegmentSet* segset, Segment* segment, Part* part, uint64_t offset, uint64_t size, uint8_t* scratch
) except NULL nogil:
    """`size` bytes in place, or in `scratch` if they cross into another block."""
    if size and offset % PAYLOAD + size <= PAYLOAD:
        return address(segset, segment, part, offset)
    copy_out(segset, segment, part, offset, size, scratch)
    return scratch


cdef inline int64_t find_row(
    SegmentSet* segset, Segment* segment, Part* column, uint64_t row, uint64_t* offset
) except -1 nogil:
    """The size of a row; `offset` is set to where it begins."""
    cdef uint64_t start, stop
    if row >= column.count:
        segset.refuse(segset, segment, column)
    if column.width >= 0:
        offset[0] = column.body + row * column.width
        return column.width
    start = load32(address(segset, segment, column, PREAMBLE + 4 * row))
    stop = load32(address(segset, segment, column, PREAMBLE + 4 * row + 4))
    if start > stop or column.body + stop > column.size:
        segset.refuse(segset, segment, column)
    offset[0] = column.body + start
    return stop - start


cdef inline bint is_dead(const Segment* segment, uint64_t row) noexcept nogil:
    return segment.dead != NULL and segment.dead[row >> 3] >> (row & 7) & 1
