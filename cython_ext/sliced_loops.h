/* The loops of sliced.h, which includes this file once for each instruction set. */

enum { NAMED(vector_bits) = 8 * sizeof(Vector) };

/* Two planes of equal weight, kept as one of them and their XOR. Adding in this form takes 4.5 operations a
 * plane, where full adders take 5 (Demenkov, Kojevnikov, Kulikov and Yaroslavtsev 2010). */
#define Twin NAMED(Twin)
typedef struct {
    Vector one, differ;
} Twin;

FEATURES ALWAYS_INLINE Twin NAMED(load_twin)(const uint8_t *tile, const uint32_t *offsets) {
    Vector one = LOAD(tile + offsets[0]);
    Twin twin = {one, XOR(one, LOAD(tile + offsets[1]))};
    return twin;
}

/* Add four planes to a digit. The result is its two carries. */
FEATURES ALWAYS_INLINE Twin NAMED(add_twins)(Vector *digit, Twin a, Twin b) {
    Vector half = XOR(*digit, a.differ);
    Vector first = OR(a.differ, XOR(a.one, *digit)), second = WITHOUT(XOR(b.one, half), b.differ);
    Twin carries = {XOR(first, half), XOR(first, second)};
    *digit = XOR(half, b.differ);
    return carries;
}

/* Add eight planes to the two lowest digits. */
FEATURES ALWAYS_INLINE Twin NAMED(add_eight)(Vector *sum, const uint8_t *tile, const uint32_t *at) {
    Twin a = NAMED(add_twins)(sum, NAMED(load_twin)(tile, at), NAMED(load_twin)(tile, at + 2));
    Twin b = NAMED(add_twins)(sum, NAMED(load_twin)(tile, at + 4), NAMED(load_twin)(tile, at + 6));
    return NAMED(add_twins)(sum + 1, a, b);
}

/* Add two planes to a digit, and carry on through the higher ones. */
FEATURES ALWAYS_INLINE void NAMED(carry)(Vector *sum, int digit, int digits, Twin twin) {
    Vector either = OR(twin.differ, XOR(twin.one, sum[digit]));
    sum[digit] = XOR(sum[digit], twin.differ);
    Vector carry = XOR(either, sum[digit]);
    UNROLLED while (++digit < digits) {
        sum[digit] = XOR(sum[digit], carry);
        carry = WITHOUT(carry, sum[digit]);
    }
}

FEATURES ALWAYS_INLINE void NAMED(add_planes)(
    Vector *sum, int digits, const uint8_t *tile, const uint32_t *at, uint32_t count
) {
    for (; count >= 16; count -= 16, at += 16) {
        Twin a = NAMED(add_eight)(sum, tile, at), b = NAMED(add_eight)(sum, tile, at + 8);
        NAMED(carry)(sum, 3, digits, NAMED(add_twins)(sum + 2, a, b));
    }
    if (count) NAMED(carry)(sum, 2, digits, NAMED(add_eight)(sum, tile, at));
}

FEATURES ALWAYS_INLINE SlicedQuery *NAMED(next_hits_with)(
    const uint8_t *tile, const uint8_t *totals, size_t stride, SlicedQuery *query, const SlicedQuery *end,
    SlicedHits *hits, const int digits
) {
    for (; query < end; query++) {
        int found = 0;
        for (size_t part = 0; part < PLANE; part += sizeof(Vector)) {
            Vector total[MAX_DIGITS];
            EACH_DIGIT(0) total[digit] = LOAD(totals + digit * stride + part);
            NAMED(add_planes)(total + 1, digits - 1, tile + part, query->offsets, query->count);
            Vector overflow = AND(total[0], SPLAT(query->addend[0]));
            EACH_DIGIT(1) {
                Vector addend = SPLAT(query->addend[digit]);
                overflow = OR(AND(total[digit], addend), AND(overflow, OR(total[digit], addend)));
            }
            Vector rows = XOR(overflow, SPLAT(query->inverted));
            STORE(hits->rows + part / 8, rows);
            if (IS_ZERO(rows)) continue;
            found = 1;
            EACH_DIGIT(0) STORE(hits->totals[digit] + part / 8, total[digit]);
        }
        if (found) break;
    }
    return query;
}

FEATURES static SlicedQuery *NAMED(next_hits)(
    const uint8_t *tile, const uint8_t *totals, size_t stride, int bits, SlicedQuery *query,
    const SlicedQuery *end, SlicedHits *hits
) {
    WITH_DIGITS(digits_for(bits), query = NAMED(next_hits_with)(tile, totals, stride, query, end, hits, digits));
    return query;
}

