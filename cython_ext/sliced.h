/* Hamming distances of 512 rows at once, from a bit-sliced tile.
 *
 * A tile has one plane of 64 bytes for each bit of the fingerprints, which holds that bit of every row. Rows
 * and queries are first XORed with a common centre, which changes no distance and leaves them fewer ones.
 * For a row x and a query q,
 *
 *     distance = ones(q) + bits + 1 - total,  where  total = 2 * ones(q & x) + zeros(x) + 1.
 *
 * The tile also holds each row's zeros(x) + 1 as a sliced number, so a query only has to add up the planes of its
 * ones. A query with more ones than zeros adds up the planes of its zeros instead, which gives the distance of
 * its complement. Either way it reads at most half of the planes.
 *
 * The planes of a tile lie `stride` bytes apart: those of the bits, one of zeros, and then that number's digits.
 */
#ifndef FPDB_SLICED_H
#define FPDB_SLICED_H

#include "cpu.h"

enum { TILE = 512, PLANE = TILE / 8, PLANE_WORDS = TILE / 64, MAX_DIGITS = 17, PLANES_AT_ONCE = 8 };

typedef struct {
    const uint32_t *offsets; /* of the planes to add up, padded with the plane of zeros */
    uint32_t count;
    int32_t base;                /* distance = base - total, or total - base if `inverted` */
    uint64_t inverted;           /* all ones or all zeros */
    uint64_t addend[MAX_DIGITS]; /* a word for each digit of the number that makes a high total overflow */
} SlicedQuery;

/* What one query found in one tile. */
typedef struct {
    uint64_t rows[PLANE_WORDS];
    uint64_t totals[MAX_DIGITS][PLANE_WORDS];
} SlicedHits;

/* Binary digits that hold any total, which is from 1 to 1.5 * bits + 1. Each of these counts has its own loop. */
static inline int digits_for(int bits) {
    int most = bits + bits / 2 + 1;
    return most >> 14 ? MAX_DIGITS : most >> 12 ? 14 : most >> 10 ? 12 : 7 + (most > 127) + (most > 255) + (most > 511);
}

/* With a constant number of digits, the compiler keeps them in registers. */
#define DIGITS_CASE(count, statement) case count: { const int digits = count; statement; } break;
#define WITH_DIGITS(number, statement)                                                                        \
    switch (number) {                                                                                         \
        DIGITS_CASE(7, statement) DIGITS_CASE(8, statement) DIGITS_CASE(9, statement) DIGITS_CASE(10, statement) \
        DIGITS_CASE(12, statement) DIGITS_CASE(14, statement) DIGITS_CASE(MAX_DIGITS, statement)              \
    }
#define EACH_DIGIT(first) UNROLLED for (int digit = first; digit < digits; digit++)

static inline size_t planes_for(int bits) { return bits + 1 + digits_for(bits); }

ALWAYS_INLINE const uint8_t *totals_of(const uint8_t *tile, size_t stride, int bits) {
    return tile + (bits + 1) * stride;
}

/* The most offsets that a query needs. */
static inline size_t offsets_for(int bits) { return bits / 2 + PLANES_AT_ONCE; }

/* The word of a fingerprint that begins at bit `first`, with that bit highest. */
ALWAYS_INLINE uint64_t word_at(const uint8_t *fingerprint, int first) {
    return swap_bytes(load64(fingerprint + first / 8));
}

ALWAYS_INLINE uint64_t leading_ones(int count) { return count >= 64 ? ~0ULL : ~(~0ULL >> count); }

/* Choose the planes that a query adds up. `set_limit` completes it. */
static inline void slice_query(
    SlicedQuery *sliced, const uint8_t *query, const uint8_t *centre, int bits, size_t stride, uint32_t *offsets
) {
    int ones = 0;
    uint32_t count = 0;
    for (int first = 0; first < bits; first += 64)
        ones += popcount((word_at(query, first) ^ word_at(centre, first)) & leading_ones(bits - first));
    sliced->inverted = 2 * ones > bits ? ~0ULL : 0;
    sliced->base = bits + 1 + (sliced->inverted ? -ones : ones);
    for (int first = 0; first < bits; first += 64) {
        uint64_t word = word_at(query, first) ^ word_at(centre, first) ^ sliced->inverted;
        for (word &= leading_ones(bits - first); word; word &= word - 1)
            offsets[count++] = (uint32_t)((first + 63 - lowest_one(word)) * stride);
    }
    while (count % PLANES_AT_ONCE) offsets[count++] = (uint32_t)(bits * stride);
    sliced->offsets = offsets;
    sliced->count = count;
}

/* Let the query find the rows within `limit`, which is from -1 to the number of bits. */
static inline void set_limit(SlicedQuery *query, int digits, int limit) {
    int threshold = query->inverted ? query->base + limit + 1 : query->base - limit;
    int addend = threshold >> digits ? 0 : (1 << digits) - threshold;
    for (int digit = 0; digit < digits; digit++) query->addend[digit] = 0 - (uint64_t)(addend >> digit & 1);
}

