"""Finds the window of a query picture that a stored thumbnail shows."""

import numpy as np

from libc.math cimport fabs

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


cdef void solve(double[TERMS][TERMS + 1] system, double *solution) noexcept nogil:
    """Gaussian elimination, given the upper triangle. A ridge keeps every pivot positive."""
    cdef int i, j, k
    cdef double factor
    for i in range(TERMS):
        system[i][i] = system[i][i] * 1.0001 + 1
    for i in range(TERMS):
        for j in range(i + 1, TERMS):
            factor = system[i][j] / system[i][i]
            for k in range(j, TERMS + 1):
                system[j][k] -= factor * system[i][k]
    for i in range(TERMS - 1, -1, -1):
        solution[i] = system[i][TERMS]
        for j in range(i + 1, TERMS):
            solution[i] -= system[i][j] * solution[j]
        solution[i] /= system[i][i]


cdef void align(Sums sums, const float *thumbnail, double *window) noexcept nogil:
    """Move the window's edges until the query fits the thumbnail (Lucas and Kanade's method)."""
    cdef double system[TERMS][TERMS + 1]
    cdef double terms[TERMS + 1]
    cdef double fit[TERMS]
    cdef double shift, stretch, size, moved
    cdef int _step, y, x, at, i, j, axis
    cdef Overlay overlay
    for _step in range(STEPS):
        lay_over(sums, window, &overlay)
        for i in range(TERMS):
            for j in range(TERMS + 1):
                system[i][j] = 0
        for y in range(overlay.first[1] + 1, overlay.stop[1] - 1):
            for x in range(overlay.first[0] + 1, overlay.stop[0] - 1):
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
        solve(system, fit)
        if not fit[1] > 0.05:
            return
        moved = 0
        for axis in range(2):
            shift = min(max(fit[2 + axis] / fit[1], -1.5), 1.5)
            stretch = min(max(fit[4 + axis] / fit[1], -1.5), 1.5)
            size = (window[axis + 2] - window[axis]) / SIDE
            window[axis] -= (shift - stretch) * size
            window[axis + 2] -= (shift + stretch) * size
            moved = max(moved, fabs(shift) + fabs(stretch))
        if moved < 0.05:
            return


def aligned(const float[:, ::1] picture, const float[:, :, ::1] thumbnails, const double[:, ::1] windows):
    """For each thumbnail, the window of the square picture that fits it best, starting from the one given.

    A window is (left, top, right, bottom), as shares of the picture's side.
    """
    cdef Py_ssize_t count = thumbnails.shape[0], number
    cdef int side = picture.shape[0], y, x
    if not (0 < picture.shape[0] == picture.shape[1] <= 1024 and windows.shape[0] == count):
        raise ValueError("expected a square picture, and a window for each thumbnail")
    if not (thumbnails.shape[1] == thumbnails.shape[2] == SIDE and windows.shape[1] == 4):
        raise ValueError("the thumbnails or the windows are of the wrong size")
    result = np.array(windows)
    if not (np.isfinite(result).all() and np.isfinite(picture).all() and np.isfinite(thumbnails).all()):
        raise ValueError("expected finite numbers")
    cdef double[:, ::1] out = result
    cdef double[:, ::1] table = np.zeros((side + 1, side + 1))
    cdef double line
    with nogil:
        for y in range(side):
            line = 0
            for x in range(side):
                line += picture[y, x]
                table[y + 1, x + 1] = table[y, x + 1] + line
        for number in range(count):
            align(Sums(&table[0, 0], side), &thumbnails[number, 0, 0], &out[number, 0])
    return result
