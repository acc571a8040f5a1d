# MinHash. An element stands as an odd 32-bit number, and a permutation is an odd multiplier: it ranks each
# element at their product modulo 2^32. No rank is even, so 0 can stand for an empty set.

from libc.stdint cimport uint32_t, uint64_t, uintptr_t
from libc.string cimport memcpy, memset

from memory cimport allocate


cdef extern from "signing.h" nogil:
    enum:
        LANES "MINHASH_LANES"
        STEP "MINHASH_STEP"
    ctypedef void (*minhash_loop)(const uint32_t*, const uint32_t*, uint32_t*, size_t) noexcept nogil
    minhash_loop minhash_fastest()


cdef struct Signer:
    # Signs one set after another: `feed` it each element, and then `finish` the set.
    void* memory  # for the caller to free
    uint32_t* multipliers  # this and the next are aligned, and padded to whole vectors
    uint32_t* least
    size_t hashes, vectors, count
    uint32_t waiting[2 * STEP]
    minhash_loop lower


cdef inline int start_signer(Signer* signer, const void* permutations, size_t hashes) except -1:
    signer.hashes, signer.vectors, signer.count = hashes, (hashes + LANES - 1) // LANES, 0
    signer.memory = allocate(2 * signer.vectors + 1, 4 * LANES)
    signer.multipliers = <uint32_t*>((<uintptr_t>signer.memory | (4 * LANES - 1)) + 1)
    signer.least, signer.lower = signer.multipliers + LANES * signer.vectors, minhash_fastest()
    memcpy(signer.multipliers, permutations, 4 * hashes)
    memset(signer.least, 0xFF, 4 * hashes)
    return 0


cdef inline void feed(Signer* signer, uint64_t digest) noexcept nogil:
    """Elements are multiplied a step late, so that the multiplier never waits for a hash."""
    cdef size_t slot = signer.count % (2 * STEP)
    if slot % STEP == 0 and signer.count >= 2 * STEP:
        signer.lower(signer.waiting + slot, signer.multipliers, signer.least, signer.vectors)
    signer.waiting[slot] = <uint32_t>digest | 1
    signer.count += 1


cdef inline void finish(Signer* signer, void* out) noexcept nogil:
    """Write the set's least rank under each permutation. An element that is taken twice changes nothing."""
    cdef size_t slot
    for slot in range(signer.count, 2 * STEP):
        signer.waiting[slot] = signer.waiting[0]
    if signer.count:
        signer.lower(signer.waiting, signer.multipliers, signer.least, signer.vectors)
    else:
        memset(signer.least, 0, 4 * signer.hashes)
    if signer.count > STEP:
        signer.lower(signer.waiting + STEP, signer.multipliers, signer.least, signer.vectors)
    memcpy(out, signer.least, 4 * signer.hashes)
    memset(signer.least, 0xFF, 4 * signer.hashes)
    signer.count = 0
