/* Hamming distances over the first bits of byte strings, which hold their first bit highest.
 * Every function may read up to the next multiple of eight bytes. */
#ifndef FPDB_HAMMING_H
#define FPDB_HAMMING_H

#include "cpu.h"

/* The bits of the last word that count. */
ALWAYS_INLINE uint64_t last_word_mask(size_t bits) {
    return swap_bytes(~0ULL << ((0 - bits) & 63));
}

ALWAYS_INLINE uint32_t word_distance(const uint8_t *a, const uint8_t *b, size_t bits) {
    uint32_t distance = 0;
    size_t last = (bits - 1) / 64 * 8;
    for (size_t i = 0; i < last; i += 8) distance += count_ones(load64(a + i) ^ load64(b + i));
    return distance + count_ones((load64(a + last) ^ load64(b + last)) & last_word_mask(bits));
}

/* The usual lengths get loops of their own, which the compiler unrolls. */
ALWAYS_INLINE void word_distances(
    const uint8_t *__restrict rows, size_t stride, size_t count, const uint8_t *__restrict query, size_t bits,
    int16_t *__restrict out
) {
#define EACH_ROW(BITS) for (size_t i = 0; i < count; i++) out[i] = word_distance(rows + i * stride, query, BITS)
    if (bits == 64) EACH_ROW(64);
    else if (bits == 128) EACH_ROW(128);
    else if (bits == 256) EACH_ROW(256);
    else if (bits == 384) EACH_ROW(384);
    else if (bits == 512) EACH_ROW(512);
    else EACH_ROW(bits);
#undef EACH_ROW
}

#if defined(ON_X86_64)
AVX2 ALWAYS_INLINE __m256i load256(const uint8_t *address) {
    return _mm256_loadu_si256((const __m256i *)address);
}

/* The ones in each byte, counted by looking up each half of it. */
AVX2 ALWAYS_INLINE __m256i byte_counts(__m256i bits) {
    const __m256i ones = _mm256_broadcastsi128_si256(_mm_setr_epi8(0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4));
    const __m256i half = _mm256_set1_epi8(15);
    __m256i low = _mm256_shuffle_epi8(ones, _mm256_and_si256(bits, half));
    __m256i high = _mm256_shuffle_epi8(ones, _mm256_and_si256(_mm256_srli_epi16(bits, 4), half));
    return _mm256_add_epi8(low, high);
}

/* The differing bits of 32 bytes, counted in four lanes. */
AVX2 ALWAYS_INLINE __m256i lane_distances(const uint8_t *a, __m256i b) {
    return _mm256_sad_epu8(byte_counts(_mm256_xor_si256(load256(a), b)), _mm256_setzero_si256());
}

AVX2 ALWAYS_INLINE uint64_t lane_sum(__m256i lanes) {
    __m128i halves = _mm_add_epi64(_mm256_castsi256_si128(lanes), _mm256_extracti128_si256(lanes, 1));
    return _mm_cvtsi128_si64(_mm_add_epi64(halves, _mm_unpackhi_epi64(halves, halves)));
}

AVX2 static uint32_t distance_avx2(const uint8_t *a, const uint8_t *b, size_t bits) {
    __m256i lanes = _mm256_setzero_si256();
    for (; bits >= 256; a += 32, b += 32, bits -= 256)
        lanes = _mm256_add_epi64(lanes, lane_distances(a, load256(b)));
    return lane_sum(lanes) + (bits ? word_distance(a, b, bits) : 0);
}

AVX2 static uint32_t masked_distance_avx2(const uint8_t *a, const uint8_t *b, const uint8_t *mask, size_t size) {
    __m256i counts = _mm256_setzero_si256();
    for (size_t i = 0; i < size; i += 32) {
        __m256i differing = _mm256_xor_si256(load256(a + i), load256(b + i));
        counts = _mm256_add_epi8(counts, byte_counts(_mm256_and_si256(differing, load256(mask + i))));
    }
    return lane_sum(_mm256_sad_epu8(counts, _mm256_setzero_si256()));
}

/* Four rows of 256 bits at a time, each counted in its own 16 bits of the lanes. */
AVX2 static void distances_avx2(const uint8_t *rows, size_t stride, size_t count, const uint8_t *query, int16_t *out) {
    const __m256i wanted = load256(query);
    for (; count >= 4; count -= 4, rows += 4 * stride, out += 4) {
        __m256i lanes = lane_distances(rows, wanted);
        prefetch(rows + 2048);
        prefetch(rows + 2112);
        lanes = _mm256_or_si256(lanes, _mm256_slli_epi64(lane_distances(rows + stride, wanted), 16));
        lanes = _mm256_or_si256(lanes, _mm256_slli_epi64(lane_distances(rows + 2 * stride, wanted), 32));
        lanes = _mm256_or_si256(lanes, _mm256_slli_epi64(lane_distances(rows + 3 * stride, wanted), 48));
        uint64_t four = lane_sum(lanes);
        memcpy(out, &four, sizeof four);
    }
    word_distances(rows, stride, count, query, 256, out);
}

