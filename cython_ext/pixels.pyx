"""Resizing by area. It is fpdb's own so that no upgrade of Pillow can change a fingerprint."""

import numpy as np

from libc.math cimport ceil, floor
from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport abs


cdef struct Span:
    # The pixels first..last that a cell covers, and the share of each in its mean.
    Py_ssize_t first, last
    float first_share, share, last_share


cdef inline Span cell_span(double start, double stop, int cell, int cells, Py_ssize_t pixels) noexcept nogil:
    """A cell that lies past the edge takes the pixel at the edge."""
    cdef double step = (stop - start) / cells
    cdef double low = min(max((start + cell * step) * pixels, 0), pixels - 0.5)
    cdef double high = min(max((start + (cell + 1) * step) * pixels, low + 1e-3), pixels)
    cdef Span span
    span.first, span.last = <Py_ssize_t>floor(low), <Py_ssize_t>ceil(high) - 1
    span.share = 1 / (high - low)
    span.first_share = (min(span.first + 1, high) - low) / (high - low)
    span.last_share = (high - span.last) / (high - low) if span.last > span.first else 0
    return span


cdef inline void blend_rows(
    const uint8_t *pixels, Py_ssize_t stride, Span rows, Py_ssize_t start, Py_ssize_t stop, float *line
) noexcept nogil:
    cdef const uint8_t *source = pixels + rows.first * stride
    cdef float share = rows.first_share
    cdef Py_ssize_t y, i
    for i in range(start, stop):
        line[i] = share * source[i]
    for y in range(rows.first + 1, rows.last + 1):
        share, source = rows.last_share if y == rows.last else rows.share, pixels + y * stride
        for i in range(start, stop):
            line[i] += share * source[i]


cdef inline void blend_columns(const float *line, const Span *span, uint8_t *out) noexcept nogil:
    """A fourth colour is carried along and dropped, so that all fit one vector."""
    cdef float sums[4]
    cdef int levels[4]
    cdef const float *first = line + 3 * span.first
    cdef const float *last = line + 3 * span.last
    cdef const float *pixel = first + 3
    cdef int i
    for i in range(4):
        # A little over a half, so that means of exactly n + 1/2 all round one way.
        sums[i] = <float>0.501 + span.first_share * first[i] + span.last_share * last[i]
    while pixel < last:
        for i in range(4):
            sums[i] += span.share * pixel[i]
        pixel += 3
    for i in range(4):
        levels[i] = <int>sums[i]
    for i in range(3):
        out[i] = min(levels[i], 255)


def resize(const uint8_t[:, :, ::1] pixels, const double[:, ::1] windows, int side):
    """The mean colours of side x side cells in each window of an RGB picture.

    A window is (left, top, right, bottom), as shares of the picture's width and height.
    """
    cdef Py_ssize_t height = pixels.shape[0], width = pixels.shape[1], window, start, stop, i
    if not (height and width and pixels.shape[2] == 3 and windows.shape[1] == 4 and 0 < side <= 256):
        raise ValueError("expected RGB pixels, windows of four edges and a side of 1 to 256")
    for window in range(windows.shape[0]):
        for i in range(4):
            if not -16 < windows[window, i] < 16:
                raise ValueError("a window lies far outside the picture")
    result = np.empty((windows.shape[0], side, side, 3), np.uint8)
    cdef uint8_t[:, :, :, ::1] out = result
    cdef float[::1] line_buffer = np.zeros(3 * width + 1, np.float32)
    cdef float *line = &line_buffer[0]
    cdef Span rows
    cdef Span columns[256]
    cdef int row, column
    with nogil:
        for window in range(windows.shape[0]):
            for column in range(side):
                columns[column] = cell_span(windows[window, 0], windows[window, 2], column, side, width)
            start, stop = 3 * columns[0].first, 3 * columns[side - 1].last + 3
            for row in range(side):
                rows = cell_span(windows[window, 1], windows[window, 3], row, side, height)
                blend_rows(&pixels[0, 0, 0], 3 * width, rows, start, stop, line)
                for column in range(side):
                    blend_columns(line, &columns[column], &out[window, row, column, 0])
    return result


cdef inline Span smooth_span(double extent, int cell, int cells, Py_ssize_t pixels) noexcept nogil:
    """A cell is at least a pixel wide, so that enlarging interpolates."""
    cdef double centre = (cell + 0.5) * extent / cells, reach = max(extent / cells, 1.0 / pixels) / 2
    return cell_span(centre - reach, centre + reach, 0, 1, pixels)


def resize_grey(const uint8_t[:, :, ::1] pixels, (double, double) extent, int width, int height):
    """The luma of a grey or RGB picture as height x width means, of the share `extent` of each side."""
    cdef Py_ssize_t rows = pixels.shape[0], columns = pixels.shape[1], channels = pixels.shape[2], i
    if not (rows and columns and channels in (1, 3) and 0 < width <= 4096 and 0 < height <= 4096):
        raise ValueError("expected grey or RGB pixels, and sides of 1 to 4096")
    if not (0 < extent[0] <= 1 and 0 < extent[1] <= 1):
        raise ValueError("the extent lies outside the picture")
    result = np.empty((height, width), np.uint8)
    cdef uint8_t[:, ::1] out = result
    cdef float[::1] line_buffer = np.empty(channels * columns, np.float32)
    cdef uint8_t[::1] span_buffer = np.empty(width * sizeof(Span), np.uint8)
    cdef float *line = &line_buffer[0]
    cdef Span *spans = <Span*>&span_buffer[0]
    cdef Span span
    cdef float mean
    cdef int x, y
    with nogil:
        for x in range(width):
            spans[x] = smooth_span(extent[0], x, width, columns)
        for y in range(height):
            span = smooth_span(extent[1], y, height, rows)
            blend_rows(&pixels[0, 0, 0], channels * columns, span, 0, channels * columns, line)
            if channels == 3:
                for i in range(columns):
                    mean = <float>0.299 * line[3 * i] + <float>0.587 * line[3 * i + 1]
                    line[i] = mean + <float>0.114 * line[3 * i + 2]
            for x in range(width):
                span = spans[x]
                mean = <float>0.501 + span.first_share * line[span.first] + span.last_share * line[span.last]
                for i in range(span.first + 1, span.last):
                    mean += span.share * line[i]
                out[y, x] = min(<int>mean, 255)
    return result


def strays(const uint8_t[:, :, ::1] pixels, int tolerance):
    """For each row and for each column, how many of its pixels stray from the colour of the first pixel."""
    cdef Py_ssize_t height = pixels.shape[0], width = pixels.shape[1], y, x
    if not (height and width and pixels.shape[2] == 3):
        raise ValueError("expected RGB pixels")
    result = np.zeros(height, np.int64), np.zeros(width, np.int64)
    cdef int64_t[::1] rows = result[0], columns = result[1]
    cdef int red = pixels[0, 0, 0], green = pixels[0, 0, 1], blue = pixels[0, 0, 2], count, stray
    cdef const uint8_t *line
    with nogil:
        for y in range(height):
            line, count = &pixels[y, 0, 0], 0
            for x in range(width):
                stray = tolerance < max(
                    abs(line[3 * x] - red), abs(line[3 * x + 1] - green), abs(line[3 * x + 2] - blue)
                )
                columns[x] += stray
                count += stray
            rows[y] = count
    return result
