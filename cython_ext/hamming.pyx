"""Searches bit fingerprints by multi-index hashing or by scanning, whichever costs less.

A step probes one table at one radius: first every table at radius 0, then every table at radius 1, and so
on. `reach[s]` is the distance up to which s + 1 steps find items surely enough (fpdb/kinds/bits/planner.py).
Queries for which probing costs too much are put aside, and then share one scan.
"""

cimport cython
from cpython cimport array
from libc.stdint cimport int32_t, uint8_t, uint64_t
from libc.stdlib cimport free

from betting cimport Accounts, allowed_bet, open_accounts, settle
from costs cimport (
    BUCKET, POSTING, RADII, Costs, Meter, can_afford, spend, start_costs, step_cost, steps_needed,
)
from cpu cimport detect_cpu
from gathering cimport MOST_POSTINGS, TABLE_BITS, Gathered, release, sort_by_query, start_gathering
from keying cimport KeyPlan, key_of, key_plan
from memory cimport allocate
from nearest cimport ITEM_BITS, Query, free_queries, item_of, sort_entries
from parts cimport FIRST_TABLE, Part, Segment, SegmentSet, open_part, segment_set_of
from probing cimport Prober, flush, low_bits, prepare_sifting, send_probe, start_prober

import array

include "scanning.pxi"
include "verifying.pxi"
include "glancing.pxi"

PREFIX_BYTES, SHORT_BITS, LONG_BITS, MAX_STAGES, PLANNED_RADII = PREFIX // 8, SHORT, LONG, STAGES + 1, RADII

cdef array.array INTEGERS = array.array("q"), REALS = array.array("d")
cdef size_t VERIFY_EVERY = 4096  # postings

# Probing for one query at a time misses the cache more often than the costs say.
cdef double ALONE = 1.4

detect_cpu()
prepare_sifting()


