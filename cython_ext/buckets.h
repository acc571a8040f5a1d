/* Sifts a bucket of four-byte entries a vector at a time, so that its length costs no mispredicted branch. */
#ifndef FPDB_BUCKETS_H
#define FPDB_BUCKETS_H

#include "hamming.h"

static int can_sift;

/* For each set of eight lanes, their numbers side by side, a byte each. */
static uint64_t packed_lanes[256];

/* A kernel calls this when it loads, after `detect_cpu`. */
static inline void prepare_sifting(void) {
    for (int set = 0; set < 256; set++) {
        uint64_t packed = 0;
        for (int lane = 7; lane >= 0; lane--)
            if (set >> lane & 1) packed = packed << 8 | lane;
        packed_lanes[set] = packed;
    }
    can_sift = has_vectors;
}

/* `sift` writes (tag, posting) for each entry whose suffix differs in at most `radius` bits, none of them fixed,
   and returns how many. It reads and writes whole groups of up to eight, for which blocks and `out` have slack. */
#if defined(ON_X86_64)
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
        __m256i postings = _mm256_xor_si256(group, _mm256_sll_epi32(suffixes, shift));
        __m256i wrong = _mm256_xor_si256(suffixes, _mm256_set1_epi32(suffix));
        __m256i flips = _mm256_madd_epi16(
            _mm256_maddubs_epi16(byte_counts(wrong), _mm256_set1_epi8(1)), _mm256_set1_epi16(1));
        __m256i wanted = _mm256_andnot_si256(
            _mm256_cmpgt_epi32(flips, _mm256_set1_epi32(radius)),
            _mm256_cmpeq_epi32(_mm256_and_si256(wrong, _mm256_set1_epi32(fixed)), _mm256_setzero_si256()));
        unsigned set = _mm256_movemask_ps(_mm256_castsi256_ps(wanted)) & ((1u << (count < 8 ? count : 8)) - 1);
        __m256i kept = _mm256_permutevar8x32_epi32(
            postings, _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(packed_lanes[set])));
        kept = _mm256_permute4x64_epi64(kept, 0xd8); /* unpacking works within halves */
        _mm256_storeu_si256((__m256i *)next, _mm256_unpacklo_epi32(tags, kept));
        _mm256_storeu_si256((__m256i *)next + 1, _mm256_unpackhi_epi32(tags, kept));
        next += 8 * _mm_popcnt_u32(set);
        entries += 32;
    } while ((count -= 8) > 0);
    return (next - (uint8_t *)out) / 8;
}
#elif defined(ON_ARM64)
static inline size_t sift(
    const uint8_t *entries, int count, int posting_bits, uint32_t suffix, uint32_t fixed, int radius,
    uint32_t tag, void *out
) {
    static const uint32_t lane_bits[4] = {1, 2, 4, 8};
    uint32_t *next = out;
    uint32x4x2_t found;
    found.val[0] = vdupq_n_u32(tag);
    do {
        uint32x4_t group = vreinterpretq_u32_u8(vld1q_u8(entries));
        uint32x4_t suffixes = vshlq_u32(group, vdupq_n_s32(-posting_bits));
        uint32x4_t postings = veorq_u32(group, vshlq_u32(suffixes, vdupq_n_s32(posting_bits)));
        uint32x4_t wrong = veorq_u32(suffixes, vdupq_n_u32(suffix));
        uint32x4_t flips = vpaddlq_u16(vpaddlq_u8(vcntq_u8(vreinterpretq_u8_u32(wrong))));
        uint32x4_t wanted = vbicq_u32(
            vcleq_s32(vreinterpretq_s32_u32(flips), vdupq_n_s32(radius)), vtstq_u32(wrong, vdupq_n_u32(fixed)));
        unsigned set = vaddvq_u32(vandq_u32(wanted, vld1q_u32(lane_bits))) & ((1u << (count < 4 ? count : 4)) - 1);
        /* The table lookup moves bytes, so each lane's number becomes those of its four bytes. */
        uint32x4_t lanes = vmovl_u16(vget_low_u16(vmovl_u8(vld1_u8((const uint8_t *)&packed_lanes[set]))));
        uint32x4_t bytes = vmlaq_u32(vdupq_n_u32(0x03020100), lanes, vdupq_n_u32(0x04040404));
        found.val[1] = vreinterpretq_u32_u8(vqtbl1q_u8(vreinterpretq_u8_u32(postings), vreinterpretq_u8_u32(bytes)));
        vst2q_u32(next, found);
        next += 2 * count_ones(set);
        entries += 16;
    } while ((count -= 4) > 0);
    return (next - (uint32_t *)out) / 2;
}
#else
#define sift(...) 0
#endif

#endif
