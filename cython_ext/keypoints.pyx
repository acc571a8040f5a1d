"""Finds blobs at every scale by the determinant of the Hessian, and describes the gradients around them.

Fingerprints must not depend on the processor. So only arithmetic and square roots are used, which IEEE 754
defines exactly, and the exponential, the sine and the arc tangent are polynomials.

A point is (x, y, level, angle). Its scale is 1.6 * 2^(level / 3) pixels, and its angle is in whole turns.
"""

import numpy as np

from libc.math cimport copysignf, fabsf, floor, sqrtf
from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memset

cdef enum:
    STEPS = 3  # levels to an octave
    LAYERS = STEPS + 2  # a level is compared with the one below it and the one above it
    MAX_OCTAVES = 8
    LEAST_SIDE = 12
    MAX_SIDE = 4096
    MAX_RADIUS = 6
    SAMPLES = 12  # gradients each way in a patch
    PATCH = SAMPLES + 2
    CELLS = 4
    DIRECTIONS = 8
    ANGLE_BINS = 32

cdef double BASE_SCALE = 1.6  # as in Lowe (2004)


cdef float[DIRECTIONS] COSINES = [1, 0.7071, 0, -0.7071, -1, -0.7071, 0, 0.7071]
cdef float[DIRECTIONS] SINES = [0, 0.7071, 1, 0.7071, 0, -0.7071, -1, -0.7071]
cdef float[PATCH * PATCH] ROWS, COLUMNS  # of a patch's pixels, from its centre
cdef float[SAMPLES * SAMPLES] DISC  # the weights of gradients when their commonest angle is sought
cdef float[SAMPLES][CELLS] SHARES  # Cells overlap like tents, and the rim of a patch counts for less.


