"""The keys of many bit fingerprints."""

from libc.stdint cimport int32_t, uint8_t, uint64_t
from libc.string cimport memcpy

from cpu cimport prefetch
from keying cimport KeyPlan, key_of, key_plan

import numpy as np


def keys(const uint8_t[:, ::1] fingerprints, const int32_t[:, ::1] positions, const int32_t[::1] widths):
    """A row of keys for each table."""
    cdef KeyPlan plan = key_plan(positions, widths)
    cdef Py_ssize_t row, count = fingerprints.shape[0], width = fingerprints.shape[1]
    cdef Py_ssize_t first = np.min(positions) // 8
    result = np.empty((plan.tables, count), np.uint64)
    cdef uint64_t[:, ::1] out = result
    cdef uint8_t[::1] padded = np.zeros(width + 16, np.uint8)
    cdef const uint8_t* fingerprint
    cdef int table
    with nogil:
        for row in range(count):
            fingerprint = &fingerprints[row, 0]
            if (count - row - 1) * width < 9:
                fingerprint = <const uint8_t*>memcpy(&padded[0], fingerprint, width)
            if row + 16 < count:
                prefetch(&fingerprints[row + 16, first])
            for table in range(plan.tables):
                out[table, row] = key_of(&plan, fingerprint, table)
    return result
