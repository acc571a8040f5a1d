/* Sifts a bucket of four-byte entries eight at a time, so that its length costs no mispredicted branch. */
#ifndef FPDB_BUCKETS_H
#define FPDB_BUCKETS_H

#include "hamming.h"

#if defined(__x86_64__)
#define can_sift has_avx2

/* For each set of eight lanes, their numbers side by side, a byte each. */
static uint64_t packed_lanes[256];

__attribute__((constructor)) static void pack_lanes(void) {
    for (int set = 0; set < 256; set++)
        for (int lane = 7; lane >= 0; lane--)
            if (set >> lane & 1) packed_lanes[set] = packed_lanes[set] << 8 | lane;
}

/* Writes (tag, posting) for each entry whose suffix differs in at most `radius` bits, none of them fixed, and
   returns how many. It reads and writes whole groups of eight, for which blocks and `out` have slack. */
AVX2 static size_t sift(
    const uint8_t *entries, int count, int posting_bits, uint32_t suffix, uint32_t fixed, int radius,
    uint32_t tag, void *out
) {
    const __m256i tags = _mm256_set1_epi32(tag);
    const __m128i shift = _mm_cvtsi32_si128(posting_bits);
    uint8_t *next = out;
    do {
        __m256i group = load256(entries);
        __m256i suffixes = _mm256_srl_epi32(group, shift);
        __m256i postings = group ^ _mm256_sll_epi32(suffixes, shift);
        __m256i wrong = suffixes ^ _mm256_set1_epi32(suffix);
        __m256i flips = _mm256_madd_epi16(
            _mm256_maddubs_epi16(byte_counts(wrong), _mm256_set1_epi8(1)), _mm256_set1_epi16(1));
        __m256i near = _mm256_andnot_si256(
            _mm256_cmpgt_epi32(flips, _mm256_set1_epi32(radius)),
            _mm256_cmpeq_epi32(wrong & _mm256_set1_epi32(fixed), _mm256_setzero_si256()));
        unsigned set = _mm256_movemask_ps(_mm256_castsi256_ps(near)) & ((1u << (count < 8 ? count : 8)) - 1);
        __m256i kept = _mm256_permutevar8x32_epi32(
            postings, _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(packed_lanes[set])));
        kept = _mm256_permute4x64_epi64(kept, 0xd8); /* unpacking works within halves */
        _mm256_storeu_si256((__m256i *)next, _mm256_unpacklo_epi32(tags, kept));
        _mm256_storeu_si256((__m256i *)next + 1, _mm256_unpackhi_epi32(tags, kept));
        next += 8 * __builtin_popcount(set);
        entries += 32;
    } while ((count -= 8) > 0);
    return (next - (uint8_t *)out) / 8;
}
#else
#define can_sift 0
#define sift(...) 0
#endif

#endif
