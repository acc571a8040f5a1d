# The keys of a bit fingerprint. A key's first bit is its highest.

from libc.stdint cimport int32_t, uint8_t, uint64_t

from cpu cimport load64, swap_bytes


cdef struct KeyPlan:
    const int32_t* positions  # of each table's bits, `stride` apart; with a stride of 1, of its first bit
    const int32_t* widths
    int stride
    int tables


cdef inline KeyPlan key_plan(const int32_t[:, ::1] positions, const int32_t[::1] widths) noexcept:
    return KeyPlan(&positions[0, 0], &widths[0], positions.shape[1], widths.shape[0])


cdef inline uint64_t key_of(const KeyPlan* plan, const uint8_t* fingerprint, int table) noexcept nogil:
    """Nine bytes past the fingerprint's end must be readable."""
    cdef const int32_t* positions = plan.positions + <size_t>table * plan.stride
    cdef uint64_t key = 0
    cdef int i, skipped = positions[0] & 7
    if plan.stride == 1:
        fingerprint += positions[0] >> 3
        key = swap_bytes(load64(fingerprint)) << skipped | fingerprint[8] >> (8 - skipped)
        return key >> (64 - plan.widths[table])
    for i in range(plan.widths[table]):
        key = key << 1 | (fingerprint[positions[i] >> 3] >> (~positions[i] & 7) & 1)
    return key
