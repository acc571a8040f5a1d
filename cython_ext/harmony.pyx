"""The slow movement of a track's harmony, which human covers keep when they change everything else."""

from libc.math cimport lrintf, sqrtf
from libc.stdint cimport int8_t, int32_t, uint8_t
from libc.string cimport memset

import numpy as np


cdef enum:
    CLASSES = 12
    UNIT = 127

cdef float FAINT = 0.07  # a change of this share of the usual power keeps 70% of the length
cdef float NOISE = 0.002  # likewise a change of this power, so that a held chord does not become its noise


def progression(const uint8_t[:, ::1] chroma, Py_ssize_t pool, Py_ssize_t context):
    """One step for each `pool` frames: how it differs from the `context` steps on either side of it.

    Loud pitch classes are compressed, each gets a like say, and a step's length is at most 127.
    """
    if chroma.shape[1] != CLASSES or not 0 < pool < 1000 or context < 1:
        raise ValueError("A frame of chroma has 12 numbers, and a step from 1 to 999 frames.")
    cdef Py_ssize_t i, frame, pitch, count = chroma.shape[0] // pool
    result = np.zeros((count, CLASSES), np.int8)
    cdef int8_t[:, ::1] steps = result
    cdef float[:, :, ::1] work = np.zeros((3, count, CLASSES), np.float32)
    cdef float[:, ::1] values = work[0], powers = work[1], usual = work[2]
    cdef int32_t sums[CLASSES]
    cdef float typical, total = 0, scale
    with nogil:
        for i in range(count):
            memset(sums, 0, sizeof(sums))
            for frame in range(i * pool, (i + 1) * pool):
                for pitch in range(CLASSES):
                    sums[pitch] += chroma[frame, pitch] * chroma[frame, pitch]
            for pitch in range(CLASSES):
                values[i, pitch] = sqrtf(sqrtf(<float>sums[pitch] / (pool * 255 * 255)))

        means_around(values, context, usual)
        for i in range(count):
            if power(&values[i, 0]):  # silence stays zero
                for pitch in range(CLASSES):
                    values[i, pitch] -= usual[i, pitch]
                centre(&values[i, 0])
            for pitch in range(CLASSES):
                powers[i, pitch] = values[i, pitch] * values[i, pitch] + <float>1e-9

        means_around(powers, 2 * context, usual)
        for i in range(count):
            typical = mean(&usual[i, 0])
            for pitch in range(CLASSES):
                values[i, pitch] *= sqrtf(typical / (usual[i, pitch] + typical / 5))
            centre(&values[i, 0])
            total += power(&values[i, 0])

        for i in range(count):
            scale = UNIT / sqrtf(power(&values[i, 0]) + FAINT * total / count + NOISE)
            for pitch in range(CLASSES):
                steps[i, pitch] = <int8_t>lrintf(scale * values[i, pitch])
    return result


cdef inline float mean(const float* step) noexcept nogil:
    cdef float total = 0
    for pitch in range(CLASSES):
        total += step[pitch]
    return total / CLASSES


cdef inline float power(const float* step) noexcept nogil:
    cdef float total = 0
    for pitch in range(CLASSES):
        total += step[pitch] * step[pitch]
    return total


cdef inline void centre(float* step) noexcept nogil:
    cdef float middle = mean(step)
    for pitch in range(CLASSES):
        step[pitch] -= middle


cdef void means_around(float[:, ::1] values, Py_ssize_t reach, float[:, ::1] means) noexcept nogil:
    cdef double sums[CLASSES]
    cdef Py_ssize_t i, pitch, first = 0, stop = 0, count = values.shape[0]
    memset(sums, 0, sizeof(sums))
    for i in range(count):
        while stop < count and stop - i <= reach:
            for pitch in range(CLASSES):
                sums[pitch] += values[stop, pitch]
            stop += 1
        if i - first > reach:
            for pitch in range(CLASSES):
                sums[pitch] -= values[first, pitch]
            first += 1
        for pitch in range(CLASSES):
            means[i, pitch] = <float>(sums[pitch] / (stop - first))
