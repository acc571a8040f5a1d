"""Shows a picture in the frame of a stored one, under a homography that it can refine, and compares the two.

A homography is a 3 x 3 matrix from shares of the stored picture's width and height to shares of the other's.
"""

import numpy as np

from libc.math cimport NAN, fabs, hypot, isnan
from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memset

from solving cimport solve

cdef enum:
    SIDE = 64
    BLOCK = 8  # pixels each way that share a brightness and a contrast while aligning
    CELL = 4  # pixels each way that are compared as one
    TERMS = 8
    STEPS = 6
    MAX_SIDE = 4096


cdef struct Sums:
    # A summed-area table, (height + 1) x (width + 1).
    const double *table
    int width
    int height


cdef inline double sum_up_to(Sums sums, double x, double y) noexcept nogil:
    cdef int left = min(<int>x, sums.width - 1), top = min(<int>y, sums.height - 1), stride = sums.width + 1
    cdef const double *at = sums.table + top * stride + left
    cdef double upper = at[0] + (x - left) * (at[1] - at[0])
    cdef double lower = at[stride] + (x - left) * (at[stride + 1] - at[stride])
    return upper + (y - top) * (lower - upper)


cdef void warp(Sums sums, const double *h, double least, float *out) noexcept nogil:
    """Each pixel is the mean of an upright box of about its own size, or NaN if it lies outside."""
    cdef double depth = (h[6] + h[7]) / 2 + h[8], x, y, u, v, left, right, top, bottom
    cdef double reach_x = max(hypot(h[0], h[1]) / depth * sums.width / SIDE, least) / 2
    cdef double reach_y = max(hypot(h[3], h[4]) / depth * sums.height / SIDE, least) / 2
    cdef int row, column
    for row in range(SIDE):
        for column in range(SIDE):
            x, y = (column + 0.5) / SIDE, (row + 0.5) / SIDE
            depth = 1 / (h[6] * x + h[7] * y + h[8])
            u = (h[0] * x + h[1] * y + h[2]) * depth * sums.width
            v = (h[3] * x + h[4] * y + h[5]) * depth * sums.height
            out[row * SIDE + column] = NAN
            if depth > 0 and 0 < u < sums.width and 0 < v < sums.height and reach_x > 0 and reach_y > 0:
                left, right = max(u - reach_x, 0.0), min(u + reach_x, <double>sums.width)
                top, bottom = max(v - reach_y, 0.0), min(v + reach_y, <double>sums.height)
                if (right - left) * (bottom - top) > 2 * reach_x * reach_y:
                    out[row * SIDE + column] = (
                        sum_up_to(sums, right, bottom) - sum_up_to(sums, left, bottom)
                        - sum_up_to(sums, right, top) + sum_up_to(sums, left, top)
                    ) / ((right - left) * (bottom - top))


cdef void add_block(
    const float *stored, const float *shown, int left, int top, double[TERMS][TERMS + 1] system
) noexcept nogil:
    """Add the shift that one block asks for. It counts for less the worse the block fits, as under a logo."""
    cdef float values[4]  # the stored pixel, its slopes across and down, and the pixel shown
    cdef float sums[4]
    cdef float products[4][4]
    cdef double count = 0, gain, weight, pull_x, pull_y
    cdef int row, column, at, i, j
    memset(sums, 0, sizeof(sums))
    memset(products, 0, sizeof(products))
    for row in range(max(top, 1), min(top + BLOCK, SIDE - 1)):
        for column in range(max(left, 1), min(left + BLOCK, SIDE - 1)):
            at = row * SIDE + column
            if not isnan(shown[at]):
                values[0], values[3] = stored[at], shown[at]
                values[1] = (stored[at + 1] - stored[at - 1]) / 2
                values[2] = (stored[at + SIDE] - stored[at - SIDE]) / 2
                count += 1
                for i in range(4):
                    sums[i] += values[i]
                    for j in range(4):
                        products[i][j] += values[i] * values[j]
    if count < 2 * BLOCK:
        return
    for i in range(4):
        for j in range(i, 4):
            products[i][j] = (products[i][j] - sums[i] * sums[j] / count) / count
    gain = products[0][3] / (products[0][0] + 1)
    if gain < 0.1:
        return
    weight = count * gain * gain / (products[3][3] - gain * products[0][3] + 0.05 * products[3][3] + 4)
    pull_x, pull_y = products[1][3] / gain - products[0][1], products[2][3] / gain - products[0][2]
    cdef double x = (left + BLOCK / 2.0) / SIDE - 0.5, y = (top + BLOCK / 2.0) / SIDE - 0.5
    cdef double[TERMS] across = [x, y, 1, 0, 0, 0, -x * x, -x * y]
    cdef double[TERMS] down = [0, 0, 0, x, y, 1, -x * y, -y * y]
    for i in range(TERMS):
        system[i][TERMS] -= weight * (across[i] * pull_x + down[i] * pull_y) / SIDE
        for j in range(i, TERMS):
            system[i][j] += weight * (
                across[i] * across[j] * products[1][1] + down[i] * down[j] * products[2][2]
                + (across[i] * down[j] + down[i] * across[j]) * products[1][2]
            )


