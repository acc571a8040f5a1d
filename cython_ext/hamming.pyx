"""Searches bit fingerprints: it probes or scans, whichever is cheaper, and verifies.

A step probes one table at one radius: first every table at radius 0, then every table at radius 1, and so
on. `reach[s]` is the distance up to which s + 1 steps find items surely enough (fpdb/index/planner.py).
The bound is the distance beyond which nothing can enter the answer any more.
"""

from array import array

from libc.math cimport sqrt
from libc.stdint cimport int16_t, int32_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy

from costs cimport BUCKET, CANDIDATE, RADII, Costs, estimate_costs, probing_cost, row_cost, steps_needed
from cpu cimport prefetch
from gathering cimport MOST_POSTINGS, TABLE_BITS, Gathered, release, sort_by_query, start_gathering
from keying cimport KeyPlan, key_of, key_plan
from nearest cimport ITEM_BITS, Nearest, Seen, forget, is_full, is_new, keep, out_of_memory
from parts cimport (
    FINGERPRINTS, FIRST_TABLE, PREFIXES, PAYLOAD, Part, Segment, SegmentSet,
    address, is_dead, open_part, segment_set_of, span,
)
from probing cimport Found, Prober, flush, low_bits, send_probe, start_prober


cdef extern from "hamming.h" nogil:
    uint32_t distance(const uint8_t* a, const uint8_t* b, size_t bits)
    void distances(
        const uint8_t* rows, size_t stride, size_t count, const uint8_t* query, size_t bits, int16_t* out
    )
    int16_t least(const int16_t* values, size_t count)
    size_t first_within(const int16_t* values, size_t start, size_t stop, int limit)


cdef enum:
    WIDEST = 8192  # bytes of a fingerprint
    PREFIX = 256  # bits that a scan of long fingerprints looks at first
    SHORT = 512  # bits that are compared in one go; each further stage ends four times as far on
    STAGES = 4
    PIECE = 4096  # rows that a scan takes at once
    AHEAD = 16  # candidates that are fetched before their turn

PREFIX_BYTES, SHORT_BITS, MAX_STAGES, PLANNED_RADII = PREFIX // 8, SHORT, STAGES + 1, RADII

cdef double PAUSE_EVERY = 2e7  # nanoseconds of work between two looks for Ctrl-C
cdef double EXPLORING = 0.35  # the share of a scan that is worth betting on probes lowering the bound


