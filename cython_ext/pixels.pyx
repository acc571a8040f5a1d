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
    span.last_share = (high - span.last) / (high - low)
    return span


cdef inline float share_of(const Span *span, Py_ssize_t pixel) noexcept nogil:
    if pixel == span.first:
        return span.first_share
    return span.last_share if pixel == span.last else span.share


def resize(const uint8_t[:, :, ::1] pixels, const double[:, ::1] windows, int side):
    """The mean colours of side x side cells in each window of an RGB picture.

    A window is (left, top, right, bottom), as shares of the picture's width and height.
    """
    cdef Py_ssize_t height = pixels.shape[0], width = pixels.shape[1], window, y, x, i
    if not (height and width and pixels.shape[2] == 3 and windows.shape[1] == 4 and 0 < side <= 256):
        raise ValueError("expected RGB pixels, windows of four edges and a side of 1 to 256")
    for window in range(windows.shape[0]):
        for i in range(4):
            if not -16 < windows[window, i] < 16:
                raise ValueError("a window lies far outside the picture")
    result = np.empty((windows.shape[0], side, side, 3), np.uint8)
    cdef uint8_t[:, :, :, ::1] out = result
    cdef float[::1] line_buffer = np.empty(3 * width, np.float32)
    cdef float *line = &line_buffer[0]
    cdef const uint8_t *source
    cdef Span rows
    cdef Span columns[256]
    cdef int row, column
    cdef float share, red, green, blue
    with nogil:
        for window in range(windows.shape[0]):
            for column in range(side):
                columns[column] = cell_span(windows[window, 0], windows[window, 2], column, side, width)
            for row in range(side):
                rows = cell_span(windows[window, 1], windows[window, 3], row, side, height)
                for i in range(3 * width):
                    line[i] = 0
                for y in range(rows.first, rows.last + 1):
                    share, source = share_of(&rows, y), &pixels[y, 0, 0]
                    for i in range(3 * width):
                        line[i] += share * source[i]
                for column in range(side):
                    # A little over a half, so that means of exactly n + 1/2 all round one way.
                    red = green = blue = 0.501
                    for x in range(columns[column].first, columns[column].last + 1):
                        share = share_of(&columns[column], x)
                        red += share * line[3 * x]
                        green += share * line[3 * x + 1]
                        blue += share * line[3 * x + 2]
                    out[window, row, column, 0] = <uint8_t>min(<int>red, 255)
                    out[window, row, column, 1] = <uint8_t>min(<int>green, 255)
                    out[window, row, column, 2] = <uint8_t>min(<int>blue, 255)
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
