"""MinHash signatures of many sets at once, and the table keys made from them."""

import numpy as np

from libc.stdint cimport int64_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport free

from cpu cimport detect_cpu, mix64
from signing cimport Signer, feed, finish, start_signer

ctypedef fused element_t:
    uint16_t
    uint64_t

cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15ULL

cdef enum:
    BITS = 30

KEY_BITS = BITS

detect_cpu()


def signatures(
    const element_t[::1] elements, const int64_t[::1] offsets, const uint32_t[::1] permutations
):
    """For each set elements[offsets[i]:offsets[i + 1]], its least rank under each permutation.

    Elements of 64 bits are hashes already, and those of 16 bits are scrambled first.
    """
    cdef Py_ssize_t sets = offsets.shape[0] - 1, hashes = permutations.shape[0], row, i
    if sets < 0 or not hashes:
        raise ValueError("expected offsets and permutations")
    for row in range(sets):
        if not 0 <= offsets[row] <= offsets[row + 1] <= elements.shape[0]:
            raise ValueError("a set lies outside the elements")
    result = np.empty((sets, hashes), np.uint32)
    cdef uint32_t[:, ::1] out = result
    cdef Signer signer
    start_signer(&signer, &permutations[0], hashes)
    with nogil:
        for row in range(sets):
            for i in range(offsets[row], offsets[row + 1]):
                feed(&signer, mix64(elements[i] + GOLDEN) if element_t is uint16_t else elements[i])
            finish(&signer, &out[row, 0])
    free(signer.memory)
    return result


def keys(const uint32_t[:, ::1] signatures, Py_ssize_t tables, Py_ssize_t key_hashes):
    """Each signature's key in each table: a digest of consecutive hashes. Only an empty set's is 0."""
    if not (0 < key_hashes and 0 < tables <= signatures.shape[1] // key_hashes):
        raise ValueError("the signatures are too short for these tables")
    result = np.zeros((signatures.shape[0], tables), np.uint32)
    cdef uint32_t[:, ::1] out = result
    cdef Py_ssize_t row, table, i
    cdef uint64_t digest
    with nogil:
        for row in range(signatures.shape[0]):
            if not signatures[row, 0]:
                continue
            for table in range(tables):
                digest = 0
                for i in range(table * key_hashes, (table + 1) * key_hashes):
                    digest = (digest ^ (digest >> 32) ^ signatures[row, i]) * GOLDEN
                out[row, table] = (mix64(digest) >> (64 - BITS)) or 1
    return result
