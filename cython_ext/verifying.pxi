# Comparing candidates with a query, and scanning long fingerprints by their prefixes first.
#
# A long fingerprint is compared in stages, and abandoned once its distance so far is too high for a match.

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport free

from costs cimport CANDIDATE, Meter, row_cost, spend
from cpu cimport prefetch
from memory cimport allocate
from nearest cimport (
    ITEM_BITS, Query, Seen, forget, free_queries, is_full, is_new, item_of, keep, sort_entries, would_keep,
)
from parts cimport FINGERPRINTS, FIRST_TABLE, Part, Segment, SegmentSet, address, is_dead, open_part, span
from probing cimport Found


cdef enum:
    WIDEST = 8192  # bytes of a fingerprint
    LONG = 1024  # up to so many bits, abandoning would save too little to be worth a miss
    STAGES = 4  # the first ends after SHORT bits, and each further one four times as far on
    AHEAD = 16  # candidates that are fetched before their turn
    SPARE = 32  # prefixes that are shortlisted besides the k nearest
    SAMPLE = 256  # prefixes that tell how many would pass
    MOST_PASSING = 1 << 22  # prefixes that are held at once


@cython.final
cdef class Verifier:
    """`caution` is -ln of the chance, at each stage, of abandoning a match; 0 stands for never."""

    cdef SegmentSet* segset
    cdef Meter* meter
    cdef Scanner scanner
    cdef int bits, width
    cdef bint counting
    cdef double caution
    cdef Query* query
    cdef Seen seen
    cdef int bound, prefix_cutoff  # the bound that the cutoffs are for
    cdef int cutoffs[STAGES]
    cdef uint8_t scratch[WIDEST + 32]

    def __dealloc__(self):
        free(self.seen.slots)

    cdef int start(self, Query* query) except -1 nogil:
        cdef size_t i
        self.query = query
        self.follow_bound()
        forget(&self.seen)
        for i in range(query.count):
            is_new(&self.seen, item_of(query.entries[i]))
        return 0

    cdef int cutoff(self, int bound, int bits) noexcept nogil:
        """The distance that an item within the bound hardly exceeds in its first bits (Bernstein's bound)."""
        cdef double rate = bound / <double>self.bits, third = self.caution / 3
        if self.caution == 0:
            return bound
        cdef double margin = third + sqrt(third * third + 6 * third * bits * rate * (1 - rate))
        return min(bound, <int>(bits * rate + margin))

    cdef void follow_bound(self) noexcept nogil:
        cdef int stage
        if self.bits > SHORT and self.bound != self.query.bound:
            self.bound = self.query.bound
            self.prefix_cutoff = self.cutoff(self.bound, PREFIX)
            for stage in range(STAGES):
                self.cutoffs[stage] = self.cutoff(self.bound, SHORT << 2 * stage)

    cdef int measure(self, const uint8_t* row) noexcept nogil:
        """The distance, or more than the bound if the fingerprint is abandoned."""
        cdef const uint8_t* query = self.query.fingerprint
        cdef int stage = 0, total = 0, start = 0, stop = SHORT
        while stop < self.bits:
            total += distance(row + start // 8, query + start // 8, stop - start)
            if total > self.cutoffs[stage]:
                return self.bound + 1
            start, stop, stage = stop, 4 * stop, stage + 1
        return total + distance(row + start // 8, query + start // 8, self.bits - start)

    cdef int verify(self, Segment* segment, Found* found, size_t count) except -1 nogil:
        """A long fingerprint is marked as seen before it is compared, and a short one only if it is near."""
        cdef Part* column = open_part(self.segset, segment, FINGERPRINTS)
        cdef bint mark_first = self.bits > SHORT or self.counting
        cdef uint64_t row, entry, width = self.width, size = (self.bits + 7) // 8
        cdef const uint8_t* data
        cdef Query* query = self.query
        cdef size_t i, admitted = 0
        cdef int measured, bits = self.bits
        if column.width != self.width:
            self.segset.refuse(self.segset, segment, column)
        for i in range(count):
            if found[i].posting >= segment.rows:
                self.segset.refuse(self.segset, segment, &segment.parts[FIRST_TABLE + found[i].tag])
            found[admitted] = found[i]
            admitted += not is_dead(segment, found[i].posting)
        for i in range(admitted + AHEAD):
            if i < admitted:
                prefetch(address(self.segset, segment, column, column.body + found[i].posting * width))
            if i < AHEAD:
                continue
            row = found[i - AHEAD].posting
            if mark_first and not is_new(&self.seen, segment.first_item + row):
                continue
            data = span(self.segset, segment, column, column.body + row * width, size, self.scratch)
            measured = self.measure(data) if bits > SHORT else distance(data, query.fingerprint, bits)
            if measured > query.bound:
                continue
            entry = <uint64_t>measured << ITEM_BITS | (segment.first_item + row)
            if would_keep(query, entry) and (mark_first or is_new(&self.seen, segment.first_item + row)):
                keep(query, entry)
                self.follow_bound()
        return spend(self.meter, admitted * CANDIDATE)

    # Scanning

    cdef double scan_cost(self, size_t queries, bint hopeful) except -1 nogil:
        """For each of so many queries; if `hopeful`, supposing that their prefixes single out the answer."""
        if hopeful and self.bits > SHORT:
            return (1 + (self.bits > LONG)) * self.scanner.cost(queries, PREFIX, False)
        return self.scanner.cost(queries, self.bits, False)

    cdef bint prefixes_suffice(self, int bound) noexcept nogil:
        """Whether the prefixes of hardly any random fingerprints pass: they are 3 deviations from 128."""
        return self.bits > SHORT and self.cutoff(bound, PREFIX) <= PREFIX // 2 - 24

    cdef int scan(self, Query** queries, size_t count, bint unindexed_only) except -1 nogil:
        """Complete the answers of the queries. The list of them is overwritten."""
        cdef size_t left = count
        if self.bits > SHORT:
            left = self.scan_prefixes(queries, count, unindexed_only)
        return self.scanner.scan(queries, left, self.bits, unindexed_only)

    cdef Py_ssize_t scan_prefixes(self, Query** queries, size_t count, bint unindexed_only) except -1 nogil:
        """Answer the queries for which few prefixes pass. Put the others first, and return their number."""
        cdef double exact = self.scanner.cost(count, self.bits, unindexed_only)
        cdef double budget = exact - self.scanner.cost(count, PREFIX, unindexed_only), passing, held = 0
        cdef size_t i, left = 0, waiting = 0
        if budget <= 0:
            return count
        cdef Query** batch = <Query**>allocate(count, sizeof(Query*))
        try:
            if queries[0].k and self.bits > LONG:  # The nearest prefixes bring the bound down.
                count = self.verify_prefixes(queries, count, queries[0].k + SPARE, unindexed_only)
            for i in range(count):
                self.query = queries[i]
                self.follow_bound()
                passing = self.count_passing(unindexed_only)
                if passing * (2 * CANDIDATE + row_cost(min(self.bits, SHORT + 4 * self.bound))) > budget:
                    queries[left], left = queries[i], left + 1
                    continue
                batch[waiting], waiting, held = queries[i], waiting + 1, held + passing
                if held > <double>MOST_PASSING:
                    self.verify_prefixes(batch, waiting, 0, unindexed_only)
                    waiting, held = 0, 0
            self.verify_prefixes(batch, waiting, 0, unindexed_only)
            return left
        finally:
            free(batch)

    cdef double count_passing(self, bint unindexed_only) except -1 nogil:
        """Estimate from a sample how many prefixes are within the present query's cutoff."""
        cdef Segment* segment
        cdef Part* column
        cdef Py_ssize_t index
        cdef uint64_t row, step, admitted = 0, rows = 0
        cdef const uint8_t* prefix
        cdef double passing = 0.25, sampled = 0
        for index in range(self.segset.count):
            segment = &self.segset.segments[index]
            if segment.admitted and not (unindexed_only and segment.indexed):
                rows, admitted = rows + segment.rows, admitted + segment.admitted
        step = rows // SAMPLE + 1
        for index in range(self.segset.count):
            segment, row = &self.segset.segments[index], 0
            if not segment.admitted or (unindexed_only and segment.indexed):
                continue
            self.scanner.open(segment, PREFIX)
            column = self.scanner.column
            while row < segment.rows:
                prefix = span(
                    self.segset, segment, column, column.body + row * column.width, PREFIX // 8, self.scratch
                )
                passing += <int>distance(prefix, self.query.fingerprint, PREFIX) <= self.prefix_cutoff
                row, sampled = row + step, sampled + 1
        return admitted * passing / sampled

    cdef Py_ssize_t verify_prefixes(
        self, Query** queries, size_t count, size_t most, bint unindexed_only
    ) except -1 nogil:
        """Verify the rows whose prefixes pass, or if `most` is not 0 only so many of the nearest.

        The queries for which further prefixes may pass come first, and their number is returned.
        """
        cdef size_t i, left = 0
        cdef Query* shortlists = <Query*>allocate(count, sizeof(Query) + sizeof(Query*))
        cdef Query** pointers = <Query**>(shortlists + count)
        try:
            for i in range(count):
                self.query, pointers[i] = queries[i], &shortlists[i]
                self.follow_bound()
                shortlists[i].fingerprint, shortlists[i].k = queries[i].fingerprint, most
                shortlists[i].bound = min(self.prefix_cutoff, PREFIX)
            self.scanner.scan(pointers, count, PREFIX, unindexed_only)
            for i in range(count):
                self.start(queries[i])
                self.verify_shortlist(&shortlists[i])
                if is_full(&shortlists[i]) and shortlists[i].bound <= self.prefix_cutoff:
                    queries[left], left = queries[i], left + 1
            return left
        finally:
            free_queries(shortlists, count)

    cdef int verify_shortlist(self, Query* shortlist) except -1 nogil:
        """The most promising go first, so that the bound falls early."""
        cdef Found found[4 * AHEAD]
        cdef Segment* segment = self.segset.segments
        cdef size_t i, waiting = 0
        cdef uint64_t item
        if shortlist.k:
            sort_entries(shortlist)
        for i in range(shortlist.count):
            if <int>(shortlist.entries[i] >> ITEM_BITS) > self.prefix_cutoff:
                continue
            item = item_of(shortlist.entries[i])
            if waiting == 4 * AHEAD or i == self.query.k or item - segment.first_item >= segment.rows:
                if waiting:
                    self.verify(segment, found, waiting)
                    spend(self.meter, waiting * row_cost(self.bits))
                waiting, segment = 0, self.segset.segments
                while item - segment.first_item >= segment.rows:
                    segment += 1
            found[waiting].posting = item - segment.first_item
            waiting += 1
        return self.verify(segment, found, waiting) if waiting else 0
