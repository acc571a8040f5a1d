# MinHash. An element stands as an odd 32-bit number, and a permutation is an odd multiplier: it ranks each
# element at their product modulo 2^32. No rank is even, so 0 can stand for an empty set.

from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memcpy, memset


cdef extern from "signing.h" nogil:
    enum:
        LANES "MINHASH_LANES"
    ctypedef void (*minhash_loop)(const uint32_t*, size_t, const uint32_t*, uint32_t*) noexcept nogil
    minhash_loop minhash_fastest()


cdef inline void sign(
    const uint32_t* elements, size_t count, const uint8_t* permutations, size_t hashes, uint8_t* out
) noexcept nogil:
    """Write a set's least rank under each permutation."""
    cdef uint32_t multipliers[LANES]
    cdef uint32_t least[LANES]
    cdef size_t block, size
    for block in range((hashes + LANES - 1) // LANES):
        size = 4 * min(<size_t>LANES, hashes - block * LANES)
        memset(multipliers, 0, sizeof(multipliers))
        memcpy(multipliers, permutations + 4 * block * LANES, size)
        memset(least, 0xFF if count else 0, sizeof(least))
        minhash_fastest()(elements, count, multipliers, least)
        memcpy(out + 4 * block * LANES, least, size)
