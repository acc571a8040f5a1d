# Dismissing candidates of a cold database by one page each.
#
# A checksum covers a block of eight pages, and the first search of a large segment meets about one candidate
# in each block, nearly all of them far from the query. So it first glances at the row alone. A candidate is
# dismissed only if the row has the key under which the table found it, and is further away than one damaged
# byte could explain. All others are verified in their checksummed blocks, so no match rests on a glance.

cimport cython
from libc.stdint cimport uint8_t, uint64_t

from cpu cimport popcount, published
from keying cimport KeyPlan, key_of
from parts cimport FINGERPRINTS, PAYLOAD, Part, Segment, open_part
from probing cimport Found


cdef enum:
    LEAST_BLOCKS = 128  # A smaller column is soon read whole.
    GLANCES_PER_BLOCK = 2  # After that many in a process, its searches are likely to go on, and fetch blocks.
    LEAST_KEY_BITS = 16  # Shorter keys might agree by chance with those of a damaged row.


@cython.final
cdef class Glancer:
    cdef object view
    cdef Verifier verifier
    cdef const KeyPlan* keys
    cdef bint active

    cdef int stop(self) except -1 nogil:
        """A scan follows, which gains from read-ahead."""
        if self.active:
            with gil:
                self.view.reading.expect(scattered=False)
        self.active = False
        return 0

    cdef Py_ssize_t sift(self, Py_ssize_t index, Found* found, size_t count, int radius) except -1 nogil:
        """Drop the candidates that a glance dismisses, and return how many are left."""
        cdef Segment* segment = &self.verifier.segset.segments[index]
        cdef Part* column
        cdef size_t i
        if not self.active or not count or self.verifier.bits > SHORT or self.verifier.counting:
            return count
        column = open_part(self.verifier.segset, segment, FINGERPRINTS)
        if column.size >= LEAST_BLOCKS * PAYLOAD and column.width == self.verifier.width:
            for i in range(count):
                if is_unread(segment, column, found[i].posting):
                    with gil:
                        return self.glance(index, column, found, count, radius)
        return count

    cdef Py_ssize_t glance(
        self, Py_ssize_t index, Part* column, Found* found, size_t count, int radius
    ) except -1:
        cdef Segment* segment = &self.verifier.segset.segments[index]
        cdef size_t i, left = 0
        kept = self.view.state.segments[index].cache.of_kind
        if kept.get("glances", 0) > GLANCES_PER_BLOCK * column.size // PAYLOAD:
            return count
        places = [i for i in range(count) if is_unread(segment, column, found[i].posting)]
        kept["glances"] = kept.get("glances", 0) + len(places)
        starts = [column.body + <uint64_t>found[i].posting * column.width for i in places]
        rows = dict(zip(places, self.view.source.glance(index, FINGERPRINTS, starts, column.width)))
        for i in range(count):
            row = rows.get(i)
            if row is None or not self.dismisses(row + bytes(32), found[i].tag, radius):
                found[left], left = found[i], left + 1
        return left

    cdef bint dismisses(self, const uint8_t* row, int table, int radius) noexcept:
        cdef const Query* query = self.verifier.query
        cdef uint64_t wrong = key_of(self.keys, row, table) ^ key_of(self.keys, query.fingerprint, table)
        if popcount(wrong) > radius or self.keys.widths[table] < LEAST_KEY_BITS:
            return False
        return <int>distance(row, query.fingerprint, self.verifier.bits) > query.bound + 8


cdef inline bint is_unread(const Segment* segment, const Part* column, uint64_t row) noexcept nogil:
    """Whether the row is admitted, and its block has not been fetched yet."""
    if row >= segment.rows or is_dead(segment, row):
        return False
    return published(&column.blocks[(column.body + row * column.width) // PAYLOAD]) == NULL