@cython.final
cdef class Search:
    """One thread's search for some queries. Call `planned` or `probing` once, and then `answers`."""

    cdef object view, arrays
    cdef bytes padded
    cdef SegmentSet* segset
    cdef KeyPlan keys
    cdef Prober prober
    cdef Meter meter
    cdef Costs costs
    cdef Verifier verifier
    cdef Glancer glancer
    cdef Query* queries
    cdef Query** pending
    cdef size_t count
    cdef const int32_t* reach
    cdef int most_steps
    cdef Accounts accounts
    cdef readonly bint scanned

    def __cinit__(
        self, view, copies, plan, const uint8_t[:, ::1] fingerprints, int stored_bits, int bits, size_t k,
        int max_distance, double caution,
    ):
        cdef size_t i, count = fingerprints.shape[0]
        cdef int width = fingerprints.shape[1]
        if not 0 < bits <= stored_bits <= 8 * WIDEST or width != (stored_bits + 7) // 8:
            raise ValueError(f"{bits} bits of {width} bytes cannot be searched.")
        self.view, self.segset, self.arrays = view, segment_set_of(view.capsule), plan
        self.keys, self.meter.view = key_plan(plan[0], plan[1]), <void*>view
        start_prober(&self.prober, self.segset, ~(<uint64_t>0))

        cdef Scanner scanner = Scanner.__new__(Scanner)
        scanner.segset, scanner.meter, scanner.copies = self.segset, &self.meter, copies
        scanner.stored_bits, scanner.stored_width = stored_bits, width
        cdef Verifier verifier = Verifier.__new__(Verifier)
        verifier.segset, verifier.meter, verifier.scanner = self.segset, &self.meter, scanner
        verifier.bits, verifier.width, verifier.caution, verifier.bound = bits, width, caution, -1
        verifier.counting = view.tally is not None
        self.verifier = verifier
        self.glancer = Glancer.__new__(Glancer)
        self.glancer.view, self.glancer.verifier, self.glancer.keys = view, verifier, &self.keys
        self.glancer.active = view.reading.scattered

        self.padded = ((<const char*>&fingerprints[0, 0])[:count * width] if count else b"") + bytes(32)
        self.queries, self.count = <Query*>allocate(count, sizeof(Query) + sizeof(Query*)), count
        self.pending = <Query**>(self.queries + count)
        for i in range(count):
            self.pending[i] = &self.queries[i]
            self.queries[i].fingerprint = <const uint8_t*>self.padded + i * width
            self.queries[i].mask, self.queries[i].k = low_bits(64), k
            self.queries[i].bound = min(max_distance, bits)

    def __dealloc__(self):
        free(self.prober.found)
        free_queries(self.queries, self.count)

    @property
    def steps(self):
        """Of the last query."""
        return self.queries[self.count - 1].steps if self.count else 0

    @property
    def candidates(self):
        """The distinct items that the last query's probes found, if the view keeps a tally."""
        return self.verifier.seen.count

    def planned(self, const int32_t[::1] reach):
        """Search as surely as `reach` and the caution say."""
        self.reach, self.most_steps = &reach[0], min(reach.shape[0], RADII * self.keys.tables)
        if self.count:
            with nogil:
                self.follow_plans()

    def probing(self, const uint64_t[::1] masks, int radius):
        """Search just the items whose key in some table is within the query's mask and the radius."""
        cdef size_t i
        if <size_t>masks.shape[0] != self.count:
            raise ValueError("The masks do not fit the queries.")
        with nogil:
            for i in range(self.count):
                self.queries[i].mask = masks[i]
            # About a thousand queries go first, and show how many postings there are.
            self.probe_all(self.pending, self.count, (radius + 1) * self.keys.tables, True, 700 * self.count)

    def answers(self):
        """How many items each query found, and then the items, their distances and their scores.

        The columns are made without numpy, whose calls would take a fifth of a quick search.
        """
        cdef size_t i, j, found, place = 0
        counts = [self.queries[i].count for i in range(self.count)]
        cdef array.array items = array.clone(INTEGERS, sum(counts), False)
        cdef array.array distances = array.clone(INTEGERS, len(items), False)
        cdef array.array scores = array.clone(REALS, len(items), False)
        with nogil:
            for i in range(self.count):
                sort_entries(&self.queries[i])
                for j in range(self.queries[i].count):
                    items.data.as_longlongs[place] = item_of(self.queries[i].entries[j])
                    distances.data.as_longlongs[place] = found = self.queries[i].entries[j] >> ITEM_BITS
                    scores.data.as_doubles[place] = 1 - found / <double>self.verifier.bits
                    place += 1
        return counts, items, distances, scores

    # Probing

    cdef int probe_tables(self, int start, int stop, int radius, bint all_segments) except -1 nogil:
        """For the verifier's query."""
        cdef Query* query = self.verifier.query
        cdef Prober* prober = &self.prober
        cdef Part* part
        cdef Py_ssize_t index
        cdef uint64_t key
        cdef int table
        for index in range(self.segset.count):
            prober.segment = &self.segset.segments[index]
            for table in range(start, stop if is_probed(prober.segment, all_segments) else start):
                part = open_part(self.segset, prober.segment, FIRST_TABLE + table)
                key = key_of(&self.keys, query.fingerprint, table)
                send_probe(prober, part, key, query.mask, radius, table)
                if prober.count > VERIFY_EVERY or table == stop - 1:
                    flush(prober)
                    spend(&self.meter, prober.buckets * BUCKET + prober.count * 3 * POSTING)
                    if not all_segments:
                        prober.count = self.glancer.sift(index, prober.found, prober.count, radius)
                    self.verifier.verify(prober.segment, prober.found, prober.count)
                    prober.count = prober.buckets = 0
        return 0

    cdef int probe_all(
        self, Query** queries, size_t count, int steps, bint all_segments, double expected
    ) except -1 nogil:
        """Take so many steps for each query, together with as many others as there is room for.

        All of them are `expected` to find so many postings.
        """
        cdef int tables = self.keys.tables, radius = (steps - 1) // tables, wider = steps - radius * tables
        cdef Py_ssize_t postings = <Py_ssize_t>expected
        cdef size_t size = batch_size(count, postings)
        while count:
            size = min(size, count)
            if size > 1 and tables > 1:
                postings = self.probe_together(queries, size, steps, all_segments)
                if postings > MOST_POSTINGS:
                    size //= 4
                else:
                    queries, count = queries + size, count - size
                    size = batch_size(size, postings)
            else:
                self.verifier.start(queries[0])
                self.probe_tables(0, wider, radius, all_segments)
                if radius:
                    self.probe_tables(wider, tables, radius - 1, all_segments)
                queries, count, size = queries + 1, count - 1, 4
        return 0

    cdef Py_ssize_t probe_together(
        self, Query** queries, size_t count, int steps, bint all_segments
    ) except -1 nogil:
        """Returns the number of postings. If that is more than can be held, nothing has been done."""
        cdef Gathered gathered = Gathered(0, 0, NULL, NULL, NULL)
        cdef Prober* prober = &self.prober
        cdef Part* part
        cdef size_t index, i, segments = self.segset.count
        cdef size_t* starts
        cdef uint64_t key
        cdef int table, radius, tables = self.keys.tables
        try:
            start_gathering(&gathered, count, segments)
            for index in range(segments):
                prober.segment = &self.segset.segments[index]
                for table in range(min(tables, steps) if is_probed(prober.segment, all_segments) else 0):
                    part = open_part(self.segset, prober.segment, FIRST_TABLE + table)
                    radius = (steps - 1 - table) // tables
                    for i in range(count):
                        key = key_of(&self.keys, queries[i].fingerprint, table)
                        send_probe(prober, part, key, queries[i].mask, radius, i << TABLE_BITS | table)
                        if prober.buckets:
                            spend(&self.meter, prober.buckets * BUCKET)
                            prober.buckets = 0
                        if prober.count > MOST_POSTINGS:
                            return prober.count
                flush(prober)
                gathered.ends[index] = prober.count
            if prober.count > MOST_POSTINGS:
                return prober.count
            sort_by_query(&gathered, prober.found, prober.count)
            for i in range(count):
                self.verifier.start(queries[i])
                starts = gathered.starts + i * segments
                for index in range(segments):
                    if starts[index + 1] > starts[index]:
                        self.verifier.verify(
                            &self.segset.segments[index], gathered.found + starts[index],
                            starts[index + 1] - starts[index],
                        )
            return prober.count
        finally:
            prober.count = prober.waiting = 0
            release(&gathered)

    # Planning

    cdef int follow_plans(self) except -1 nogil:
        cdef size_t i, count = self.count, sharing = 2 * count + 1
        self.verifier.scan(self.pending, count, True)
        start_costs(&self.costs, self.segset, &self.keys)
        if self.costs.largest == NULL:
            return 0
        for i in range(count):  # The scan has used up the list.
            self.pending[i] = &self.queries[i]
        # The fewer queries share a scan, the more it costs each, so those that are left may yet probe.
        while count and 2 * count < sharing:
            sharing = count
            count = self.probe_for_nearest(count) if self.queries[0].k else self.probe_for_range(count)
        self.scanned = count
        if count:
            self.glancer.stop()
            self.verifier.scan(self.pending, count, False)
        return 0

    cdef Py_ssize_t probe_for_range(self, size_t count) except -1 nogil:
        """Answer the pending queries for which probing is cheaper. Returns how many are left."""
        cdef int bound = self.queries[0].bound, tables = self.keys.tables
        cdef int needed = steps_needed(self.reach, self.most_steps, bound)
        cdef double budget = self.verifier.scan_cost(count, self.verifier.prefixes_suffice(bound))
        cdef size_t i, left = 0
        cdef double postings = 0
        cdef Query* query
        if not needed:
            return count
        for i in range(count):
            query = self.pending[i]
            self.costs.query, self.costs.known = query.fingerprint, 0
            # Each radius includes the ones before, so only the last step in each table is taken.
            if can_afford(&self.costs, max(needed - tables, 0), needed, budget):
                query.steps = needed
                postings += tables * (1 + self.costs.found[(needed - 1) // tables])
            else:
                self.pending[i], self.pending[left], left = self.pending[left], query, left + 1
        self.probe_all(self.pending + left, count - left, needed, False, postings)
        return left

    cdef Py_ssize_t probe_for_nearest(self, size_t count) except -1 nogil:
        """The same for queries whose bound falls as they find items."""
        cdef double sure = self.verifier.scan_cost(count, False)
        cdef double hopeful = self.verifier.scan_cost(count, True) if self.verifier.bits > SHORT else sure
        cdef size_t i, left = 0
        open_accounts(&self.accounts, self.queries[0].k)
        for i in range(count):
            if not self.probe_while_cheaper(self.pending[i], sure / ALONE, min(sure, hopeful) / ALONE):
                self.pending[left], left = self.pending[i], left + 1
        return left

    cdef bint probe_while_cheaper(self, Query* query, double sure, double hopeful) except -1 nogil:
        """Whether the query is answered. A scan would cost it `sure`, or `hopeful` if its bound is low."""
        cdef int needed, stop, radius, tables = self.keys.tables
        cdef double budget, bet = 0, allowed = hopeful * allowed_bet(&self.accounts)
        cdef bint won, betting, started = False
        self.costs.query, self.costs.known, self.meter.spent = query.fingerprint, 0, 0
        while True:
            needed = steps_needed(self.reach, self.most_steps, query.bound)
            won = 0 < needed <= query.steps
            if won or query.steps == self.most_steps:
                break
            budget = hopeful if self.verifier.prefixes_suffice(query.bound) else sure
            betting = not needed or self.meter.spent > budget
            betting = betting or not can_afford(&self.costs, query.steps, needed, budget)
            if betting:
                needed, budget = self.most_steps, allowed - self.meter.spent
                if not can_afford(&self.costs, query.steps, query.steps + 1, budget):
                    break
            if not started:
                self.verifier.start(query)
                started = True
            radius = query.steps // tables
            # Cheap steps are taken together, to keep the memory busy. A step may cost nothing at all.
            stop = <int>min(<double>tables, min(64 * <double>BUCKET, budget) / step_cost(&self.costs, radius))
            stop = min(query.steps + max(stop, 1), needed, (radius + 1) * tables)
            self.probe_tables(query.steps % tables, stop - radius * tables, radius, False)
            query.steps = stop
            if betting:
                bet = self.meter.spent
        settle(&self.accounts, bet / hopeful, self.meter.spent / hopeful, won)
        return won


cdef inline size_t batch_size(size_t queries, size_t postings) noexcept nogil:
    """How many queries can probe together, if so many of them find so many postings."""
    return min(queries * MOST_POSTINGS // (postings + postings // 3 + 1), <size_t>1 << (32 - TABLE_BITS))


cdef inline bint is_probed(const Segment* segment, bint all_segments) noexcept nogil:
    """The planner scans the small segments that are stored without tables."""
    return segment.admitted and (all_segments or segment.indexed)
