/* Compares the sliced scan of cython_ext/sliced.h with counting bit by bit. neon.py builds and runs it. */
#include <stdio.h>

#include "sliced.h"

enum { TILES = 3, STRIDE = TILES * PLANE, ROWS = TILES * TILE, QUERIES = 6 };

static int bit_of(const uint8_t *row, int bit) { return row[bit / 8] >> (7 - bit % 8) & 1; }

/* Every limit must find just the rows within it, in both orders of adding. Returns the number of mistakes. */
static long check(int bits) {
    size_t width = (bits + 7) / 8;
    int digits = digits_for(bits);
    uint8_t *rows = calloc(ROWS * width + 8, 1), *centre = calloc(width + 8, 1);
    uint8_t *tiles = malloc(planes_for(bits) * STRIDE), *totals = malloc(digits * STRIDE);
    uint32_t *offsets = malloc(offsets_for(bits) * sizeof *offsets);
    long mistakes = 0;
    for (size_t i = 2 * width; i < ROWS * width; i++) rows[i] = i / width % 3 ? rand() : rand() & rand();
    memset(rows + width, 255, width);
    find_centre(centre, rows, width, 63, bits);
    for (int tile = 0; tile < TILES; tile++)
        slice_tile(tiles + tile * PLANE, STRIDE, rows + tile * TILE * width, width, centre, bits);
    for (const uint8_t *query = rows; query < rows + QUERIES * width; query += width) {
        int distances[ROWS] = {0}, limits[] = {-1, 0, bits * 2 / 5, bits / 2, bits};
        for (int row = 0; row < ROWS; row++)
            for (int bit = 0; bit < bits; bit++) distances[row] += bit_of(query, bit) != bit_of(rows + row * width, bit);
        for (int round = 0; round < 10; round++) {
            SlicedQuery sliced;
            SlicedHits hits;
            const uint8_t *start = totals_of(tiles, STRIDE, bits);
            slice_query(&sliced, query, centre, bits, STRIDE, offsets);
            set_limit(&sliced, digits, limits[round / 2]);
            if (round % 2) {
                add_up(tiles, STRIDE, bits, &sliced, 0, totals);
                start = totals, sliced.count = 0;
            }
            for (int tile = 0; tile < TILES; tile++) {
                uint32_t found[TILE];
                next_hits(tiles + tile * PLANE, start + tile * PLANE, STRIDE, bits, &sliced, &sliced + 1, &hits);
                int count = list_hits(&sliced, &hits, digits, found), next = 0;
                for (int row = 0; row < TILE; row++) {
                    int distance = distances[tile * TILE + row];
                    if (distance <= limits[round / 2])
                        mistakes += next >= count || found[next++] != (uint32_t)(distance * TILE + row);
                }
                mistakes += next != count;
            }
        }
    }
    free(rows), free(centre), free(tiles), free(totals), free(offsets);
    return mistakes;
}

int main(void) {
    int lengths[] = {8, 13, 64, 84, 85, 170, 171, 256, 340, 341, 384, 682, 683, 2730, 2731, 10923};
    long mistakes = 0;
    for (size_t i = 0; i < sizeof lengths / sizeof *lengths; i++) mistakes += check(lengths[i]);
    printf("%d rows at once: %ld mistakes\n", rows_at_once(), mistakes);
    return mistakes != 0;
}
