# What probing and scanning bit fingerprints cost, in nanoseconds. Only the ratios matter.

from libc.math cimport ldexp
from libc.stdint cimport int32_t
from libc.string cimport memset

from parts cimport FIRST_TABLE, Part, Segment, SegmentSet, open_part


cdef enum:
    BUCKET = 14
    CANDIDATE = 12
    RADII = 9  # the planner considers radius 0 to 8


cdef struct Costs:
    double steps[RADII]  # of probing one table at each radius
    double candidates[RADII]  # that it finds
    double rows  # in the segments that have tables
    int tables


cdef inline double row_cost(double bits) noexcept nogil:
    """Of scanning so many bits of one row."""
    return 0.4 + 0.009 * bits


cdef inline double ball_size(int bits, int radius) noexcept nogil:
    cdef double shell = 1, total = 1
    cdef int flips
    for flips in range(min(radius, bits)):
        shell *= (bits - flips) / (flips + 1.0)
        total += shell
    return total


cdef inline int estimate_costs(Costs* costs, SegmentSet* segset, int tables) except -1 nogil:
    """As for uniform keys. A search that meets fuller lists notices by what it has spent."""
    cdef Segment* segment
    cdef Part* table
    cdef Py_ssize_t index
    cdef int radius
    cdef double buckets, candidates
    memset(costs, 0, sizeof(Costs))
    costs.tables = tables
    for index in range(segset.count):
        segment = &segset.segments[index]
        if segment.indexed:
            table = open_part(segset, segment, FIRST_TABLE)
            costs.rows += segment.rows
            for radius in range(RADII):
                buckets = ball_size(table.key_bits - table.suffix_bits, radius)
                candidates = ldexp(segment.rows * ball_size(table.key_bits, radius), -table.key_bits)
                costs.candidates[radius] += candidates
                costs.steps[radius] += <double>BUCKET * buckets + <double>CANDIDATE * candidates
    return 0


cdef inline double probing_cost(const Costs* costs, int start, int stop) noexcept nogil:
    """Of the steps from `start` to `stop`."""
    cdef int radius, tables = costs.tables
    cdef double cost = 0
    for radius in range(start // tables, (stop - 1) // tables + 1):
        cost += costs.steps[radius] * (min(stop, (radius + 1) * tables) - max(start, radius * tables))
    return cost


cdef inline int steps_needed(const int32_t* reach, int count, int distance) noexcept nogil:
    """To be sure of that distance; 0 if no number of steps will do."""
    cdef int middle, low = 0, high = count
    while low < high:
        middle = (low + high) // 2
        if reach[middle] >= distance:
            high = middle
        else:
            low = middle + 1
    return low + 1 if low < count else 0