cdef class Search:
    """One thread's search of a view. `caution` is -ln of the chance, at each stage, of abandoning a match."""

    cdef object view, arrays
    cdef SegmentSet* segset
    cdef KeyPlan keys
    cdef Prober prober
    cdef Nearest nearest
    cdef Seen seen
    cdef int bits, width, bound, max_distance, prefix_cutoff
    cdef int cutoffs[STAGES]
    cdef bint filtered, counting
    cdef double caution, spent, unpaused
    cdef Costs costs
    cdef size_t probed
    cdef int16_t* prefix_distances
    cdef uint8_t query[WIDEST + 32]
    cdef uint8_t scratch[WIDEST + 32]
    cdef readonly int steps
    cdef readonly bint scanned

    def __cinit__(
        self, view, positions, widths, int bits, int width, size_t k, int max_distance, double caution
    ):
        if not 0 < bits <= 8 * width <= 8 * WIDEST:
            raise ValueError(f"{bits} bits of {width} bytes cannot be searched.")
        self.view, self.segset, self.arrays = view, segment_set_of(view.capsule), (positions, widths)
        self.keys, self.bits, self.width, self.caution = key_plan(positions, widths), bits, width, caution
        self.nearest.k, self.max_distance = k, min(max_distance, bits)
        self.filtered, self.counting = view.where is not None, view.tally is not None
        start_prober(&self.prober, self.segset, ~(<uint64_t>0))

    def __dealloc__(self):
        free(self.prober.found)
        free(self.nearest.entries)
        free(self.seen.slots)
        free(self.prefix_distances)

    @property
    def candidates(self):
        """The distinct items that the last query's probes found, if the view keeps a tally."""
        return self.probed if self.scanned else self.seen.count

    def planned(self, const uint8_t[:, ::1] queries, const int32_t[::1] reach):
        """For each query its (distance, item) pairs, as surely as `reach` and `caution` say."""
        with nogil:
            estimate_costs(&self.costs, self.segset, self.keys.tables)
        cdef int steps = self.common_steps(&reach[0], reach.shape[0]) if queries.shape[0] > 1 else 0
        if not steps:
            return self.run(queries, None, 0, reach)
        return self.run_in_batches(queries, array("Q", [low_bits(64)]) * queries.shape[0], steps, reach)

    def probing(self, const uint8_t[:, ::1] queries, const uint64_t[::1] masks, int radius):
        """The same, among just the items whose key in some table is within the mask and radius."""
        if queries.shape[0] > 1:
            with nogil:
                estimate_costs(&self.costs, self.segset, self.keys.tables)
        return self.run_in_batches(queries, masks, (radius + 1) * self.keys.tables, None)

    cdef list run_in_batches(
        self, const uint8_t[:, ::1] queries, const uint64_t[::1] masks, int steps, const int32_t[::1] reach
    ):
        """So few queries at once that their postings can be held: the chance ones, and a match's."""
        cdef int tables = self.keys.tables, radius = min((steps - 1) // tables, RADII - 1)
        cdef double postings = tables * (self.costs.candidates[radius] + 1)
        cdef Py_ssize_t start, size = 1 + <Py_ssize_t>(0.7 * <double>MOST_POSTINGS / postings)
        if queries.shape[0] <= size:
            return self.run(queries, masks, steps, reach)
        answers = []
        for start in range(0, queries.shape[0], size):
            answers += self.run(queries[start:start + size], masks[start:start + size], steps, reach)
        return answers

    cdef list run(
        self, const uint8_t[:, ::1] queries, const uint64_t[::1] masks, int steps, const int32_t[::1] reach
    ):
        """Without `reach`, take so many steps. With it, `steps` are those known to be needed, or 0."""
        cdef Py_ssize_t i, count = queries.shape[0]
        cdef size_t j
        cdef int tables = self.keys.tables
        cdef bint planning = reach is not None, together = False
        cdef Gathered gathered = Gathered(0, 0, NULL, NULL, NULL)
        cdef bytes padded  # for `key_of`, which reads whole words
        cdef const uint8_t* rows
        cdef size_t* stops = <size_t*>malloc((count + 1) * sizeof(size_t))
        if stops == NULL:
            raise MemoryError
        try:
            if queries.shape[1] != self.width or (steps and masks.shape[0] != count):
                raise ValueError("The queries do not fit the search.")
            if steps and tables > 1 and count > 1:
                padded = (<const char*>&queries[0, 0])[:count * self.width] + bytes(16)
                rows = padded
                with nogil:
                    start_gathering(&gathered, count, self.segset.count)
                    together = self.probe_together(&gathered, rows, &masks[0], steps, not planning)
            with nogil:
                stops[0] = self.nearest.count = 0
                for i in range(count):
                    self.start(&queries[i, 0])
                    if planning and self.segset.count:
                        self.scan(False)
                    if together:
                        self.verify_gathered(gathered.found, gathered.starts + i * self.segset.count)
                    elif planning:
                        self.follow_plan(&reach[0], reach.shape[0])
                    else:
                        self.probe_tables(0, tables, masks[i], steps // tables - 1, True)
                    stops[i + 1] = self.nearest.count
            entries = [
                (self.nearest.entries[j] >> ITEM_BITS, self.nearest.entries[j] & low_bits(ITEM_BITS))
                for j in range(self.nearest.count)
            ]
            return [entries[stops[i]:stops[i + 1]] for i in range(count)]
        finally:
            free(stops)
            release(&gathered)

    cdef void start(self, const uint8_t* query) noexcept nogil:
        memcpy(self.query, query, self.width)
        forget(&self.seen)
        self.nearest.first, self.steps, self.scanned, self.spent = self.nearest.count, 0, False, 0
        self.set_bound(self.max_distance)

    cdef int spend(self, double cost) except -1 nogil:
        self.spent += cost
        self.unpaused += cost
        if self.unpaused > PAUSE_EVERY:
            self.unpaused = 0
            with gil:
                self.view.checkpoint()
        return 0

    # Verifying

    cdef int cutoff(self, int bits) noexcept nogil:
        """The distance that an item within the bound hardly exceeds in its first bits (Bernstein's bound)."""
        cdef double rate = self.bound / <double>self.bits, third = self.caution / 3
        if self.caution == 0:
            return self.bound
        cdef double margin = third + sqrt(third * third + 6 * third * bits * rate * (1 - rate))
        return min(self.bound, <int>(bits * rate + margin))

    cdef void set_bound(self, int bound) noexcept nogil:
        cdef int stage
        self.bound = bound
        if self.bits > SHORT:
            self.prefix_cutoff = self.cutoff(PREFIX)
            for stage in range(STAGES):
                self.cutoffs[stage] = self.cutoff(SHORT << 2 * stage)

    cdef int measure(self, const uint8_t* row) noexcept nogil:
        """The distance of a long fingerprint, or more than the bound if it is abandoned."""
        cdef int stage = 0, total = 0, start = 0, stop = SHORT
        while stop < self.bits:
            total += distance(row + start // 8, self.query + start // 8, stop - start)
            if total > self.cutoffs[stage]:
                return self.bound + 1
            start, stop, stage = stop, 4 * stop, stage + 1
        return total + distance(row + start // 8, self.query + start // 8, self.bits - start)

    cdef int offer(self, Segment* segment, uint64_t row, uint64_t found, bint maybe_seen) except -1 nogil:
        cdef uint64_t item = segment.first_item + row, entry = found << ITEM_BITS | item
        if is_full(&self.nearest) and entry >= self.nearest.entries[self.nearest.first]:
            return 0
        if is_dead(segment, row) or (maybe_seen and not is_new(&self.seen, item)):
            return 0
        if self.filtered:
            self.spend(100 * CANDIDATE)
            with gil:
                if not self.view.admits(item):
                    return 0
        keep(&self.nearest, entry)
        if is_full(&self.nearest):
            self.set_bound(self.nearest.entries[self.nearest.first] >> ITEM_BITS)
        return 0

    cdef Part* column(self, Segment* segment, int number) except NULL nogil:
        cdef Part* column = open_part(self.segset, segment, number)
        if column.width != (PREFIX // 8 if number == PREFIXES else self.width):
            self.segset.refuse(self.segset, segment, column)
        return column

    cdef int verify(self, Segment* segment, const Found* found, size_t count, bint probed) except -1 nogil:
        """A long fingerprint is marked as seen before it is compared, and a short one only if it is near."""
        cdef Part* column = self.column(segment, FINGERPRINTS)
        cdef bint mark_first = probed and (self.bits > SHORT or self.counting)
        cdef bint mark_later = self.seen.count if not probed else not mark_first
        cdef uint64_t row, width = self.width, size = (self.bits + 7) // 8
        cdef const uint8_t* data
        cdef size_t i
        cdef int measured
        for i in range(count + AHEAD):
            if i < count:
                if found[i].posting >= segment.rows:
                    self.segset.refuse(self.segset, segment, &segment.parts[FIRST_TABLE + found[i].tag])
                prefetch(address(self.segset, segment, column, column.body + found[i].posting * width))
            if i < AHEAD:
                continue
            row = found[i - AHEAD].posting
            if mark_first and (is_dead(segment, row) or not is_new(&self.seen, segment.first_item + row)):
                continue
            data = span(self.segset, segment, column, column.body + row * width, size, self.scratch)
            measured = self.measure(data) if self.bits > SHORT else distance(data, self.query, self.bits)
            if measured <= self.bound:
                self.offer(segment, row, measured, mark_later)
        return self.spend(count * CANDIDATE)

    # Probing

    cdef int probe_table(self, Segment* segment, int table, uint64_t mask, int radius) except -1 nogil:
        cdef Part* part = open_part(self.segset, segment, FIRST_TABLE + table)
        send_probe(&self.prober, part, key_of(&self.keys, self.query, table), mask, radius, table)
        if self.prober.count > PIECE:
            self.verify_found()
        return 0

    cdef int verify_found(self) except -1 nogil:
        flush(&self.prober)
        self.spend(self.prober.buckets * BUCKET)
        self.verify(self.prober.segment, self.prober.found, self.prober.count, True)
        self.prober.count = self.prober.buckets = 0
        return 0

    cdef int probe_tables(
        self, int start, int stop, uint64_t mask, int radius, bint all_segments
    ) except -1 nogil:
        cdef Py_ssize_t index
        cdef int table
        for index in range(self.segset.count):
            self.prober.segment = &self.segset.segments[index]
            if all_segments or self.prober.segment.indexed:
                for table in range(start, stop):
                    self.probe_table(self.prober.segment, table, mask, radius)
                self.verify_found()
        return 0

    cdef bint probe_together(
        self, Gathered* gathered, const uint8_t* queries, const uint64_t* masks, int steps, bint all_segments
    ) except -1 nogil:
        """Take so many steps for each query. False if the lists are too long to hold."""
        cdef Prober* prober = &self.prober
        cdef Part* part
        cdef size_t index, query
        cdef uint64_t key
        cdef int table, radius, tables = self.keys.tables
        for index in range(gathered.segments):
            prober.segment = &self.segset.segments[index]
            for table in range(min(tables, steps) if all_segments or prober.segment.indexed else 0):
                part = open_part(self.segset, prober.segment, FIRST_TABLE + table)
                radius = (steps - 1 - table) // tables
                for query in range(gathered.queries):
                    key = key_of(&self.keys, queries + query * self.width, table)
                    send_probe(prober, part, key, masks[query], radius, query << TABLE_BITS | table)
                    if prober.buckets:
                        self.spend(prober.buckets * BUCKET)
                        prober.buckets = 0
                    if prober.count > MOST_POSTINGS:
                        prober.count = prober.waiting = 0
                        return False
            flush(prober)
            gathered.ends[index] = prober.count
        sort_by_query(gathered, prober.found, prober.count)
        prober.count = prober.buckets = 0
        return True

    cdef int verify_gathered(self, const Found* found, const size_t* starts) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(self.segset.count):
            self.verify(&self.segset.segments[i], found + starts[i], starts[i + 1] - starts[i], True)
        return 0

    # Scanning

    cdef size_t measure_piece(
        self, Segment* segment, Part* column, uint64_t row, int bits, int16_t* out
    ) except 0 nogil:
        """The distances of some rows from `row` on, in their first bits. Returns how many."""
        cdef uint64_t width = column.width, offset = column.body + row * width
        cdef uint64_t count = min((PAYLOAD - offset % PAYLOAD) // width, segment.rows - row, <uint64_t>PIECE)
        count = count or 1  # a row that crosses into the next block
        cdef const uint8_t* rows = span(self.segset, segment, column, offset, count * width, self.scratch)
        distances(rows, width, count, self.query, bits, out)
        self.spend(count * row_cost(bits))
        return count

    cdef int scan_short(self, Segment* segment) except -1 nogil:
        cdef Part* column = self.column(segment, FINGERPRINTS)
        cdef int16_t found[PIECE]
        cdef uint64_t row = 0
        cdef size_t i, count
        cdef bint maybe_seen = self.seen.count
        while row < segment.rows:
            count = self.measure_piece(segment, column, row, self.bits, found)
            i = first_within(found, 0, count, self.bound)
            while i < count:
                self.offer(segment, row + i, found[i], maybe_seen)
                i = first_within(found, i + 1, count, self.bound)
            row += count
        return 0

    cdef int verify_band(self, Segment* segment, int above, int limit) except -1 nogil:
        """Verify the rows whose prefixes are in a band of distances."""
        cdef const int16_t* prefixes = self.prefix_distances + segment.first_item
        cdef Found found[4 * AHEAD]
        cdef size_t count = 0, row = first_within(prefixes, 0, segment.rows, min(limit, self.prefix_cutoff))
        while row < segment.rows:
            found[count].posting = row
            count += prefixes[row] > above
            if count == 4 * AHEAD:
                self.verify(segment, found, count, False)
                self.spend(count * row_cost(self.bits))
                count = 0
            row = first_within(prefixes, row + 1, segment.rows, min(limit, self.prefix_cutoff))
        return self.verify(segment, found, count, False)

    cdef int scan(self, bint indexed) except -1 nogil:
        """Scan the segments that have tables, or those that have none.

        Long fingerprints go by their prefixes, the most promising first, so that the bound falls early.
        """
        cdef Segment* segment = &self.segset.segments[self.segset.count - 1]
        cdef Part* column
        cdef Py_ssize_t index
        cdef uint64_t row
        cdef int band, lowest = PREFIX
        if self.bits > SHORT and self.prefix_distances == NULL:
            self.prefix_distances = <int16_t*>malloc((segment.first_item + segment.rows) * sizeof(int16_t))
            if self.prefix_distances == NULL:
                out_of_memory()
        for index in range(self.segset.count):
            segment = &self.segset.segments[index]
            if segment.indexed == indexed and self.bits <= SHORT:
                self.scan_short(segment)
            elif segment.indexed == indexed:
                column, row = self.column(segment, PREFIXES if indexed else FINGERPRINTS), 0
                while row < segment.rows:
                    row += self.measure_piece(
                        segment, column, row, PREFIX, self.prefix_distances + segment.first_item + row
                    )
                lowest = min(lowest, least(self.prefix_distances + segment.first_item, row))
        cdef int[4] limits = [-1, lowest, max(lowest, (lowest + PREFIX // 2) // 2), PREFIX]
        for band in range(3 if self.bits > SHORT else 0):
            for index in range(self.segset.count):
                if self.segset.segments[index].indexed == indexed and limits[band] < self.prefix_cutoff:
                    self.verify_band(&self.segset.segments[index], limits[band], limits[band + 1])
        return 0

    # Planning

    cdef double scan_cost(self, bint hopeful) noexcept nogil:
        cdef double bits = self.bits if self.bits <= SHORT else PREFIX
        if self.bits > SHORT and not hopeful and self.prefix_cutoff > PREFIX * 7 // 16:  # most prefixes pass
            bits += min(self.bits, SHORT + 4 * self.bound)
        return self.costs.rows * row_cost(bits)

    cdef int common_steps(self, const int32_t* reach, int count) noexcept nogil:
        """The steps that every query takes, if the bound cannot fall and probing is the cheaper. Or 0."""
        if self.nearest.k or self.keys.tables == 1 or not self.costs.rows:
            return 0
        self.set_bound(self.max_distance)
        cdef int needed = steps_needed(reach, min(count, RADII * self.keys.tables), self.bound)
        return needed if needed and probing_cost(&self.costs, 0, needed) <= self.scan_cost(False) else 0

    cdef int follow_plan(self, const int32_t* reach, int count) except -1 nogil:
        cdef int needed, stop, radius, tables = self.keys.tables
        cdef double budget
        count = min(count, RADII * tables)
        self.spent = 0
        while self.costs.rows:
            needed = steps_needed(reach, count, self.bound)
            if 0 < needed <= self.steps:
                break
            budget = self.scan_cost(False)
            if needed and probing_cost(&self.costs, self.steps, needed) <= budget and self.spent <= budget:
                if self.nearest.k == 0:  # the bound will not fall, and each radius includes the ones before
                    self.steps = max(self.steps, needed - tables)
            else:
                needed = count if self.nearest.k else 0
                budget = EXPLORING * self.scan_cost(True)
                if self.steps >= needed or self.spent + self.costs.steps[self.steps // tables] > budget:
                    self.probed, self.scanned = self.seen.count, True
                    return self.scan(True)
            radius = self.steps // tables
            stop = self.steps + 1 + <int>(64 * BUCKET / self.costs.steps[radius])  # keeps memory busy
            stop = min(stop, needed, (radius + 1) * tables)
            self.probe_tables(self.steps % tables, stop - radius * tables, low_bits(64), radius, False)
            self.steps = stop
        return 0
