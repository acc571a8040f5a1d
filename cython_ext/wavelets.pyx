"""Waveprint's sparse code: the signs of a plane's strongest Haar wavelets."""

import numpy as np

from libc.math cimport fabsf, sqrt
from libc.stdint cimport int32_t, uint16_t
from libc.string cimport memcpy

cdef enum:
    PADDING = 0xFFFF
    INFINITY_BITS = 0x7F800000

NO_WAVELET = PADDING


cdef void haar_columns(float *plane, float *spare, int height, int width) noexcept nogil:
    """Sums and differences down every column. Scaling comes later, so that zeros stay exact."""
    cdef int half = height // 2, row, x
    cdef float *pair
    while half:
        for row in range(half):
            pair = plane + 2 * row * width
            for x in range(width):
                spare[row * width + x] = pair[x] + pair[width + x]
            for x in range(width):
                spare[(half + row) * width + x] = pair[x] - pair[width + x]
        memcpy(plane, spare, 2 * half * width * sizeof(float))
        half //= 2


cdef void transpose(const float *plane, float *out, int height, int width) noexcept nogil:
    cdef int y, x
    for y in range(height):
        for x in range(width):
            out[x * height + y] = plane[y * width + x]


cdef int support(int index, int length) noexcept nogil:
    """How many samples the wavelet at this index covers."""
    while index > 1:
        index //= 2
        length //= 2
    return length


cdef inline int count_above(const int32_t *strengths, int size, int32_t bar) noexcept nogil:
    cdef int count = 0, i
    for i in range(size):
        count += strengths[i] > bar
    return count


cdef void keep_strongest(
    const float *coefficients, const int32_t *strengths, int size, uint16_t *out, int count
) noexcept nogil:
    # Bisecting for the bar vectorises, and so beats a heap or a quickselect.
    cdef int32_t low = 0, bar = INFINITY_BITS, middle
    cdef int above, ties, kept = 0, i
    while low < bar:
        middle = low + (bar - low) // 2
        above = count_above(strengths, size, middle)
        if above > count:
            low = middle + 1
        else:
            bar = middle
            if above == count:
                break
    ties = count - count_above(strengths, size, bar) if bar else 0
    for i in range(size):
        if strengths[i] < bar or kept == count:
            continue
        if strengths[i] == bar:
            if ties <= 0:
                continue
            ties -= 1
        out[kept] = 2 * i + (coefficients[i] < 0)
        kept += 1


def top_wavelets(const float[:, :, ::1] planes, int count):
    """For each plane, its `count` strongest orthonormal Haar wavelets, in order of position.

    Wavelet i is coded 2i if positive and 2i + 1 if negative. The mean and exact zeros are left out,
    ties go to the lower position, and NO_WAVELET fills what is left of a row.
    """
    cdef Py_ssize_t number
    cdef int height = planes.shape[1], width = planes.shape[2], size, i
    if not 0 < planes.shape[1] * planes.shape[2] < PADDING // 2 or count < 1:
        raise ValueError("the planes are empty or too large")
    if height & (height - 1) or width & (width - 1):
        raise ValueError("the sides of a plane must be powers of two")
    size = height * width
    result = np.full((planes.shape[0], count), PADDING, np.uint16)
    cdef uint16_t[:, ::1] out = result
    cdef float[:, ::1] scratch = np.empty((3, size), np.float32)
    cdef int32_t[::1] strengths = np.empty(size, np.int32)
    cdef float *plane = &scratch[0, 0]
    cdef float *spare = &scratch[1, 0]
    cdef float *scales = &scratch[2, 0]
    with nogil:
        scales[0] = 0
        for i in range(1, size):
            scales[i] = 1 / sqrt(support(i // width, height) * support(i % width, width))
        for number in range(planes.shape[0]):
            transpose(&planes[number, 0, 0], spare, height, width)
            haar_columns(spare, plane, width, height)
            transpose(spare, plane, width, height)
            haar_columns(plane, spare, height, width)
            for i in range(size):
                spare[i] = fabsf(plane[i] * scales[i])
            # Floats that are not negative sort as their bits do.
            memcpy(&strengths[0], spare, size * sizeof(float))
            keep_strongest(plane, &strengths[0], size, &out[number, 0], count)
    return result