cdef void fill_tables() noexcept:
    cdef double x, y
    cdef int i, cell
    for i in range(PATCH * PATCH):
        ROWS[i], COLUMNS[i] = i // PATCH - (PATCH - 1) / 2.0, i % PATCH - (PATCH - 1) / 2.0
    for i in range(SAMPLES * SAMPLES):
        x, y = (2.0 * (i % SAMPLES) + 1) / SAMPLES - 1, (2.0 * (i // SAMPLES) + 1) / SAMPLES - 1
        DISC[i] = (1 - x * x - y * y) * max(1 - x * x - y * y, 0.0)
    for i in range(SAMPLES):
        x = (i + 0.5) / SAMPLES
        for cell in range(CELLS):
            SHARES[i][cell] = max(1 - fabsf(x * CELLS - cell - 0.5), 0.0) * (1 - 2 * (x - 0.5) * (x - 0.5))


fill_tables()


cdef struct Plane:
    float *pixels
    int width
    int height


cdef inline double exponential(double x) noexcept nogil:
    cdef double power = 1 + x / 1024 * (1 + x / 2048)
    cdef int _squaring
    for _squaring in range(10):
        power *= power
    return power


cdef inline double scale_of(double level) noexcept nogil:
    return BASE_SCALE * exponential(0.693147 * level / STEPS)


cdef inline float sine(double turns) noexcept nogil:
    cdef double x = turns - floor(turns + 0.5)
    x = 6.283185 * (0.5 - x if x > 0.25 else -0.5 - x if x < -0.25 else x)
    return x * (1 - x * x / 6 * (1 - x * x / 20 * (1 - x * x / 42)))


cdef inline float angle_of(float x, float y) noexcept nogil:
    """From 0 to 1 turn, within a third of a degree."""
    cdef float ratio = min(fabsf(x), fabsf(y)) / (max(fabsf(x), fabsf(y)) + <float>1e-9)
    cdef float turns = ratio * (<float>0.1684 - <float>0.0434 * ratio)
    turns = <float>0.125 + copysignf(<float>0.125 - turns, fabsf(y) - fabsf(x))  # branches would mispredict
    turns = <float>0.25 - copysignf(<float>0.25 - turns, x)
    return <float>0.5 - copysignf(<float>0.5 - turns, y)


cdef inline float peak_offset(float before, float peak, float after) noexcept nogil:
    """Where the parabola through three values is highest."""
    cdef float bend = 2 * peak - before - after
    return 0.5 * (after - before) / bend if bend > 0 else 0


cdef void blur(Plane source, float *out, float *line, double sigma) noexcept nogil:
    """A Gaussian blur that repeats the pixels at the edge. `line` has room for a row and two radii."""
    cdef Py_ssize_t radius = min(<int>(2.5 * sigma + 1), <int>MAX_RADIUS), width = source.width, x, y, i
    cdef float weights[MAX_RADIUS + 1]
    cdef float total = -1, weight
    cdef const float *above
    cdef const float *below
    for i in range(radius + 1):
        weights[i] = exponential(-0.5 * i * i / (sigma * sigma))
        total += 2 * weights[i]
    line += MAX_RADIUS
    for y in range(source.height):
        above, weight = source.pixels + y * width, weights[0] / total
        for x in range(width):
            line[x] = weight * above[x]
        for i in range(1, radius + 1):
            above, weight = source.pixels + max(y - i, 0) * width, weights[i] / total
            below = source.pixels + min(y + i, source.height - 1) * width
            for x in range(width):
                line[x] += weight * (above[x] + below[x])
        for i in range(1, radius + 1):
            line[-i], line[width - 1 + i] = line[0], line[width - 1]
        weight = weights[0] / total
        for x in range(width):
            out[x] = weight * line[x]
        for i in range(1, radius + 1):
            above, below, weight = line - i, line + i, weights[i] / total
            for x in range(width):
                out[x] += weight * (above[x] + below[x])
        out += width


cdef void hessians(Plane plane, float *out, double sigma) noexcept nogil:
    """The determinants, scaled so that a blob has the same one at any size. The rim is left as it is."""
    cdef float factor = sigma * sigma * sigma * sigma, xx, yy, xy
    cdef const float *above = plane.pixels
    cdef const float *row
    cdef const float *below
    cdef Py_ssize_t x, _y
    for _y in range(1, plane.height - 1):
        row, below = above + plane.width, above + 2 * plane.width
        out += plane.width
        for x in range(1, plane.width - 1):
            xx = (row[x - 1] - row[x]) + (row[x + 1] - row[x])
            yy = (above[x] - row[x]) + (below[x] - row[x])
            xy = <float>0.25 * (above[x - 1] - above[x + 1] - below[x - 1] + below[x + 1])
            out[x] = factor * (xx * yy - xy * xy)
        above = row


cdef inline float highest_near(const float *at, Py_ssize_t width) noexcept nogil:
    """Of the eight neighbours."""
    return max(
        max(max(at[-1], at[1]), max(at[-width], at[width])),
        max(max(at[-width - 1], at[-width + 1]), max(at[width - 1], at[width + 1])),
    )


cdef Py_ssize_t find_peaks(
    const float *responses, Plane plane, int octave, float least, float *bars, float *out
) noexcept nogil:
    """Write (x, y, level, response) for each peak in place and scale. Returns how many there are."""
    cdef Py_ssize_t width = plane.width, size = width * plane.height, layer, x, y, count = 0
    cdef const float *row
    cdef const float *at
    for layer in range(1, STEPS + 1):
        for y in range(2, plane.height - 2):
            row = responses + layer * size + y * width
            for x in range(2, width - 2):  # loops of their own, which vectorise
                bars[x] = max(highest_near(row + x, width), least)
            for x in range(2, width - 2):
                bars[x] = max(max(row[x - size], row[x + size]), bars[x])
            for x in range(2, width - 2):
                at = row + x
                if at[0] > bars[x]:
                    out[0] = (x + peak_offset(at[-1], at[0], at[1])) * (1 << octave) + 0.5
                    out[1] = (y + peak_offset(at[-width], at[0], at[width])) * (1 << octave) + 0.5
                    out[2] = STEPS * octave + layer - 1 + peak_offset(at[-size], at[0], at[size])
                    out[3] = at[0]
                    if at[0] > max(highest_near(at - size, width), highest_near(at + size, width)):
                        out += 4
                        count += 1
    return count


cdef void sample_gradients(
    Plane plane, float x, float y, float step, float angle, float *across, float *down
) noexcept nogil:
    """SAMPLES x SAMPLES gradients around (x, y), on a grid that is turned by the angle."""
    cdef float patch[PATCH * PATCH]
    cdef float us[PATCH * PATCH]
    cdef float vs[PATCH * PATCH]
    cdef int starts[PATCH * PATCH]
    cdef float step_x = step * sine(angle + 0.25), step_y = step * sine(angle), u, v, upper, lower
    cdef float right = plane.width - 1.01, bottom = plane.height - 1.01
    cdef const float *at
    cdef Py_ssize_t row, column, i, width = plane.width
    for i in range(PATCH * PATCH):
        us[i] = min(max(x + COLUMNS[i] * step_x - ROWS[i] * step_y, <float>0), right)
        vs[i] = min(max(y + COLUMNS[i] * step_y + ROWS[i] * step_x, <float>0), bottom)
    for i in range(PATCH * PATCH):
        starts[i] = <int>vs[i] * plane.width + <int>us[i]
        us[i], vs[i] = us[i] - <int>us[i], vs[i] - <int>vs[i]
    for i in range(PATCH * PATCH):
        at, u, v = plane.pixels + starts[i], us[i], vs[i]
        upper, lower = at[0] + u * (at[1] - at[0]), at[width] + u * (at[width + 1] - at[width])
        patch[i] = upper + v * (lower - upper)
    for row in range(SAMPLES):
        for column in range(SAMPLES):
            at = patch + (row + 1) * PATCH + column + 1
            across[row * SAMPLES + column] = at[1] - at[-1]
            down[row * SAMPLES + column] = at[PATCH] - at[-PATCH]


cdef void count_angles(const float *across, const float *down, float *bins) noexcept nogil:
    """A smoothed histogram of the gradients' angles, with a bin repeated at each end."""
    cdef float places[SAMPLES * SAMPLES]
    cdef float weight, before
    cdef Py_ssize_t i, lower, _round
    memset(bins, 0, (ANGLE_BINS + 2) * sizeof(float))
    for i in range(SAMPLES * SAMPLES):
        places[i] = ANGLE_BINS * angle_of(across[i], down[i])
    for i in range(SAMPLES * SAMPLES):
        if DISC[i] > 0:
            weight, lower = DISC[i] * sqrtf(across[i] * across[i] + down[i] * down[i]), <int>places[i]
            bins[1 + lower % ANGLE_BINS] += weight * (lower + 1 - places[i])
            bins[1 + (lower + 1) % ANGLE_BINS] += weight * (places[i] - lower)
    for _round in range(4):
        before, bins[ANGLE_BINS + 1] = bins[ANGLE_BINS], bins[1]
        for i in range(1, ANGLE_BINS + 1):
            before, bins[i] = bins[i], before + bins[i] + bins[i] + bins[i + 1]
    bins[0], bins[ANGLE_BINS + 1] = bins[ANGLE_BINS], bins[1]


cdef void pool_gradients(const float *across, const float *down, uint8_t *out) noexcept nogil:
    """RootSIFT (Arandjelovic and Zisserman 2012): the roots of each cell's and each direction's share."""
    cdef float strengths[SAMPLES * DIRECTIONS]
    cdef float bands[CELLS][SAMPLES * DIRECTIONS]
    cdef float sums[CELLS][CELLS][DIRECTIONS]
    cdef float x, y, length, share, total = 1e-6
    cdef Py_ssize_t row, column, cell, i
    memset(bands, 0, sizeof(bands))
    memset(sums, 0, sizeof(sums))
    for row in range(SAMPLES):
        for column in range(SAMPLES):
            x, y = across[row * SAMPLES + column], down[row * SAMPLES + column]
            length = <float>0.65 * sqrtf(x * x + y * y)  # so that a gradient counts within 49 degrees
            for i in range(DIRECTIONS):
                strengths[column * DIRECTIONS + i] = x * COSINES[i] + y * SINES[i] - length
        for cell in range(CELLS):
            share = SHARES[row][cell]
            if share > 0:
                for i in range(SAMPLES * DIRECTIONS):
                    bands[cell][i] += share * (strengths[i] + fabsf(strengths[i]))
    for column in range(SAMPLES):
        for cell in range(CELLS):
            share = SHARES[column][cell]
            if share > 0:
                for row in range(CELLS):
                    for i in range(DIRECTIONS):
                        sums[row][cell][i] += share * bands[row][column * DIRECTIONS + i]
    for i in range(CELLS * CELLS * DIRECTIONS):
        total += (<float*>sums)[i]
    for i in range(CELLS * CELLS * DIRECTIONS):
        out[i] = min(<int>(512 * sqrtf((<float*>sums)[i] / total)), 255)


cdef class ScaleSpace:
    """A grey picture at every degree of blur."""

    cdef Plane layers[MAX_OCTAVES][LAYERS]
    cdef int octaves
    cdef float[::1] memory

    def __cinit__(self, const uint8_t[:, ::1] grey):
        if not (LEAST_SIDE <= grey.shape[0] <= MAX_SIDE and LEAST_SIDE <= grey.shape[1] <= MAX_SIDE):
            raise ValueError("the picture is too small or too large")
        cdef Py_ssize_t height = grey.shape[0], width = grey.shape[1], layer, x, y
        self.memory = np.empty(LAYERS * width * height * 3 // 2, np.float32)
        cdef float[::1] line = np.empty(width + 2 * MAX_RADIUS, np.float32)
        cdef float *unused = &self.memory[0]
        cdef Plane *layers
        cdef Plane finer
        cdef double sigma, before
        with nogil:
            while min(width, height) >= LEAST_SIDE and self.octaves < MAX_OCTAVES:
                layers = self.layers[self.octaves]
                for layer in range(LAYERS):
                    layers[layer] = Plane(unused, width, height)
                    unused += width * height
                if self.octaves:
                    finer = self.layers[self.octaves - 1][STEPS]
                    for y in range(height):
                        for x in range(width):
                            layers[0].pixels[y * width + x] = finer.pixels[2 * y * finer.width + 2 * x]
                else:
                    for y in range(height):
                        for x in range(width):
                            layers[1].pixels[y * width + x] = grey[y, x]
                    blur(layers[1], layers[0].pixels, &line[0], 1.15)  # pixels bring a blur of 0.5
                for layer in range(1, LAYERS):
                    sigma, before = scale_of(layer - 1), scale_of(layer - 2)
                    sigma = sqrtf(sigma * sigma - before * before)
                    blur(layers[layer - 1], layers[layer].pixels, &line[0], sigma)
                width, height, self.octaves = width // 2, height // 2, self.octaves + 1

    def blobs(self, float least):
        """(x, y, level, response) of each blob whose response is above `least`."""
        cdef Plane finest = self.layers[0][0]
        cdef int size = finest.width * finest.height, octave, layer
        # No two peaks are neighbours, so an octave has fewer than one for each two of its pixels.
        found = np.empty((size, 4), np.float32)
        cdef float[:, ::1] out = found
        cdef float[::1] responses = np.empty(LAYERS * size, np.float32)
        cdef float[::1] bars = np.empty(finest.width, np.float32)
        cdef Py_ssize_t count = 0
        cdef Plane plane
        with nogil:
            for octave in range(self.octaves):
                for layer in range(LAYERS):
                    plane = self.layers[octave][layer]
                    hessians(plane, &responses[layer * plane.width * plane.height], scale_of(layer - 1))
                count += find_peaks(&responses[0], plane, octave, least, &bars[0], &out[count, 0])
        return found[:count].copy()

    cdef void sample(self, const float *point, float step, float angle, float *gradients) noexcept nogil:
        """Around a point, `step` scales apart: all gradients across, and then all gradients down."""
        cdef int level = min(max(<int>(point[2] + 0.5), 0), STEPS * self.octaves - 1), octave = level // STEPS
        cdef float shrink = 1.0 / (1 << octave)
        sample_gradients(
            self.layers[octave][level % STEPS], (point[0] - 0.5) * shrink, (point[1] - 0.5) * shrink,
            step * scale_of(point[2]) * shrink, angle, gradients, gradients + SAMPLES * SAMPLES,
        )

    def oriented(self, const float[:, ::1] blobs, float rival):
        """A point for each blob's commonest gradient angle, and for others above `rival` times as common."""
        check_points(blobs)
        found = np.empty((blobs.shape[0] * ANGLE_BINS // 2, 4), np.float32)
        cdef float[:, ::1] out = found
        cdef float gradients[2 * SAMPLES * SAMPLES]
        cdef float bins[ANGLE_BINS + 2]
        cdef Py_ssize_t blob, count = 0
        cdef int i, best
        with nogil:
            for blob in range(blobs.shape[0]):
                self.sample(&blobs[blob, 0], 0.9, 0, gradients)
                count_angles(gradients, gradients + SAMPLES * SAMPLES, bins)
                best = 1
                for i in range(2, ANGLE_BINS + 1):
                    best = i if bins[i] > bins[best] else best
                for i in range(1, ANGLE_BINS + 1):
                    if i == best or bins[i] > max(bins[i - 1], bins[i + 1], rival * bins[best]):
                        memcpy(&out[count, 0], &blobs[blob, 0], 3 * sizeof(float))
                        out[count, 3] = (i - 1 + peak_offset(bins[i - 1], bins[i], bins[i + 1])) / ANGLE_BINS
                        count += 1
        return found[:count].copy()

    def descriptors(self, const float[:, ::1] points):
        """For each point, 4 rows x 4 columns x 8 directions of gradient, relative to its angle."""
        check_points(points)
        result = np.empty((points.shape[0], CELLS * CELLS * DIRECTIONS), np.uint8)
        cdef uint8_t[:, ::1] out = result
        cdef float gradients[2 * SAMPLES * SAMPLES]
        cdef Py_ssize_t i
        with nogil:
            for i in range(points.shape[0]):
                self.sample(&points[i, 0], 1, points[i, 3], gradients)
                pool_gradients(gradients, gradients + SAMPLES * SAMPLES, &out[i, 0])
        return result


cdef check_points(points):
    values = np.asarray(points)
    if values.shape[1] != 4 or not (np.abs(values) < (1e6, 1e6, 64, 1e9)).all():
        raise ValueError("expected points of four moderate numbers")
