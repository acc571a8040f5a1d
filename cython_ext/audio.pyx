"""Band energies, and three ever more careful ways to compare a clip with stored words.

A clip has a word every half frame, so its word `x + 2 * n` faces the stored word `n` frames on from the
one that `x` faces. A stored word of 0 is silence.
"""

import numpy as np

from libc.math cimport floor, sqrt
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from cpu cimport detect_cpu, load64, popcount, prefetch
from parts cimport FINGERPRINTS, Part, Segment, SegmentSet, address, copy_out, open_part, segment_set_of, span


cdef extern from "hamming.h" nogil:
    uint32_t masked_distance(const uint8_t* a, const uint8_t* b, const uint8_t* mask, size_t size)


cdef enum:
    BITS = 32
    REACH = 32  # frames on each side of a hit that the sieve compares
    LOOKAHEAD = 12
    ROWS = 4  # summed side by side, since each addition has to wait for the one before
    RETIMING_MARGIN = 1

detect_cpu()


def band_energies(const float[:, ::1] power, const double[::1] edges):
    """Sum each row between neighbouring edges. Bin `i` spans `i` to `i + 1`, and may be split."""
    cdef Py_ssize_t group, row, band, first, last, i, j, inside = 0
    for i in range(edges.shape[0]):
        inside += 0 <= edges[i] < power.shape[1]
    if inside < max(edges.shape[0], 2):
        raise ValueError("The bands must lie within the spectrum.")
    energies = np.empty((power.shape[0], edges.shape[0] - 1), np.float32)
    cdef float[:, ::1] out = energies
    cdef const float* rows[ROWS]
    cdef float totals[ROWS]
    cdef float head, tail
    with nogil:
        for group in range((power.shape[0] + ROWS - 1) // ROWS):
            for j in range(ROWS):
                rows[j] = &power[min(group * ROWS + j, power.shape[0] - 1), 0]
            for band in range(out.shape[1]):
                first, last = <Py_ssize_t>edges[band], <Py_ssize_t>edges[band + 1]
                head, tail = first + 1 - edges[band], edges[band + 1] - last - (first == last)
                for j in range(ROWS):
                    totals[j] = rows[j][first] * head
                for i in range(first + 1, last):
                    for j in range(ROWS):
                        totals[j] += rows[j][i]
                for j in range(ROWS):
                    row = min(group * ROWS + j, power.shape[0] - 1)
                    out[row, band] = totals[j] + rows[j][last] * tail
    return energies


def band_changes(const float[:, ::1] bands, int first, int lag, float silence):
    """For 33 columns from `first` on, by (word, bit): the change of slope, and the sum of its 4 energies.

    A word is between a row and the one `lag` on. Its changes are 0 if either has no band above `silence`.
    """
    if not 0 <= first < bands.shape[1] - BITS or lag < 1:
        raise ValueError("The bands must lie within the rows.")
    cdef Py_ssize_t count = max(bands.shape[0] - lag, 0), row, i
    changes, levels = np.empty((count, BITS), np.float32), np.empty((count, BITS), np.float32)
    cdef float[:, ::1] values = changes, sums = levels
    cdef const float* old
    cdef const float* new
    cdef int old_audible, new_audible
    with nogil:
        for row in range(count):
            old, new = &bands[row, first], &bands[row + lag, first]
            old_audible = new_audible = 0
            for i in range(BITS + 1):
                old_audible |= old[i] > silence
                new_audible |= new[i] > silence
            for i in range(BITS):
                values[row, i] = (new[i] - new[i + 1]) - (old[i] - old[i + 1])
                sums[row, i] = (new[i] + new[i + 1]) + (old[i] + old[i + 1]) + silence
            if not (old_audible and new_audible):
                memset(&values[row, 0], 0, BITS * sizeof(float))
    return changes, levels


def denoise(const float[:, ::1] power, const float[::1] half_gain, int reach):
    """The first bins of each row, scaled by m^2 / (m^2 + half_gain^2).

    m is the bin's mean power over `reach` rows on each side, or as many as there are.
    """
    cdef Py_ssize_t rows = power.shape[0], bins = half_gain.shape[0], row, other, first, last, i
    if bins > power.shape[1] or reach < 0:
        raise ValueError("The bins must lie within the spectrum.")
    result = np.empty((rows, bins), np.float32)
    cdef float[:, ::1] out = result
    cdef double[::1] sums = np.zeros(bins)  # in single precision, a loud row would never quite leave
    cdef double level, half
    with nogil:
        first = last = 0
        for row in range(rows):
            for other in range(last, min(row + reach + 1, rows)):
                for i in range(bins):
                    sums[i] += power[other, i]
            for other in range(first, row - reach):
                for i in range(bins):
                    sums[i] -= power[other, i]
            first, last = max(row - reach, 0), min(row + reach + 1, rows)
            for i in range(bins):
                level, half = sums[i] * sums[i], <double>half_gain[i] * (last - first)
                out[row, i] = power[row, i] * <float>(level / (level + half * half + 1e-60))
    return result


def sieve(
    capsule, const int64_t[::1] positions, const int64_t[::1] anchors,
    const uint32_t[::1] words, const uint32_t[::1] trusted,
):
    """Compare the words around each stored position with those around its anchor in the clip.

    Gives (agreeing - differing) / sqrt(compared) over the trusted bits. The store is read in place and
    across the ends of items: finding a position's item would cost more than the comparison.
    """
    cdef Py_ssize_t count = words.shape[0], length = count // 2 + 2 * REACH + 1, i, x
    if len(positions) != len(anchors) or len(trusted) != count:
        raise ValueError("The arrays must pair up.")
    cdef SegmentSet* segset = segment_set_of(capsule)
    cdef uint32_t[:, ::1] lanes = np.zeros((2, length), np.uint32), masks = np.zeros((2, length), np.uint32)
    cdef int64_t[:, ::1] totals = np.zeros((2, length + 1), np.int64)
    scores = np.zeros(len(positions), np.float32)
    cdef float[::1] out = scores
    cdef Segment* segment = NULL
    cdef Part* column = NULL
    cdef uint8_t scratch[8 * REACH]
    cdef const uint8_t* stored
    cdef int64_t frames = 0, frame, compared
    cdef int wrong, j
    with nogil:
        for x in range(count):
            lanes[x & 1, REACH + x // 2], masks[x & 1, REACH + x // 2] = words[x], trusted[x]
        for x in range(2 * length):
            totals[x & 1, x // 2 + 1] = totals[x & 1, x // 2] + popcount(masks[x & 1, x // 2])
        for i in range(positions.shape[0]):
            if segment == NULL or not 0 <= positions[i] - <int64_t>segment.first_position < frames:
                segment = segment_at(segset, positions[i])
                column = open_part(segset, segment, FINGERPRINTS)
                frames = (column.size - column.body) // 4
            if i + LOOKAHEAD < positions.shape[0]:
                frame = positions[i + LOOKAHEAD] - <int64_t>segment.first_position
                if REACH <= frame < frames - REACH:
                    stored = address(segset, segment, column, column.body + 4 * (frame - REACH))
                    for j in range(0, 8 * REACH + 1, 64):
                        prefetch(stored + j)
            x, frame = anchors[i], positions[i] - <int64_t>segment.first_position
            if not 0 <= x < count or not 0 <= frame < frames:
                continue
            stored = around(segset, segment, column, frame, frames, scratch)
            wrong = masked_distance(
                stored, <uint8_t*>&lanes[x & 1, x // 2], <uint8_t*>&masks[x & 1, x // 2], 8 * REACH
            )
            compared = totals[x & 1, x // 2 + 2 * REACH] - totals[x & 1, x // 2]
            out[i] = (compared - 2 * wrong) / sqrt(max(compared, 1))
    return scores


cdef Segment* segment_at(SegmentSet* segset, int64_t position) except NULL nogil:
    cdef Py_ssize_t index = segset.count - 1
    if index < 0:
        with gil:
            raise IndexError("Nothing is stored.")
    while index and <int64_t>segset.segments[index].first_position > position:
        index -= 1
    return &segset.segments[index]


cdef inline const uint8_t* around(
    SegmentSet* segset, Segment* segment, Part* column, int64_t frame, int64_t frames, uint8_t* scratch
) except NULL nogil:
    cdef int64_t first = max(frame - REACH, 0), last = min(frame + REACH, frames)
    if last - first == 2 * REACH:
        return span(segset, segment, column, column.body + 4 * first, 8 * REACH, scratch)
    memset(scratch, 0, 8 * REACH)
    copy_out(
        segset, segment, column, column.body + 4 * first, 4 * (last - first),
        scratch + 4 * (first - frame + REACH),
    )
    return scratch


cdef inline Py_ssize_t facing(double origin, double step, Py_ssize_t frame) noexcept nogil:
    """The clip's word that faces a stored frame. The bias keeps truncation rounding down."""
    return <Py_ssize_t>(origin + step * frame + 1048576.5) - 1048576


def sweep(
    const uint32_t[:, ::1] stored, const double[::1] pivots, const double[::1] anchors,
    const double[::1] steps, int slack, const uint32_t[::1] words, const uint32_t[::1] trusted,
):
    """For each row of stored words, the line that agrees best with the clip, as (origin, step, score).

    On a line, stored frame `n` faces the clip's word `origin + step * n`. Those tried have one of `steps`,
    and pass within `slack` words of the row's anchor at its pivot frame. The score is as in `sieve`.
    The first step is the likeliest, so another has to beat it by a margin.
    """
    if not len(stored) == len(pivots) == len(anchors) or len(trusted) != len(words):
        raise ValueError("The arrays must pair up.")
    lines = np.zeros((stored.shape[0], 3))
    cdef double[:, ::1] out = lines
    cdef Py_ssize_t row, choice, frame, x
    cdef int shift, compared, wrong
    cdef double origin, score, best
    with nogil:
        for row in range(stored.shape[0]):
            best = -1e9
            for choice in range(steps.shape[0]):
                for shift in range(-slack, slack + 1):
                    origin = floor(anchors[row] + 0.5) + shift - steps[choice] * pivots[row]
                    compared = wrong = 0
                    for frame in range(stored.shape[1]):
                        x = facing(origin, steps[choice], frame)
                        if <size_t>x < <size_t>words.shape[0] and stored[row, frame]:
                            compared += popcount(trusted[x])
                            wrong += popcount((stored[row, frame] ^ words[x]) & trusted[x])
                    score = (compared - 2 * wrong) / sqrt(max(compared, 1))
                    if choice:
                        score -= RETIMING_MARGIN
                    if score > best:
                        best, out[row, 0], out[row, 1] = score, origin, steps[choice]
            out[row, 2] = best
    return lines


def correlate(const uint32_t[:, ::1] stored, const double[:, ::1] lines, const float[:, :, ::1] weights):
    """Weigh the stored bits, as +1 and -1, along each row's line. The first weight is for the top bit.

    Returns the weighted sums and the sums of squared weights, both by (row, weighting), and the stored
    words with those that face silence, or no word of the clip, set to 0.
    """
    if len(stored) != len(lines) or lines.shape[1] != 2 or weights.shape[2] != BITS:
        raise ValueError("The arrays must pair up.")
    results = np.zeros((2, stored.shape[0], weights.shape[0]))
    faced = np.zeros_like(stored)
    cdef double[:, :, ::1] out = results
    cdef uint32_t[:, ::1] kept = faced
    cdef float signs[BITS]
    cdef float sums[BITS]
    cdef float squares[BITS]
    cdef const float* weight
    cdef Py_ssize_t row, weighting, frame, x, bit
    cdef uint32_t word
    with nogil:
        for row in range(stored.shape[0]):
            for weighting in range(weights.shape[0]):
                memset(sums, 0, sizeof(sums))
                memset(squares, 0, sizeof(squares))
                for frame in range(stored.shape[1]):
                    x, word = facing(lines[row, 0], lines[row, 1], frame), stored[row, frame]
                    if <size_t>x >= <size_t>weights.shape[1] or not word:
                        continue
                    weight = &weights[weighting, x, 0]
                    if weight[0] or weight[BITS // 2] or weight[BITS - 1]:
                        kept[row, frame] = word
                    for bit in range(BITS):
                        signs[bit] = 1 if word & BIT_VALUES[bit] else -1
                    for bit in range(BITS):
                        sums[bit] += signs[bit] * weight[bit]
                        squares[bit] += weight[bit] * weight[bit]
                for bit in range(BITS):
                    out[0, row, weighting] += sums[bit]
                    out[1, row, weighting] += squares[bit]
    return results[0], results[1], faced


cdef uint32_t BIT_VALUES[BITS]
BIT_VALUES[:] = [2**bit for bit in reversed(range(BITS))]


def autocorrelation(const uint32_t[:, ::1] stored, int lags, int spread):
    """By (row, lag, spread + shift): the mean product of a bit and the one `lag` frames and `shift` bands on.

    Pairs that would reach into silence or past an edge count as 0.
    """
    if not 0 <= spread < BITS:
        raise ValueError("A shift must stay within a word.")
    result = np.zeros((stored.shape[0], lags, 2 * spread + 1), np.float32)
    cdef float[:, :, ::1] out = result
    cdef Py_ssize_t length = stored.shape[1], row, lag, frame
    cdef uint32_t[::1] words = np.zeros(length + lags + 2, np.uint32), live = np.zeros_like(words)
    cdef uint64_t inside, both
    cdef int shift, turn, total, bits
    with nogil:
        for row in range(stored.shape[0]):
            bits = 0
            for frame in range(length):
                words[frame], live[frame] = stored[row, frame], -<uint32_t>(stored[row, frame] != 0)
                bits += live[frame] & BITS
            for shift in range(-spread, spread + 1):
                # Two frames at a time. Rotating moves the later word by `shift` bands in either direction.
                inside = <uint32_t>(ALL << shift) if shift >= 0 else ALL >> -shift
                inside, turn = inside | inside << 32, shift & 63
                for lag in range(lags):
                    total = 0
                    for frame in range(0, length - lag, 2):
                        both = load64(&live[frame]) & load64(&live[frame + lag]) & inside
                        total += popcount(both) - 2 * popcount(
                            (load64(&words[frame]) ^ rotate(load64(&words[frame + lag]), turn)) & both
                        )
                    out[row, lag, spread + shift] = total / <float>max(bits, 1)
    return result


cdef uint32_t ALL = 0xFFFFFFFF


cdef inline uint64_t rotate(uint64_t bits, int turn) noexcept nogil:
    return bits << turn | bits >> (-turn & 63)
