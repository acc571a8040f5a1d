# The postings of many queries that probed together, table by table.
#
# A query that takes a few buckets from each of hundreds of tables touches a new page with every read, and
# the processor spends its time translating addresses. Many queries in one table share their pages.

from libc.stdlib cimport free, malloc

from memory cimport allocate, out_of_memory
from probing cimport Found


cdef enum:
    TABLE_BITS = 12  # a probe's tag is query << TABLE_BITS | table
    MOST_POSTINGS = 1 << 20


cdef struct Gathered:
    size_t queries
    size_t segments
    size_t* ends  # of each segment's postings, as they were found
    Found* found  # by query, and then by segment; tagged with their table
    size_t* starts  # of each such pair in `found`


cdef inline int start_gathering(Gathered* gathered, size_t queries, size_t segments) except -1 nogil:
    gathered.queries, gathered.segments = queries, segments
    gathered.starts = <size_t*>allocate(queries * segments + 2 + segments, sizeof(size_t))
    gathered.ends = gathered.starts + queries * segments + 2
    return 0


cdef inline void release(Gathered* gathered) noexcept nogil:
    free(gathered.found)
    free(gathered.starts)
    gathered.found, gathered.starts = NULL, NULL


cdef inline int sort_by_query(Gathered* gathered, const Found* found, size_t count) except -1 nogil:
    """A counting sort. Counted two places on and filled one place on, the array ends up as the starts."""
    cdef size_t i, index, pair, segments = gathered.segments
    cdef const size_t* ends = gathered.ends
    gathered.found = <Found*>malloc((count + 1) * sizeof(Found))
    if gathered.found == NULL:
        out_of_memory()
    for index in range(segments):
        for i in range(ends[index - 1] if index else 0, ends[index]):
            gathered.starts[(found[i].tag >> TABLE_BITS) * segments + index + 2] += 1
    for pair in range(gathered.queries * segments):
        gathered.starts[pair + 2] += gathered.starts[pair + 1]
    for index in range(segments):
        for i in range(ends[index - 1] if index else 0, ends[index]):
            pair = (found[i].tag >> TABLE_BITS) * segments + index + 1
            gathered.found[gathered.starts[pair]] = found[i]
            gathered.found[gathered.starts[pair]].tag &= (1 << TABLE_BITS) - 1
            gathered.starts[pair] += 1
    return 0
