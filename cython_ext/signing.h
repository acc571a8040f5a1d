/* The inner loop of MinHash, compiled once for each width of vector and chosen at run time. */
#ifndef FPDB_SIGNING_H
#define FPDB_SIGNING_H

#include "cpu.h"

/* The loop takes permutations in multiples of this, which fill the widest vector. */
#define MINHASH_LANES 16

/* Elements in one call. With so few, the processor can hash the next ones while it still multiplies these. */
#define MINHASH_STEP 2

/* The multipliers and the least ranks are aligned to the widest vector. */
typedef void (*minhash_loop)(const uint32_t *, const uint32_t *, uint32_t *, size_t);

ALWAYS_INLINE uint32_t lesser(uint32_t first, uint32_t second) { return first < second ? first : second; }

/* Lower each least[lane] to the least of multipliers[lane] * element, modulo 2^32. Compilers vectorise this for
   the processor's baseline, which on 64-bit ARM is NEON. */
static void minhash_portable(
    const uint32_t *elements, const uint32_t *__restrict multipliers, uint32_t *__restrict least, size_t vectors
) {
    uint32_t a = elements[0], b = elements[1];
    for (; vectors; vectors--, multipliers += MINHASH_LANES, least += MINHASH_LANES)
        for (int lane = 0; lane < MINHASH_LANES; lane++)
            least[lane] = lesser(least[lane], lesser(multipliers[lane] * a, multipliers[lane] * b));
}

#if defined(ON_X86_64)
/* The same in intrinsics of so many bits, since MSVC cannot vectorise one function for a wider processor. */
#define MINHASH_LOOP(name, bits)                                                                              \
    static void name(const uint32_t *elements, const uint32_t *multipliers, uint32_t *least, size_t vectors) { \
        const __m##bits##i a = _mm##bits##_set1_epi32(elements[0]), b = _mm##bits##_set1_epi32(elements[1]);  \
        const __m##bits##i *by = (const __m##bits##i *)multipliers;                                           \
        __m##bits##i *low = (__m##bits##i *)least;                                                            \
        for (; vectors; vectors--)                                                                            \
            for (int part = 0; part < 32 * MINHASH_LANES / bits; part++, by++, low++)                         \
                *low = _mm##bits##_min_epu32(                                                                 \
                    *low, _mm##bits##_min_epu32(_mm##bits##_mullo_epi32(*by, a), _mm##bits##_mullo_epi32(*by, b))); \
    }

AVX2 MINHASH_LOOP(minhash_avx2, 256)
TARGET("avx512f") MINHASH_LOOP(minhash_avx512, 512)

static minhash_loop minhash_fastest(void) {
    return has_avx512 ? minhash_avx512 : has_vectors ? minhash_avx2 : minhash_portable;
}
#else
static minhash_loop minhash_fastest(void) { return minhash_portable; }
#endif

#endif
