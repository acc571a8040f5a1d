/* The inner loop of MinHash, compiled once for each width of vector and chosen at run time. */
#ifndef FPDB_SIGNING_H
#define FPDB_SIGNING_H

#include "cpu.h"

/* The loop takes permutations in multiples of this, which fill the widest vector. */
#define MINHASH_LANES 16

/* Elements in one call. With so few, the processor can hash the next ones while it still multiplies these. */
#define MINHASH_STEP 2

typedef void (*minhash_loop)(const uint32_t *, const uint32_t *, uint32_t *, size_t);

/* Lower each least[lane] to the least of multipliers[lane] * element, modulo 2^32. Compilers vectorise it. */
#define MINHASH_LOOP(name)                                                                                   \
    static void name(                                                                                        \
        const uint32_t *elements, const uint32_t *__restrict multipliers, uint32_t *__restrict least,        \
        size_t vectors                                                                                       \
    ) {                                                                                                      \
        uint32_t a = elements[0], b = elements[1];                                                           \
        for (; vectors; vectors--, multipliers += MINHASH_LANES, least += MINHASH_LANES)                     \
            for (int lane = 0; lane < MINHASH_LANES; lane++)                                                 \
                least[lane] = lesser(least[lane], lesser(multipliers[lane] * a, multipliers[lane] * b));     \
    }

ALWAYS_INLINE uint32_t lesser(uint32_t first, uint32_t second) { return first < second ? first : second; }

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