/* List each row that was found as distance * TILE + row, in the order of the rows. Returns how many. */
static inline int list_hits(const SlicedQuery *query, const SlicedHits *hits, int all_digits, uint32_t *out) {
    int count = 0;
    unsigned lanes = 0;
    UNROLLED for (int lane = 0; lane < PLANE_WORDS; lane++) lanes |= (hits->rows[lane] != 0) << lane;
    for (; lanes; lanes &= lanes - 1) {
        int lane = lowest_one(lanes);
        for (uint64_t word = hits->rows[lane]; word; word &= word - 1) {
            int place = lowest_one(word), total = 0;
            WITH_DIGITS(all_digits, EACH_DIGIT(0) total |= (hits->totals[digit][lane] >> place & 1) << digit);
            out[count++] = (query->inverted ? total - query->base : query->base - total) * TILE + 64 * lane + place;
        }
    }
    return count;
}

/* sliced_loops.h is compiled once for each instruction set, in terms of these macros. */

#define NAMED(name) name##_portable
#define FEATURES
#define Vector uint64_t
#define LOAD(address) load64(address)
#define STORE(address, value) (*(uint64_t *)(address) = (value))
#define SPLAT(word) (word)
#define AND(a, b) ((a) & (b))
#define OR(a, b) ((a) | (b))
#define XOR(a, b) ((a) ^ (b))
#define WITHOUT(a, b) ((a) & ~(b))
#define LEFT(a, count) ((a) << (count))
#define RIGHT(a, count) ((a) >> (count))
#define IS_ZERO(a) (!(a))
#include "sliced_loops.h"

#if defined(ON_X86_64)
#define NAMED(name) name##_vectors
#define FEATURES AVX2
#define Vector __m256i
#define LOAD(address) _mm256_loadu_si256((const __m256i *)(address))
#define STORE(address, value) _mm256_storeu_si256((__m256i *)(address), value)
#define SPLAT(word) _mm256_set1_epi64x(word)
#define AND _mm256_and_si256
#define OR _mm256_or_si256
#define XOR _mm256_xor_si256
#define WITHOUT(a, b) _mm256_andnot_si256(b, a)
#define LEFT _mm256_slli_epi64
#define RIGHT _mm256_srli_epi64
#define IS_ZERO(a) _mm256_testz_si256(a, a)
#include "sliced_loops.h"
#elif defined(ON_ARM64)
#define NAMED(name) name##_vectors
#define FEATURES
#define Vector uint64x2_t
#define LOAD(address) vld1q_u64((const uint64_t *)(address))
#define STORE(address, value) vst1q_u64((uint64_t *)(address), value)
#define SPLAT vdupq_n_u64
#define AND vandq_u64
#define OR vorrq_u64
#define XOR veorq_u64
#define WITHOUT vbicq_u64
#define LEFT(a, count) vshlq_u64(a, vdupq_n_s64(count))
#define RIGHT(a, count) vshlq_u64(a, vdupq_n_s64(-(count)))
#define IS_ZERO(a) (!vmaxvq_u32(vreinterpretq_u32_u64(a)))
#include "sliced_loops.h"
#else
#define slice_tile_vectors slice_tile_portable
#define next_hits_vectors next_hits_portable
#define add_up_vectors add_up_portable
#define vector_bits_vectors vector_bits_portable
#endif

/* How many rows one instruction works on. */
static inline int rows_at_once(void) { return has_vectors ? vector_bits_vectors : 64; }

/* Fill a tile from 512 rows that lie `width` bytes apart. */
static inline void slice_tile(
    uint8_t *tile, size_t stride, const uint8_t *rows, size_t width, const uint8_t *centre, int bits
) {
    (has_vectors ? slice_tile_vectors : slice_tile_portable)(tile, stride, rows, width, centre, bits);
}

/* For many queries and one tile, which stays in the cache: the first query before `end` that finds any row, or
 * `end`. Each query adds its planes to `totals`, which begin as `totals_of` the tile. */
static inline SlicedQuery *next_hits(
    const uint8_t *tile, const uint8_t *totals, size_t stride, int bits, SlicedQuery *query,
    const SlicedQuery *end, SlicedHits *hits
) {
    return (has_vectors ? next_hits_vectors : next_hits_portable)(tile, totals, stride, bits, query, end, hits);
}

/* For one query and many tiles, whose planes lie side by side in runs of `stride` bytes: the totals of all rows,
 * in runs as long. It reads a few runs at a time from end to end, so memory delivers no plane that is not needed.
 * Prefetching speeds that up by a fifth, but slows it down if the tiles are `cached`. */
static inline void add_up(
    const uint8_t *tiles, size_t stride, int bits, const SlicedQuery *query, int cached, uint8_t *totals
) {
    memcpy(totals, totals_of(tiles, stride, bits), digits_for(bits) * stride);
    (has_vectors ? add_up_vectors : add_up_portable)(tiles, stride, bits, query, cached, totals);
}

/* The centre of some rows: each bit as most of them have it. */
static inline void find_centre(uint8_t *centre, const uint8_t *rows, size_t width, int count, int bits) {
    for (int byte = 0; byte < (bits + 7) / 8; byte++) {
        int ones[8] = {0};
        for (int row = 0; row < count; row++)
            for (int bit = 0; bit < 8; bit++) ones[bit] += rows[row * width + byte] >> bit & 1;
        centre[byte] = 0;
        for (int bit = 0; bit < 8; bit++) centre[byte] |= (2 * ones[bit] > count) << bit;
    }
}

#endif