cdef double improve(const float *stored, const float *shown, double *h) noexcept nogil:
    """One step of Lucas and Kanade's method. Returns about how many pixels it moved the picture."""
    cdef double system[TERMS][TERMS + 1]
    cdef double step[TERMS + 1]
    cdef double centred[3]
    cdef double moved = 0
    cdef int i, j
    memset(system, 0, sizeof(system))
    for i in range(SIDE // BLOCK):
        for j in range(SIDE // BLOCK):
            add_block(stored, shown, j * BLOCK, i * BLOCK, system)
    for i in range(TERMS):
        system[i][i] += 1  # a ridge, which holds still what the picture leaves open
    solve(<double*>system, TERMS, step)
    step[TERMS] = 0
    for i in range(TERMS):
        moved = max(moved, fabs(step[i]) * SIDE / (1 if i % 3 == 2 else 2))
    for i in range(3):  # the step is about the centre of the picture
        centred[0], centred[1] = h[3 * i], h[3 * i + 1]
        centred[2] = h[3 * i + 2] + (h[3 * i] + h[3 * i + 1]) / 2
        for j in range(3):
            h[3 * i + j] = centred[j] + centred[0] * step[j] + centred[1] * step[3 + j]
            h[3 * i + j] += centred[2] * step[6 + j]
        h[3 * i + 2] -= (h[3 * i] + h[3 * i + 1]) / 2
    return moved


cdef class Canvas:
    """A grey picture that can be seen in the frames of others."""

    cdef double[:, ::1] table
    cdef Sums sums

    def __cinit__(self, const uint8_t[:, ::1] grey):
        if not (0 < grey.shape[0] <= MAX_SIDE and 0 < grey.shape[1] <= MAX_SIDE):
            raise ValueError("the picture is empty or too large")
        self.table = np.zeros((grey.shape[0] + 1, grey.shape[1] + 1))
        self.sums = Sums(&self.table[0, 0], grey.shape[1], grey.shape[0])
        cdef int x, y, line
        with nogil:
            for y in range(self.sums.height):
                line = 0
                for x in range(self.sums.width):
                    line += grey[y, x]
                    self.table[y + 1, x + 1] = self.table[y, x + 1] + line

    def shown(self, const double[:, ::1] homography, double blur=1):
        """64 x 64 means of at least `blur` pixels each way, with NaN where the picture has nothing."""
        if not (homography.shape[0] == homography.shape[1] == 3 and blur >= 1):
            raise ValueError("expected a matrix of 3 x 3 and a blur of at least 1")
        result = np.empty((SIDE, SIDE), np.float32)
        cdef float[:, ::1] out = result
        with nogil:
            warp(self.sums, &homography[0, 0], blur, &out[0, 0])
        return result

    def aligned(self, const double[:, ::1] homography, const float[:, ::1] stored):
        """The homography nearby under which the picture is most like the stored one, and what it shows."""
        if not stored.shape[0] == stored.shape[1] == SIDE:
            raise ValueError("the stored picture is of the wrong size")
        result = np.array(homography), self.shown(homography)
        cdef double[:, ::1] best = result[0]
        cdef float[:, ::1] out = result[1]
        cdef double h[9]
        cdef int _step
        with nogil:
            memcpy(h, &best[0, 0], sizeof(h))
            for _step in range(STEPS):
                if not 0.1 < improve(&stored[0, 0], &out[0, 0], h) < BLOCK:
                    break
                memcpy(&best[0, 0], h, sizeof(h))
                warp(self.sums, h, 1, &out[0, 0])
        return result


cdef void compare_cell(const float *first, const float *second, int left, int top, float *out) noexcept nogil:
    cdef float tensors[3][3]  # for each pairing of the pictures, products of edges along the diagonals
    cdef float falling[2]
    cdef float rising[2]
    cdef float cosine, sine, length
    cdef int x, y, at, pairing, i, j, count = 0
    memset(tensors, 0, sizeof(tensors))
    for y in range(max(top - 1, 1), min(top + CELL, SIDE - 2)):
        for x in range(max(left - 1, 1), min(left + CELL, SIDE - 2)):
            at = y * SIDE + x
            falling[0], rising[0] = first[at + SIDE + 1] - first[at], first[at + SIDE] - first[at + 1]
            falling[1], rising[1] = second[at + SIDE + 1] - second[at], second[at + SIDE] - second[at + 1]
            if not isnan(falling[0] + rising[0] + falling[1] + rising[1]):
                count += 1
                for pairing in range(3):
                    i, j = pairing == 1, pairing > 0
                    tensors[pairing][0] += falling[i] * falling[j] + rising[i] * rising[j]
                    tensors[pairing][1] += falling[i] * falling[j] - rising[i] * rising[j]
                    tensors[pairing][2] += falling[i] * rising[j] + rising[i] * falling[j]
    cosine, sine = tensors[0][1] + tensors[1][1], tensors[0][2] + tensors[1][2]  # of twice the main angle
    length = hypot(cosine, sine) + 1e-6
    for pairing in range(3):
        out[pairing] = tensors[pairing][0] / (2 * count) if count >= 2 * CELL else NAN
        out[3 + pairing] = out[pairing] / 2 - (
            (cosine * tensors[pairing][1] + sine * tensors[pairing][2]) / (4 * max(count, 1) * length)
        )


def edge_moments(const float[:, ::1] first, const float[:, ::1] second):
    """Compare the edges of two pictures in 16 x 16 cells, leaving out the rim.

    For each cell, the result has the mean square of the first's edges, that of the second's, and their mean
    product, and then the same of only what runs across the cell's main direction. A cell of NaN has NaN.
    """
    if not first.shape[0] == first.shape[1] == second.shape[0] == second.shape[1] == SIDE:
        raise ValueError("the pictures are of the wrong size")
    result = np.empty((SIDE // CELL, SIDE // CELL, 6), np.float32)
    cdef float[:, :, ::1] out = result
    cdef int row, column
    with nogil:
        for row in range(SIDE // CELL):
            for column in range(SIDE // CELL):
                compare_cell(&first[0, 0], &second[0, 0], column * CELL, row * CELL, &out[row, column, 0])
    return result