FEATURES ALWAYS_INLINE void NAMED(add_runs)(
    const uint8_t *tiles, size_t stride, const uint32_t *at, const uint32_t count, int cached, uint8_t *totals,
    const int digits
) {
    for (size_t part = 0; part < stride; part += sizeof(Vector)) {
        Vector total[MAX_DIGITS];
        if (!cached && part % PLANE == 0) {
            UNROLLED for (uint32_t i = 0; i < count; i++) prefetch(tiles + part + at[i] + 4 * PLANE);
        }
        EACH_DIGIT(1) total[digit] = LOAD(totals + digit * stride + part);
        NAMED(add_planes)(total + 1, digits - 1, tiles + part, at, count);
        EACH_DIGIT(1) STORE(totals + digit * stride + part, total[digit]);
    }
}

FEATURES static void NAMED(add_up)(
    const uint8_t *tiles, size_t stride, int bits, const SlicedQuery *query, int cached, uint8_t *totals
) {
    const uint32_t *at = query->offsets, *end = at + query->count;
    for (; end - at >= 16; at += 16)
        WITH_DIGITS(digits_for(bits), NAMED(add_runs)(tiles, stride, at, 16, cached, totals, digits));
    if (at < end) WITH_DIGITS(digits_for(bits), NAMED(add_runs)(tiles, stride, at, 8, cached, totals, digits));
}

/* Three of the six rounds that transpose a matrix of 64 x 64 bits in each lane, on eight of its rows. */
FEATURES ALWAYS_INLINE void NAMED(swap_blocks)(uint64_t *words, const int step) {
    Vector rows[8];
    UNROLLED for (int i = 0; i < 8; i++) rows[i] = LOAD(words + i * step * PLANE_WORDS);
    UNROLLED for (int gap = 4; gap; gap /= 2) {
        const int shift = gap * step;
        const Vector low = SPLAT(~0ULL / ((1ULL << shift) + 1));
        UNROLLED for (int i = 0; i < 8; i++) {
            if (i & gap) continue;
            Vector swapped = AND(XOR(RIGHT(rows[i], shift), rows[i + gap]), low);
            rows[i] = XOR(rows[i], LEFT(swapped, shift));
            rows[i + gap] = XOR(rows[i + gap], swapped);
        }
    }
    UNROLLED for (int i = 0; i < 8; i++) STORE(words + i * step * PLANE_WORDS, rows[i]);
}

FEATURES static void NAMED(slice_tile)(
    uint8_t *tile, size_t stride, const uint8_t *rows, size_t width, const uint8_t *centre, int bits
) {
    uint64_t words[64][PLANE_WORDS];
    uint32_t offsets[64];
    uint8_t *zeros = (uint8_t *)totals_of(tile, stride, bits);
    const int digits = digits_for(bits);
    /* The ones are added to the complement of bits + 1, so the complement of the sum is zeros(x) + 1. */
    Vector sums[PLANE / sizeof(Vector)][MAX_DIGITS];
    for (size_t part = 0; part < PLANE / sizeof(Vector); part++)
        for (int digit = 0; digit < MAX_DIGITS; digit++) sums[part][digit] = SPLAT((uint64_t)((bits + 1) >> digit & 1) - 1);
    for (int bit = 0; bit < 64; bit++) offsets[bit] = bit * PLANE;
    for (int first = 0; first < bits; first += 64) {
        const uint64_t middle = load64(centre + first / 8), counted = swap_bytes(leading_ones(bits - first));
        for (int lane = 0; lane < PLANE_WORDS; lane++)
            for (int row = 0; row < 64; row++)
                words[row][lane] = (load64(rows + (64 * lane + row) * width + first / 8) ^ middle) & counted;
        for (size_t part = 0; part < PLANE; part += sizeof(Vector)) {
            for (int i = 0; i < 8; i++) NAMED(swap_blocks)(words[i] + part / 8, 8);
            for (int i = 0; i < 64; i += 8) NAMED(swap_blocks)(words[i] + part / 8, 1);
            NAMED(add_planes)(sums[part / sizeof(Vector)], MAX_DIGITS, (uint8_t *)words + part, offsets, 64);
        }
        /* A byte holds its first bit highest. */
        for (int bit = 0; bit < 64 && first + bit < bits; bit++)
            memcpy(tile + (first + bit) * stride, words[bit ^ 7], PLANE);
    }
    memset(tile + bits * stride, 0, PLANE);
    for (size_t part = 0; part < PLANE; part += sizeof(Vector))
        for (int digit = 0; digit < digits; digit++)
            STORE(zeros + digit * stride + part, XOR(sums[part / sizeof(Vector)][digit], SPLAT(~0ULL)));
}

#undef Twin
#undef NAMED
#undef FEATURES
#undef Vector
#undef LOAD
#undef STORE
#undef SPLAT
#undef AND
#undef OR
#undef XOR
#undef WITHOUT
#undef LEFT
#undef RIGHT
#undef IS_ZERO
