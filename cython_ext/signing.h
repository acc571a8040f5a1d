/* The inner loop of MinHash, compiled once for each width of vector and chosen at run time. */
#ifndef FPDB_SIGNING_H
#define FPDB_SIGNING_H

#include "cpu.h"

/* Permutations taken at once: their minima stay in registers while the elements stream past. */
#define MINHASH_LANES 64

typedef void (*minhash_loop)(const uint32_t *, size_t, const uint32_t *, uint32_t *);

/* Lower least[lane] to the least of multipliers[lane] * element, modulo 2^32. */
#define MINHASH_LOOP(name)                                                                          \
    static void name(const uint32_t *elements, size_t count, const uint32_t *multipliers,           \
                     uint32_t *least) {                                                             \
        uint32_t held[MINHASH_LANES];                                                               \
        for (int lane = 0; lane < MINHASH_LANES; lane++) held[lane] = least[lane];                  \
        for (size_t i = 0; i < count; i++)                                                          \
            for (int lane = 0; lane < MINHASH_LANES; lane++) {                                      \
                uint32_t rank = multipliers[lane] * elements[i];                                    \
                held[lane] = rank < held[lane] ? rank : held[lane];                                 \
            }                                                                                       \
        for (int lane = 0; lane < MINHASH_LANES; lane++) least[lane] = held[lane];                  \
    }

MINHASH_LOOP(minhash_portable)

#if defined(__x86_64__)
__attribute__((target("avx2"))) MINHASH_LOOP(minhash_avx2)
__attribute__((target("avx512f"))) MINHASH_LOOP(minhash_avx512)

static minhash_loop minhash_fastest(void) {
    if (!has_avx2) return minhash_portable;
    return __builtin_cpu_supports("avx512f") ? minhash_avx512 : minhash_avx2;
}
#else
/* On 64-bit ARM, NEON is the baseline, so the portable loop already uses it. */
static minhash_loop minhash_fastest(void) { return minhash_portable; }
#endif

#endif