POPCNT static uint32_t distance_popcnt(const uint8_t *a, const uint8_t *b, size_t bits) {
    return word_distance(a, b, bits);
}

POPCNT static void distances_popcnt(
    const uint8_t *rows, size_t stride, size_t count, const uint8_t *query, size_t bits, int16_t *out
) {
    word_distances(rows, stride, count, query, bits, out);
}
#elif defined(ON_ARM64)
/* ARM counts ones only in vectors, so a word at a time would spend most of its time moving them in and out. */
ALWAYS_INLINE uint8x16_t byte_distances(const uint8_t *a, const uint8_t *b) {
    return vcntq_u8(veorq_u8(vld1q_u8(a), vld1q_u8(b)));
}

/* Each of the eight lanes counts an eighth of the bits, so none overflows. */
static inline uint32_t distance_neon(const uint8_t *a, const uint8_t *b, size_t bits) {
    uint16x8_t lanes = vdupq_n_u16(0);
    for (; bits >= 128; a += 16, b += 16, bits -= 128) lanes = vpadalq_u8(lanes, byte_distances(a, b));
    return vaddlvq_u16(lanes) + (bits ? word_distance(a, b, bits) : 0);
}

static inline uint32_t masked_distance_neon(const uint8_t *a, const uint8_t *b, const uint8_t *mask, size_t size) {
    uint16x8_t lanes = vdupq_n_u16(0);
    for (size_t i = 0; i < size; i += 16) {
        uint8x16_t differing = veorq_u8(vld1q_u8(a + i), vld1q_u8(b + i));
        lanes = vpadalq_u8(lanes, vcntq_u8(vandq_u8(differing, vld1q_u8(mask + i))));
    }
    return vaddlvq_u16(lanes);
}

static inline void distances_neon(
    const uint8_t *__restrict rows, size_t stride, size_t count, const uint8_t *__restrict query, size_t bits,
    int16_t *__restrict out
) {
    if (bits == 256)
        for (size_t i = 0; i < count; i++, rows += stride)
            out[i] = vaddlvq_u8(vaddq_u8(byte_distances(rows, query), byte_distances(rows + 16, query + 16)));
    else
        for (size_t i = 0; i < count; i++, rows += stride) out[i] = distance_neon(rows, query, bits);
}
#endif

static inline uint32_t distance(const uint8_t *a, const uint8_t *b, size_t bits) {
#if defined(ON_X86_64)
    if (has_vectors && bits >= 512) return distance_avx2(a, b, bits);
    if (has_popcnt) return distance_popcnt(a, b, bits);
#elif defined(ON_ARM64)
    if (has_vectors && bits >= 128) return distance_neon(a, b, bits);
#endif
    return word_distance(a, b, bits);
}

/* The differing bits that `mask` has too. `size` is in bytes: a multiple of 32, and under 1,024. */
static inline uint32_t masked_distance(const uint8_t *a, const uint8_t *b, const uint8_t *mask, size_t size) {
#if defined(ON_X86_64)
    if (has_vectors) return masked_distance_avx2(a, b, mask, size);
#elif defined(ON_ARM64)
    if (has_vectors) return masked_distance_neon(a, b, mask, size);
#endif
    uint32_t distance = 0;
    for (size_t i = 0; i < size; i += 8) distance += popcount((load64(a + i) ^ load64(b + i)) & load64(mask + i));
    return distance;
}

/* The distance of each of `count` rows, which lie `stride` bytes apart. */
static inline void distances(
    const uint8_t *rows, size_t stride, size_t count, const uint8_t *query, size_t bits, int16_t *out
) {
#if defined(ON_X86_64)
    if (has_vectors && bits == 256) distances_avx2(rows, stride, count, query, out);
    else if (has_popcnt) distances_popcnt(rows, stride, count, query, bits, out);
    else
#elif defined(ON_ARM64)
    if (has_vectors && bits >= 128) distances_neon(rows, stride, count, query, bits, out);
    else
#endif
        word_distances(rows, stride, count, query, bits, out);
}

ALWAYS_INLINE int16_t least(const int16_t *values, size_t count) {
    int16_t lowest = INT16_MAX;
    for (size_t i = 0; i < count; i++) lowest = values[i] < lowest ? values[i] : lowest;
    return lowest;
}

/* The first index from `start` on whose value is at most `limit`, or `stop`. */
static inline size_t first_within(const int16_t *values, size_t start, size_t stop, int limit) {
    if (start < stop && values[start] <= limit) return start;
    while (start + 64 <= stop && least(values + start, 64) > limit) start += 64;
    while (start < stop && values[start] > limit) start++;
    return start;
}

#endif
