/* The inner loop of MinHash, compiled once for each width of vector and chosen at run time. */
#ifndef FPDB_SIGNING_H
#define FPDB_SIGNING_H

#include "cpu.h"

/* Permutations taken at once: their minima stay in registers while the elements stream past. */
#define MINHASH_LANES 64

typedef void (*minhash_loop)(const uint32_t *, size_t, const uint32_t *, uint32_t *);

/* Lower least[lane] to the least of multipliers[lane] * element, modulo 2^32. */
static void minhash_portable(const uint32_t *elements, size_t count, const uint32_t *multipliers, uint32_t *least) {
    uint32_t held[MINHASH_LANES];
    memcpy(held, least, sizeof held);
    for (size_t i = 0; i < count; i++)
        for (int lane = 0; lane < MINHASH_LANES; lane++) {
            uint32_t rank = multipliers[lane] * elements[i];
            held[lane] = rank < held[lane] ? rank : held[lane];
        }
    memcpy(least, held, sizeof held);
}

#if defined(__x86_64__)
#include <immintrin.h>

/* The same on vectors of so many bits, four at a time. Left to itself, a compiler spills the minima. */
#define MINHASH_LOOP(name, bits)                                                                             \
    static void name(const uint32_t *elements, size_t count, const uint32_t *multipliers, uint32_t *least) { \
        for (int first = 0; first < MINHASH_LANES; first += 4 * bits / 32) {                                 \
            __m##bits##i by[4], held[4];                                                                     \
            for (int v = 0; v < 4; v++) {                                                                    \
                by[v] = _mm##bits##_loadu_si##bits((const void *)(multipliers + first + v * bits / 32));     \
                held[v] = _mm##bits##_loadu_si##bits((const void *)(least + first + v * bits / 32));         \
            }                                                                                                \
            for (size_t i = 0; i < count; i++) {                                                             \
                __m##bits##i element = _mm##bits##_set1_epi32((int)elements[i]);                             \
                for (int v = 0; v < 4; v++)                                                                  \
                    held[v] = _mm##bits##_min_epu32(held[v], _mm##bits##_mullo_epi32(by[v], element));       \
            }                                                                                                \
            for (int v = 0; v < 4; v++)                                                                      \
                _mm##bits##_storeu_si##bits((void *)(least + first + v * bits / 32), held[v]);               \
        }                                                                                                    \
    }

__attribute__((target("avx2"))) MINHASH_LOOP(minhash_avx2, 256)
__attribute__((target("avx512f"))) MINHASH_LOOP(minhash_avx512, 512)

static minhash_loop minhash_fastest(void) {
    if (!has_avx2) return minhash_portable;
    return __builtin_cpu_supports("avx512f") ? minhash_avx512 : minhash_avx2;
}
#else
/* On 64-bit ARM, NEON is the baseline, so the portable loop already uses it. */
static minhash_loop minhash_fastest(void) { return minhash_portable; }
#endif

#endif
