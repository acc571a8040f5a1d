# Probing for many queries at once, table by table.
#
# A query that takes a few buckets from each of hundreds of tables touches a new page with every read, and
# the processor spends its time translating addresses. Many queries in one table share their pages.

from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport calloc, free, malloc

from keying cimport KeyPlan, key_of
from nearest cimport out_of_memory
from parts cimport FIRST_TABLE, Part, open_part
from probing cimport Found, Prober, flush, send_probe


cdef enum:
    TABLE_BITS = 12  # a probe's tag is query << TABLE_BITS | table
    MOST_QUERIES = 1 << 20
    MOST_POSTINGS = 1 << 20


cdef struct Gathered:
    Found* found  # by query, and then by segment; tagged with their table
    size_t* starts  # of each such pair in `found`


cdef inline void release(Gathered* gathered) noexcept nogil:
    free(gathered.found)
    free(gathered.starts)
    gathered.found, gathered.starts = NULL, NULL


cdef inline bint gather(
    Gathered* gathered, Prober* prober, const KeyPlan* keys, const uint8_t* queries, size_t width,
    size_t count, const uint64_t* masks, int steps, bint all_segments,
) except -1 nogil:
    """Take so many steps (see hamming.pyx) for each query. False if the lists are too long to hold.

    The queries must have padding after them, for `key_of`.
    """
    cdef size_t query, i, index, pair, segments = prober.shelf.count, pairs = count * segments
    cdef size_t* ends
    cdef Part* part
    cdef int table, radius
    gathered.starts = <size_t*>calloc(pairs + 2 + segments, sizeof(size_t))
    if gathered.starts == NULL:
        out_of_memory()
    ends = gathered.starts + pairs + 2  # of each segment's postings in the prober
    for index in range(segments):
        prober.segment = &prober.shelf.segments[index]
        for table in range(min(keys.tables, steps) if all_segments or prober.segment.indexed else 0):
            radius = (steps - 1 - table) // keys.tables
            part = open_part(prober.shelf, prober.segment, FIRST_TABLE + table)
            for query in range(count):
                send_probe(
                    prober, part, key_of(keys, queries + query * width, table), masks[query], radius,
                    query << TABLE_BITS | table,
                )
                if prober.count > MOST_POSTINGS:
                    prober.count = prober.waiting = 0
                    return False
        flush(prober)
        ends[index] = prober.count
    gathered.found = <Found*>malloc((prober.count + 1) * sizeof(Found))
    if gathered.found == NULL:
        out_of_memory()
    # A counting sort. Counted two places on and filled one place on, the array ends up as the starts.
    for index in range(segments):
        for i in range(ends[index - 1] if index else 0, ends[index]):
            gathered.starts[(prober.found[i].tag >> TABLE_BITS) * segments + index + 2] += 1
    for pair in range(pairs):
        gathered.starts[pair + 2] += gathered.starts[pair + 1]
    for index in range(segments):
        for i in range(ends[index - 1] if index else 0, ends[index]):
            pair = (prober.found[i].tag >> TABLE_BITS) * segments + index + 1
            gathered.found[gathered.starts[pair]] = prober.found[i]
            gathered.found[gathered.starts[pair]].tag &= (1 << TABLE_BITS) - 1
            gathered.starts[pair] += 1
    prober.count = 0
    return True
