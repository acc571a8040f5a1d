/* What the processor can do. FPDB_PORTABLE=1 forces the portable paths.
 *
 * Each kernel has its own copy of these flags, and takes the portable paths until it calls `detect_cpu`. */
#ifndef FPDB_CPU_H
#define FPDB_CPU_H

#include <string.h>

#include "compiler.h"

static inline int wants_portable(void) {
    const char *portable = getenv("FPDB_PORTABLE");
    return portable && *portable == '1';
}

static int has_vectors; /* AVX2 or NEON */

#if defined(ON_X86_64)
#define POPCNT TARGET("popcnt")
#define AVX2 TARGET("avx2,popcnt")

static int has_popcnt, has_avx512;

/* The bits are those of Intel's manual. Wide registers are usable only if the system saves them for each thread. */
static inline void detect_cpu(void) {
    enum { EAX, EBX, ECX, SAVES_AVX = 0x06, SAVES_AVX512 = 0xe6 };
    int leaves[4], basic[4], extended[4] = {0};
    if (wants_portable()) return;
    cpuid(0, leaves);
    cpuid(1, basic);
    if (leaves[EAX] >= 7) cpuid(7, extended);
    uint32_t saved = basic[ECX] >> 27 & 1 ? xgetbv() : 0;
    has_popcnt = basic[ECX] >> 23 & 1;
    has_vectors = has_popcnt && extended[EBX] >> 5 & 1 && (saved & SAVES_AVX) == SAVES_AVX;
    has_avx512 = has_vectors && extended[EBX] >> 16 & 1 && (saved & SAVES_AVX512) == SAVES_AVX512;
}

ALWAYS_INLINE int popcount(uint64_t word) {
    if (likely_true(has_popcnt)) return popcnt(word);
    word -= word >> 1 & 0x5555555555555555;
    word = (word & 0x3333333333333333) + (word >> 2 & 0x3333333333333333);
    return (int)(((word + (word >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56);
}
#else
#if defined(ON_ARM64)
static inline void detect_cpu(void) { has_vectors = !wants_portable(); } /* Every 64-bit ARM has NEON. */
#else
static inline void detect_cpu(void) {}
#endif

#define popcount count_ones
#endif

/* LMDB values can sit at any address. */
ALWAYS_INLINE uint32_t load32(const void *address) {
    uint32_t value;
    memcpy(&value, address, sizeof value);
    return value;
}

ALWAYS_INLINE uint64_t load64(const void *address) {
    uint64_t value;
    memcpy(&value, address, sizeof value);
    return value;
}

#endif
