"""Lays a query picture over stored thumbnails, and correlates their edges."""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from solving cimport solve

cdef enum:
    SIDE = 32
    CELLS = SIDE * SIDE
    TERMS = 6  # brightness, contrast, and a shift and a stretch along each axis
    STEPS = 6


cdef struct Sums:
    # The query's summed-area table, (side + 1) x (side + 1).
    const double *table
    int side


cdef struct Overlay:
    # The query's mean brightness in each cell of the thumbnail, and the cells that it covers.
    float cells[CELLS]
    int first[2]
    int stop[2]


cdef void lay_over(Sums sums, const double *window, Overlay *overlay) noexcept nogil:
    cdef double edges[2][SIDE + 1]
    cdef double parts[2][SIDE + 1]
    cdef int pixels[2][SIDE + 1]
    cdef double corners[SIDE + 1][SIDE + 1]
    cdef double per_width[SIDE]
    cdef double step, upper, lower, per_height
    cdef const double *at
    cdef int axis, i, y, x, stride = sums.side + 1
    for axis in range(2):
        step = (window[axis + 2] - window[axis]) / SIDE * sums.side
        overlay.first[axis], overlay.stop[axis] = SIDE, 0
        for i in range(SIDE + 1):
            edges[axis][i] = min(max(window[axis] * sums.side + i * step, 0), sums.side)
            pixels[axis][i] = min(<int>edges[axis][i], sums.side - 1)
            parts[axis][i] = edges[axis][i] - pixels[axis][i]
            if i and edges[axis][i] - edges[axis][i - 1] > 0.8 * step:
                overlay.first[axis], overlay.stop[axis] = min(overlay.first[axis], i - 1), i
    for y in range(SIDE + 1):
        for x in range(SIDE + 1):
            at = sums.table + pixels[1][y] * stride + pixels[0][x]
            upper = at[0] + parts[0][x] * (at[1] - at[0])
            lower = at[stride] + parts[0][x] * (at[stride + 1] - at[stride])
            corners[y][x] = upper + parts[1][y] * (lower - upper)
    for x in range(SIDE):
        per_width[x] = 1 / max(edges[0][x + 1] - edges[0][x], 1e-3)
    for y in range(SIDE):
        per_height = 1 / max(edges[1][y + 1] - edges[1][y], 1e-3)
        for x in range(SIDE):
            overlay.cells[y * SIDE + x] = per_width[x] * per_height * (
                corners[y + 1][x + 1] - corners[y + 1][x] - corners[y][x + 1] + corners[y][x]
            )


cdef void move(const Overlay *overlay, const float *thumbnail, double *window) noexcept nogil:
    """One step of Lucas and Kanade's method: move the window's sides so that the query fits better."""
    cdef double system[TERMS][TERMS + 1]
    cdef double terms[TERMS + 1]
    cdef double fit[TERMS]
    cdef double shift, stretch, size
    cdef int y, x, at, i, j, axis
    memset(system, 0, sizeof(system))
    for y in range(overlay.first[1] + 1, overlay.stop[1] - 1):
        for x in range(overlay.first[0] + 1 + y % 2, overlay.stop[0] - 1, 2):
            at = y * SIDE + x
            terms[0] = 1
            terms[1] = thumbnail[at]
            terms[2] = 0.5 * (thumbnail[at + 1] - thumbnail[at - 1])
            terms[3] = 0.5 * (thumbnail[at + SIDE] - thumbnail[at - SIDE])
            terms[4] = terms[2] * ((x + 0.5) * (2.0 / SIDE) - 1)
            terms[5] = terms[3] * ((y + 0.5) * (2.0 / SIDE) - 1)
            terms[6] = overlay.cells[at]
            for i in range(TERMS):
                for j in range(i, TERMS + 1):
                    system[i][j] += terms[i] * terms[j]
    for i in range(TERMS):
        system[i][i] = system[i][i] * 1.0001 + 1  # a ridge, which keeps every pivot positive
    solve(<double*>system, TERMS, fit)
    if fit[1] > 0.05:
        for axis in range(2):
            shift = min(max(fit[2 + axis] / fit[1], -1.5), 1.5)
            stretch = min(max(fit[4 + axis] / fit[1], -1.5), 1.5)
            size = (window[axis + 2] - window[axis]) / SIDE
            window[axis] -= (shift - stretch) * size
            window[axis + 2] -= (shift + stretch) * size


