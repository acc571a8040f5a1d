"""Local alignment of two chroma sequences whose tempo may differ and drift."""

from libc.stdint cimport int8_t, int16_t, int32_t
from libc.string cimport memset

import numpy as np


cdef enum:
    CLASSES = 12
    MARGIN = 2  # columns of zeros on the left, where paths begin


def align(const int8_t[:, ::1] query, const int8_t[:, ::1] stored, int toll, int bend):
    """The gain of the best path through pairs of frames (Smith and Waterman; Serra et al., 2009).

    A pair gains the dot product of its frames, less `toll`. A path moves on by one frame in both sequences,
    or pays `bend` to skip a frame in one, so the tempo is free between half and double. No frame may be
    longer than 181, so that products fit 16 bits.
    """
    if query.shape[1] != CLASSES or stored.shape[1] != CLASSES:
        raise ValueError("A frame of chroma has 12 numbers.")
    cdef Py_ssize_t i, columns = stored.shape[0]
    cdef int16_t[:, ::1] by_class = np.asarray(stored).T.astype(np.int16, order="C")
    cdef int32_t[:, ::1] gains = np.zeros((3, MARGIN + columns), np.int32)
    cdef int16_t[::1] products = np.empty(columns, np.int16)
    cdef int32_t best = 0
    if columns == 0:
        return 0
    with nogil:
        for i in range(query.shape[0]):
            multiply(&query[i, 0], &by_class[0, 0], columns, &products[0])
            best = max(best, extend(
                &products[0], &gains[(i + 1) % 3, MARGIN], &gains[(i + 2) % 3, MARGIN], &gains[i % 3, MARGIN],
                columns, toll, bend,
            ))
    return best


cdef inline void multiply(
    const int8_t* frame, const int16_t* by_class, Py_ssize_t columns, int16_t* products
) noexcept nogil:
    """Four classes at a time: with more, the compiler gives up on vector instructions."""
    cdef const int16_t* rows
    cdef int16_t a, b, c, d
    cdef Py_ssize_t j, pitch
    memset(products, 0, columns * sizeof(int16_t))
    for pitch in range(0, CLASSES, 4):
        a, b, c, d = frame[pitch], frame[pitch + 1], frame[pitch + 2], frame[pitch + 3]
        rows = by_class + pitch * columns
        for j in range(columns):
            products[j] += (
                a * rows[j] + b * rows[columns + j] + c * rows[2 * columns + j] + d * rows[3 * columns + j]
            )


cdef inline int32_t extend(
    const int16_t* products, const int32_t* before_last, const int32_t* last, int32_t* row,
    Py_ssize_t columns, int32_t toll, int32_t bend,
) noexcept nogil:
    """No cell depends on another of its row, so the compiler computes many at once."""
    cdef int32_t gain, best = 0
    cdef Py_ssize_t j
    for j in range(columns):
        gain = max(last[j - 1], max(last[j - 2], before_last[j - 1]) - bend)
        gain = max(gain + products[j] - toll, 0)
        row[j] = gain
        best = max(best, gain)
    return best
