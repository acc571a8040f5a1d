"""The inner loops of finding covers: sections, their order statistics, votes and alignment."""

from cython cimport floating
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint16_t, uint64_t
from libc.string cimport memset

import numpy as np


cdef enum:
    CLASSES = 12
    MAX_MEMBERS = 16
    WEIGHT_BITS = 12
    MARGIN = 2  # columns of zeros on the left, where paths begin


def sum_steps(const int8_t[:, ::1] frames, const Py_ssize_t[::1] starts, double step, int steps):
    """From each start, the sums of `steps` runs of `step` frames, less their mean and cut to whole numbers.

    An end that falls inside a frame takes its share of it.
    """
    if frames.shape[1] != CLASSES or not 0 < step * steps < 1000:
        raise ValueError("A frame of chroma has 12 numbers, and a section under 1000 frames.")
    result = np.empty((starts.shape[0], steps * CLASSES), np.float32)
    cdef float[:, ::1] flat = result
    cdef float sums[CLASSES]
    cdef float mean[CLASSES]
    cdef float share
    cdef Py_ssize_t row, run, frame, pitch
    for row in range(starts.shape[0]):
        if starts[row] < 0 or steps * step > frames.shape[0] - starts[row]:
            raise ValueError("A section must lie within the frames.")
    with nogil:
        for row in range(starts.shape[0]):
            memset(mean, 0, sizeof(mean))
            for run in range(steps):
                memset(sums, 0, sizeof(sums))
                frame = <Py_ssize_t>(run * step)
                while frame < (run + 1) * step:
                    share = min(frame + 1.0, (run + 1) * step) - max(<double>frame, run * step)
                    for pitch in range(CLASSES):
                        sums[pitch] += share * frames[starts[row] + frame, pitch]
                    frame += 1
                for pitch in range(CLASSES):
                    flat[row, run * CLASSES + pitch] = sums[pitch]
                    mean[pitch] += sums[pitch] / steps
            for run in range(steps):
                for pitch in range(CLASSES):
                    flat[row, run * CLASSES + pitch] = <int>(flat[row, run * CLASSES + pitch] - mean[pitch])
    return result


def largest(const floating[:, ::1] histograms, Py_ssize_t count):
    """The positions of each row's `count` largest bins, largest first and ties by position."""
    if not 0 < count <= histograms.shape[1]:
        raise ValueError("There are not that many bins.")
    result = np.empty((histograms.shape[0], count), np.intp)
    cdef Py_ssize_t[:, ::1] positions = result
    cdef const floating* bins
    cdef Py_ssize_t* best
    cdef Py_ssize_t row, position, rank
    with nogil:
        for row in range(histograms.shape[0]):
            bins, best = &histograms[row, 0], &positions[row, 0]
            for position in range(histograms.shape[1]):
                if position < count or bins[position] > bins[best[count - 1]]:
                    rank = min(position, count - 1)
                    while rank and bins[position] > bins[best[rank - 1]]:
                        best[rank] = best[rank - 1]
                        rank -= 1
                    best[rank] = position
    return result


def number_sets(
    const Py_ssize_t[:, ::1] positions, const Py_ssize_t[:, ::1] choices, const uint64_t[:, ::1] binomials
):
    """For each row of distinct positions and each choice of its columns, the number of that set.

    That is the sum of `binomials[position, how many of the set are lower]`.
    """
    cdef Py_ssize_t row, choice, i, j, lower, size = choices.shape[1]
    cdef Py_ssize_t members[MAX_MEMBERS]
    cdef uint64_t number
    if size > min(MAX_MEMBERS, binomials.shape[1]):
        raise ValueError("The sets are too large.")
    if not (all_below(positions, binomials.shape[0]) and all_below(choices, positions.shape[1])):
        raise ValueError("A position or a choice is out of range.")
    result = np.empty((positions.shape[0], choices.shape[0]), np.uint64)
    cdef uint64_t[:, ::1] numbers = result
    with nogil:
        for row in range(positions.shape[0]):
            for choice in range(choices.shape[0]):
                for i in range(size):
                    members[i] = positions[row, choices[choice, i]]
                number = 0
                for i in range(size):
                    lower = 0
                    for j in range(size):
                        lower += members[j] < members[i]
                    number += binomials[members[i], lower]
                numbers[row, choice] = number
    return result


cdef bint all_below(const Py_ssize_t[:, ::1] indexes, Py_ssize_t bound) except -1:
    return np.asarray(indexes).view(np.uintp).max(initial=0) < bound


def best_passages(
    const int64_t[::1] items, const int64_t[::1] places, const uint16_t[::1] votes, int64_t passage
):
    """Each item but -1, and for each of its twelve keys the most weight that it gets within one passage.

    A vote is `key << 12 | weight`. The votes for an item come together, in order of place.
    """
    cdef Py_ssize_t i, first = 0, row = -1, count = votes.shape[0]
    if not items.shape[0] == places.shape[0] == count or passage < 1:
        raise ValueError("Each vote needs an item and a place, and a passage some length.")
    if np.asarray(votes).max(initial=0) >> WEIGHT_BITS >= CLASSES:
        raise ValueError("There are twelve keys.")
    owners = np.asarray(items)
    voted = owners[np.flatnonzero(np.diff(owners, prepend=~owners[:1]))]
    result = np.zeros((len(voted), CLASSES), np.int64)
    cdef int64_t[:, ::1] best = result
    cdef int64_t sums[CLASSES]
    cdef int key, weights = (1 << WEIGHT_BITS) - 1
    with nogil:
        for i in range(count):
            if i == 0 or items[i] != items[i - 1]:
                memset(sums, 0, sizeof(sums))
                first, row = i, row + 1
            while places[i] - places[first] >= passage:
                sums[votes[first] >> WEIGHT_BITS] -= votes[first] & weights
                first += 1
            key = votes[i] >> WEIGHT_BITS
            sums[key] += votes[i] & weights
            best[row, key] = max(best[row, key], sums[key])
    return voted[voted >= 0], result[voted >= 0]


def align(const int8_t[:, ::1] query, const int8_t[:, ::1] stored, int penalty, int bend):
    """The gain of the best path through pairs of frames (Smith and Waterman; Serra et al., 2009).

    A pair gains the dot product of its frames, less `penalty`. A path advances one frame in both sequences,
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
                columns, penalty, bend,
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
    Py_ssize_t columns, int32_t penalty, int32_t bend,
) noexcept nogil:
    """No cell depends on another of its row, so the compiler computes many at once."""
    cdef int32_t gain, best = 0
    cdef Py_ssize_t j
    for j in range(columns):
        gain = max(last[j - 1], max(last[j - 2], before_last[j - 1]) - bend)
        gain = max(gain + products[j] - penalty, 0)
        row[j] = gain
        best = max(best, gain)
    return best