def overlays(const float[:, ::1] picture, const float[:, :, ::1] thumbnails, const double[:, ::1] windows):
    """For each thumbnail, the window given and the one nearby that fits it best, and what they show.

    A window is (left, top, right, bottom), as shares of the square picture's side.
    """
    cdef Py_ssize_t count = thumbnails.shape[0], number
    cdef int side = picture.shape[0], y, x, i, _step
    if not (0 < picture.shape[0] == picture.shape[1] <= 1024 and windows.shape[0] == count):
        raise ValueError("expected a square picture, and a window for each thumbnail")
    if not (thumbnails.shape[1] == thumbnails.shape[2] == SIDE and windows.shape[1] == 4):
        raise ValueError("the thumbnails or the windows are of the wrong size")
    if not (np.isfinite(windows).all() and np.isfinite(picture).all() and np.isfinite(thumbnails).all()):
        raise ValueError("expected finite numbers")
    result = np.repeat(windows, 2, axis=0), np.empty((2 * count, SIDE, SIDE), np.float32)
    cdef double[:, ::1] fitted = result[0]
    cdef float[:, :, ::1] shown = result[1]
    cdef double[:, ::1] table = np.zeros((side + 1, side + 1))
    cdef Sums sums = Sums(&table[0, 0], side)
    cdef Overlay overlay
    cdef double line, moved
    cdef double before[4]
    cdef double *window
    with nogil:
        for y in range(side):
            line = 0
            for x in range(side):
                line += picture[y, x]
                table[y + 1, x + 1] = table[y, x + 1] + line
        for number in range(count):
            window = &fitted[2 * number + 1, 0]
            lay_over(sums, window, &overlay)
            memcpy(&shown[2 * number, 0, 0], overlay.cells, sizeof(overlay.cells))
            for _step in range(STEPS):
                memcpy(before, window, sizeof(before))
                move(&overlay, &thumbnails[number, 0, 0], window)
                lay_over(sums, window, &overlay)
                moved = 0
                for i in range(4):
                    moved = max(moved, fabs(window[i] - before[i]))
                if moved < 0.05 / SIDE:
                    break
            memcpy(&shown[2 * number + 1, 0, 0], overlay.cells, sizeof(overlay.cells))
    return result


cdef struct Moments:
    # Of the differences along the two diagonals, in two pictures.
    double count
    double products
    double squares[2]
    double sums[2][2]


cdef void add_row(
    Moments *moments, const float *first, const float *second, const float *cells
) noexcept nogil:
    cdef double ours, theirs
    cdef int x, diagonal, upper, lower
    for x in range(SIDE - 1):
        if cells[x] and cells[SIDE + x + 1]:
            moments.count += 1
            for diagonal in range(2):
                upper, lower = x + diagonal, SIDE + x + 1 - diagonal
                ours, theirs = first[lower] - first[upper], second[lower] - second[upper]
                moments.products += ours * theirs
                moments.squares[0] += ours * ours
                moments.squares[1] += theirs * theirs
                moments.sums[0][diagonal] += ours
                moments.sums[1][diagonal] += theirs


cdef double correlation(const Moments *whole, const Moments *before, const Moments *after) noexcept nogil:
    """Of the whole, less what was added between `before` and `after`."""
    cdef double count = max(whole.count - after.count + before.count, 1)
    cdef double shared = whole.products - after.products + before.products
    cdef double spreads[2]
    cdef double sums[2]
    cdef int i, diagonal
    for i in range(2):
        spreads[i] = whole.squares[i] - after.squares[i] + before.squares[i]
    for diagonal in range(2):
        for i in range(2):
            sums[i] = whole.sums[i][diagonal] - after.sums[i][diagonal] + before.sums[i][diagonal]
            spreads[i] -= sums[i] * sums[i] / count
        shared -= sums[0] * sums[1] / count
    # Edges no stronger than rounding are no evidence.
    return shared / sqrt(max(spreads[0], 0.1 * count) * max(spreads[1], 0.1 * count))


def edge_correlations(
    const float[:, :, ::1] first, const float[:, :, ::1] second, const float[:, :, ::1] cells, strips
):
    """For each pair of pictures and each strip (top, stop), the correlation of their edges outside it.

    Only cells that are not 0 count, and an even slope is no edge.
    """
    cdef const int[:, ::1] rows = np.array(strips, np.intc).reshape(-1, 2).clip(0, SIDE)
    if not np.shape(first) == np.shape(second) == np.shape(cells) == (first.shape[0], SIDE, SIDE):
        raise ValueError("the pictures are of the wrong size")
    result = np.empty((first.shape[0], rows.shape[0]))
    cdef double[:, ::1] out = result
    cdef Moments above[SIDE]
    cdef Py_ssize_t pair, strip
    cdef int y, top, stop
    with nogil:
        memset(above, 0, sizeof(Moments))
        for pair in range(first.shape[0]):
            for y in range(SIDE - 1):
                above[y + 1] = above[y]
                add_row(&above[y + 1], &first[pair, y, 0], &second[pair, y, 0], &cells[pair, y, 0])
            for strip in range(rows.shape[0]):
                top, stop = max(rows[strip, 0] - 1, 0), min(rows[strip, 1], SIDE - 1)
                out[pair, strip] = correlation(&above[SIDE - 1], &above[top], &above[stop])
    return result
