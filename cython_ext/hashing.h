/* A 64-bit hash of bytes. Stored keys derive from it, so it must never change. It is not cryptographic. */
#ifndef FPDB_HASHING_H
#define FPDB_HASHING_H

#include "cpu.h"

/* The SplitMix64 finaliser: a bijection in which every input bit reaches every output bit. */
ALWAYS_INLINE uint64_t mix64(uint64_t value) {
    value = (value ^ (value >> 30)) * 0xbf58476d1ce4e5b9ULL;
    value = (value ^ (value >> 27)) * 0x94d049bb133111ebULL;
    return value ^ (value >> 31);
}

/* Mixes in each little-endian word but the last, and then the last 0 to 8 bytes, filled up with zeros. */
ALWAYS_INLINE uint64_t hash_bytes(const uint8_t *bytes, size_t size, uint64_t seed) {
    uint64_t hash = seed + (size + 1) * 0x9e3779b97f4a7c15ULL, last = 0;
    for (; size > 8; bytes += 8, size -= 8) hash = mix64(hash ^ load64(bytes));
    if (size >= 4)
        last = load32(bytes) | (uint64_t)load32(bytes + size - 4) << (8 * (size - 4));
    else if (size)
        last = bytes[0] | (uint64_t)bytes[size / 2] << (8 * (size / 2)) | (uint64_t)bytes[size - 1] << (8 * (size - 1));
    return mix64(hash ^ last);
}

/* The same hash, of bytes that follow at least 8 readable ones, as in a Python object. It takes no branch on
   the size up to 16 bytes, since the sizes of words cannot be predicted. */
ALWAYS_INLINE uint64_t hash_payload(const uint8_t *bytes, size_t size, uint64_t seed) {
    uint64_t hash = seed + (size + 1) * 0x9e3779b97f4a7c15ULL;
    if (!size) return mix64(hash);
    for (; size > 16; bytes += 8, size -= 8) hash = mix64(hash ^ load64(bytes));
    uint64_t two_words = 0 - (uint64_t)(size > 8);
    hash ^= (hash ^ mix64(hash ^ load64(bytes - 8 + (two_words & 8)))) & two_words;
    return mix64(hash ^ load64(bytes + size - 8) >> (8 * (0 - size) & 63));
}

#endif
