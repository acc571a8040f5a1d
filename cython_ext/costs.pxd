# What probing and scanning bit fingerprints cost, in nanoseconds. Only the ratios matter. The constants were
# fitted on one core of an AMD Zen 2, and `python -m tools.benchmarks.real_codes planner` checks their effect.

from libc.math cimport ldexp, sqrt
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from cpu cimport load32, mix64, popcount, prefetch
from keying cimport KeyPlan, key_of
from parts cimport FIRST_TABLE, PREAMBLE, Part, Segment, SegmentSet, address, open_part
from sliced cimport rows_at_once


cdef enum:
    BUCKET = 27  # looking up one bucket
    POSTING = 1  # comparing the rest of a key in it
    CANDIDATE = 35  # fetching and comparing a short fingerprint
    RADII = 9  # the planner considers radius 0 to 8
    SAMPLES = 12  # buckets that are looked up to estimate the crowding at one radius
    PAUSE_EVERY = 20_000_000  # between two looks for Ctrl-C


cdef struct Meter:
    void* view
    double spent
    double unpaused


cdef inline int spend(Meter* meter, double cost) except -1 nogil:
    meter.spent += cost
    meter.unpaused += cost
    if meter.unpaused > <double>PAUSE_EVERY:
        meter.unpaused = 0
        with gil:
            (<object>meter.view).checkpoint()
    return 0


# Scanning, for one row of so many bits


cdef inline double row_cost(double bits) noexcept nogil:
    """Comparing it with one query."""
    return 0.5 + 0.008 * bits


cdef inline double slicing_cost(double bits) noexcept nogil:
    """Putting it into a tile."""
    return 1.5 + 0.045 * bits


cdef inline double sliced_cost(double bits) noexcept nogil:
    """Comparing it with one query, in a tile. Tiles of long rows do not fit the first-level cache."""
    return (0.03 + (0.001 if bits <= 512 else 0.002) * bits) * 256 / rows_at_once()


cdef inline double streaming_cost(double bits) noexcept nogil:
    """Fetching the planes that one query needs from memory."""
    return 0.05 + 0.002 * bits


# Probing


cdef struct Costs:
    # Were the keys uniform, one table would hold this much at each distance from a query's key.
    double buckets[RADII]
    double postings[RADII]  # in those buckets
    double candidates[RADII]  # the postings whose whole key is at that distance
    double admitted  # the share of the rows in indexed segments that the view admits
    Segment* largest  # of the indexed segments, or NULL
    SegmentSet* segset
    const KeyPlan* keys
    # For the present query, as far as `known`: one step at each radius, and the candidates that it finds.
    const uint8_t* query
    int known
    double crowded
    double steps[RADII]
    double found[RADII]


cdef inline int start_costs(Costs* costs, SegmentSet* segset, const KeyPlan* keys) except -1 nogil:
    cdef Segment* segment
    cdef Part* table
    cdef Py_ssize_t index
    cdef int flips, prefix_bits
    cdef double buckets, candidates, rows = 0
    memset(costs, 0, sizeof(Costs))
    costs.segset, costs.keys = segset, keys
    for index in range(segset.count):
        segment = &segset.segments[index]
        if not segment.indexed or not segment.admitted:
            continue
        rows += segment.rows
        costs.admitted += segment.admitted
        if costs.largest == NULL or segment.rows > costs.largest.rows:
            costs.largest = segment
        table = open_part(segset, segment, FIRST_TABLE + keys.tables // 2)
        prefix_bits = table.key_bits - table.suffix_bits
        buckets, candidates = 1, ldexp(segment.rows, -table.key_bits)
        for flips in range(RADII):
            costs.buckets[flips] += buckets
            costs.postings[flips] += buckets * segment.rows / (<uint64_t>1 << prefix_bits)
            costs.candidates[flips] += candidates
            buckets *= max(prefix_bits - flips, 0) / (flips + 1.0)
            candidates *= max(table.key_bits - flips, 0) / (flips + 1.0)
    costs.admitted /= rows or 1
    return 0


cdef inline uint32_t random_flips(int bits, int count, uint64_t seed) noexcept nogil:
    cdef uint32_t flips = 0
    while popcount(flips) < min(count, bits):
        seed = mix64(seed + 1)
        flips |= <uint32_t>1 << ((seed >> 32) * bits >> 32)
    return flips


cdef inline double crowding(Costs* costs, int flips) except -1 nogil:
    """How many times fuller than the average the buckets are that lie `flips` bits from the query's own.

    Real keys are far from uniform, and queries fall where keys are dense. The directories hold the size of
    every bucket, so a sample of those that probing would read tells what it would meet.
    """
    cdef const uint8_t* starts[SAMPLES]
    cdef const uint8_t* stops[SAMPLES]
    cdef int i, number, bits, tables = costs.keys.tables, samples = SAMPLES if flips else min(tables, SAMPLES)
    cdef double met = 0, expected = 0
    cdef uint64_t bucket
    cdef Part* table
    for i in range(samples):
        number = i * tables // samples
        table = open_part(costs.segset, costs.largest, FIRST_TABLE + number)
        bits = table.key_bits - table.suffix_bits
        bucket = key_of(costs.keys, costs.query, number) >> table.suffix_bits
        bucket = (bucket ^ random_flips(bits, flips, i)) & ((<uint64_t>1 << bits) - 1)
        starts[i] = address(costs.segset, costs.largest, table, PREAMBLE + 4 * bucket)
        stops[i] = address(costs.segset, costs.largest, table, PREAMBLE + 4 * bucket + 4)
        prefetch(starts[i])
        expected += (table.count or 1) / <double>(<uint64_t>1 << bits)
    for i in range(samples):
        met += <uint32_t>(load32(stops[i]) - load32(starts[i]))
    return met / expected


cdef inline double step_cost(Costs* costs, int radius) except -1 nogil:
    """Of probing one table at a radius, for the present query."""
    cdef double crowded, postings, candidates
    cdef int flips
    while costs.known <= radius:
        flips = costs.known
        # Crowding fades with distance, so where there is hardly any it need not be sampled again.
        if not flips or costs.crowded > 2:
            costs.crowded = crowding(costs, flips)
        crowded = costs.crowded if not flips else max(costs.crowded, 1.0)
        postings = crowded * costs.postings[flips]
        # A key is about a quarter longer than its prefix, and the crowding grows with each bit.
        candidates = crowded * sqrt(sqrt(crowded)) * costs.candidates[flips]
        costs.found[flips] = candidates + (costs.found[flips - 1] if flips else 0)
        costs.steps[flips] = (
            <double>BUCKET * costs.buckets[flips]
            + <double>POSTING * (postings + 2 * candidates)
            + <double>CANDIDATE * costs.admitted * candidates
            + (costs.steps[flips - 1] if flips else 0)
        )
        costs.known += 1
    return costs.steps[radius]


cdef inline bint can_afford(Costs* costs, int start, int stop, double budget) except -1 nogil:
    """Whether the steps from `start` to `stop` cost at most the budget."""
    cdef int radius, tables = costs.keys.tables
    cdef double steps
    for radius in reversed(range(start // tables, (stop - 1) // tables + 1)):
        steps = min(stop, (radius + 1) * tables) - max(start, radius * tables)
        if steps * <double>BUCKET * costs.buckets[radius] > budget:  # which spares sampling
            return False
        budget -= steps * step_cost(costs, radius)
    return budget >= 0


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
