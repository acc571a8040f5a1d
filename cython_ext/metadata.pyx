"""Reads the msgpack of stored metadata in bulk, for filters."""

from libc.math cimport NAN
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy

from cpu cimport detect_cpu, hash_bytes, load64, popcount, prefetch
from memory cimport allocate
from parts cimport METADATA, Part, Segment, SegmentSet, find_row, open_part, segment_set_of, span
from unpacking cimport (
    ARRAY, MAP, NATURAL, NEGATIVE, REAL, TEXT, Token, read_token, read_value, real_of, token_digest,
)

import numpy as np


cdef extern from "Python.h":
    double PyOS_string_to_double(const char* text, char** end, void* overflow_exception) except? -1


cdef enum:
    LONGEST_NUMBER = 100  # characters of a text that counts as a number
    BATCH = 32  # rows whose slots in a dictionary are fetched from memory at once

ctypedef fused code_t:
    uint8_t
    uint16_t
    uint32_t

detect_cpu()


# Values


cdef inline Py_ssize_t skip_digits(const char* text, Py_ssize_t at) noexcept nogil:
    while c"0" <= text[at] <= c"9":
        at += 1
    return at


cdef double spelled_number(const uint8_t* string, Py_ssize_t size) except? -1:
    """The number that a text spells in decimal, or NaN. It must agree with `number_in` in filters.py."""
    cdef char text[LONGEST_NUMBER + 1]
    cdef Py_ssize_t first = 0, start, at, digits
    if size > LONGEST_NUMBER:
        return NAN
    while size and string[size - 1] == c" ":
        size -= 1
    memcpy(text, string, size)
    text[size] = 0
    while text[first] == c" ":
        first += 1
    start = first + (text[first] in b"+-")
    at = skip_digits(text, start)
    digits = at - start
    if text[at] == c".":
        at = skip_digits(text, at + 1)
        digits = at - start - 1
    if digits and text[at] in b"eE":
        start = at + 1 + (text[at + 1] in b"+-")
        at = skip_digits(text, start)
        digits = at - start
    return PyOS_string_to_double(text + first, NULL, NULL) if digits and at == size else NAN


def digests(const uint8_t[::1] values, const int64_t[::1] offsets):
    """A hash of each packed value, which is the same for values that are equal in Python."""
    result = np.zeros(len(offsets) - 1, np.uint64)
    cdef uint64_t[::1] out = result
    cdef const uint8_t* data = &values[0] if len(values) else NULL
    cdef Py_ssize_t i
    with nogil:
        for i in range(out.shape[0]):
            read_value(data + offsets[i], data + offsets[i + 1], &out[i])
    return result


def numbers(const uint8_t[::1] values, const int64_t[::1] offsets):
    """The float nearest to each value that is a number or spells one, and NaN for the others."""
    result = np.full(len(offsets) - 1, np.nan)
    cdef double[::1] out = result
    cdef const uint8_t* data = &values[0] if len(values) else NULL
    cdef Token token
    cdef Py_ssize_t i
    for i in range(out.shape[0]):
        if read_token(data + offsets[i], data + offsets[i + 1], &token) == NULL:
            continue
        if token.type == NATURAL:
            out[i] = token.bits
        elif token.type == NEGATIVE:
            out[i] = <int64_t>token.bits
        elif token.type == REAL:
            out[i] = real_of(&token)
        elif token.type == TEXT:
            out[i] = spelled_number(token.string, token.bits)
    return result


def text_order(const uint8_t[::1] values, const int64_t[::1] offsets, bytes text not None):
    """For each value -1, 0 or 1 as it sorts before, with or after some UTF-8, and NaN if it is not text."""
    result = np.full(len(offsets) - 1, np.nan, np.float32)
    cdef float[::1] out = result
    cdef const uint8_t* data = &values[0] if len(values) else NULL
    cdef const char* other = text
    cdef int64_t size = len(text), order
    cdef Token token
    cdef Py_ssize_t i
    with nogil:
        for i in range(out.shape[0]):
            if read_token(data + offsets[i], data + offsets[i + 1], &token) != NULL and token.type == TEXT:
                order = memcmp(token.string, other, min(<int64_t>token.bits, size))
                order = order or <int64_t>token.bits - size
                out[i] = (order > 0) - (order < 0)
    return result


# Columns


cdef inline bint same_bytes(const uint8_t* first, const uint8_t* second, uint64_t size) noexcept nogil:
    """Most keys and values are so short that calling memcmp would cost more than comparing them."""
    cdef uint64_t i
    if size > 16:
        return memcmp(first, second, size) == 0
    for i in range(size):
        if first[i] != second[i]:
            return False
    return True


cdef inline int64_t look_up(
    const uint8_t* at, const uint8_t* end, const Token* key, const uint8_t** value
) noexcept nogil:
    """The size of the value under a key of a map, 0 if there is none, or -1 if the map is malformed."""
    cdef Token token
    cdef uint64_t _entry
    cdef bint found
    at = read_token(at, end, &token)
    if at == NULL or token.type != MAP:
        return -1
    for _entry in range(token.bits // 2):
        value[0] = read_token(at, end, &token)
        if value[0] == NULL or token.type >= ARRAY:
            return -1
        if (token.type == TEXT) != (key.type == TEXT):
            found = False
        elif key.type == TEXT:
            found = token.bits == key.bits and same_bytes(token.string, key.string, key.bits)
        else:
            found = token_digest(&token) == token_digest(key)
        at = read_value(value[0], end, NULL)
        if at == NULL:
            return -1
        if found:
            return at - value[0]
    return 0


cdef struct Value:
    const uint8_t* data
    int64_t size
    uint64_t digest  # 32 bits


cdef struct Dictionary:
    # Distinct byte strings, numbered from 1, in a hash table with linear probing.
    uint8_t* data
    int64_t* offsets
    uint64_t count  # with the empty string, which is number 0
    uint64_t* slots  # each 0, or a string's hash in the upper half and its number in the lower
    uint64_t mask


cdef int grow(Dictionary* known, uint64_t rows) except -1 nogil:
    """So many distinct values suggest that all differ, so a large table grows to its final size at once."""
    cdef uint64_t mask = 4 * known.mask + 3 if known.mask else 1023, old, slot
    if known.mask >> 17:
        mask = 2 * known.mask + 1
        while mask < 2 * rows:
            mask = 2 * mask + 1
    cdef uint64_t* slots = <uint64_t*>allocate(mask + 1, 8)
    for old in range(known.mask + 1 if known.mask else 0):
        if known.slots[old]:
            slot = known.slots[old] >> 32 & mask
            while slots[slot]:
                slot = (slot + 1) & mask
            slots[slot] = known.slots[old]
    free(known.slots)
    known.slots, known.mask = slots, mask
    return 0


cdef inline uint32_t code_of(Dictionary* known, const Value* value) noexcept nogil:
    """The table must have room for one more string."""
    cdef uint64_t slot = value.digest & known.mask, code
    while known.slots[slot]:
        code = <uint32_t>known.slots[slot]
        if known.slots[slot] >> 32 == value.digest:
            if known.offsets[code + 1] - known.offsets[code] == value.size:
                if same_bytes(known.data + known.offsets[code], value.data, value.size):
                    return code
        slot = (slot + 1) & known.mask
    code = known.count
    memcpy(known.data + known.offsets[code], value.data, value.size)
    known.offsets[code + 1] = known.offsets[code] + value.size
    known.slots[slot] = value.digest << 32 | code
    known.count += 1
    return code


def column(capsule, Py_ssize_t index, bytes packed_key not None):
    """One key's values in a segment: a code for each row, and the packed value of each code, with offsets.

    Code 0, whose value is empty, stands for the rows without the key.
    """
    cdef SegmentSet* segset = segment_set_of(capsule)
    cdef const uint8_t* data = packed_key
    cdef Token key
    if not 0 <= index < segset.count or read_token(data, data + len(packed_key), &key) == NULL:
        raise ValueError("expected a segment and a key")
    cdef Segment* segment = &segset.segments[index]
    cdef Part* part = open_part(segset, segment, METADATA)
    codes = np.zeros(segment.rows, np.uint32)
    # These have room for the worst case, but only the pages that are written to take memory.
    values, offsets = np.empty(part.size, np.uint8), np.zeros(segment.rows + 2, np.int64)
    cdef uint32_t[::1] out = codes
    cdef uint8_t[::1] value_bytes = values
    cdef int64_t[::1] value_offsets = offsets
    cdef Dictionary known = Dictionary(&value_bytes[0], &value_offsets[0], 1, NULL, 0)
    cdef uint8_t[::1] scratch = np.empty(part.size, np.uint8)  # for the rows that cross into another block
    cdef uint8_t* spare
    cdef uint64_t batch, i, count, offset = 0
    cdef int64_t size
    cdef Value found[BATCH]
    try:
        with nogil:
            for batch in range((segment.rows + BATCH - 1) // BATCH):
                if 2 * known.count + BATCH > known.mask:
                    grow(&known, segment.rows)
                count, spare = min(<uint64_t>BATCH, segment.rows - BATCH * batch), &scratch[0]
                for i in range(count):
                    size = find_row(segset, segment, part, BATCH * batch + i, &offset)
                    if size:
                        data = span(segset, segment, part, offset, size, spare)
                        spare += size if data == spare else 0
                        size = look_up(data, data + size, &key, &found[i].data)
                    if size < 0:
                        segset.refuse(segset, segment, part)
                    found[i].size = size
                    if size:
                        found[i].digest = hash_bytes(found[i].data, size, 0) >> 32
                        prefetch(known.slots + (found[i].digest & known.mask))
                for i in range(count):
                    if found[i].size:
                        out[BATCH * batch + i] = code_of(&known, &found[i])
    finally:
        free(known.slots)
    return codes, values[:offsets[known.count]].copy(), offsets[:known.count + 1].copy()


# Bitmaps


def rows_with(const code_t[::1] codes, const uint8_t[::1] verdicts):
    """A bitmap of the rows whose code has the verdict 1, lowest bit first. Each code must have a verdict."""
    cdef Py_ssize_t rows = len(codes), byte, row
    bitmap = np.zeros((rows + 7) // 8, np.uint8)
    cdef uint8_t[::1] out = bitmap
    cdef unsigned bits
    with nogil:
        for byte in range(rows // 8):
            bits = 0
            for row in range(8):
                bits |= verdicts[codes[8 * byte + row]] << row
            out[byte] = bits
        for row in range(rows // 8 * 8, rows):
            out[row // 8] |= verdicts[codes[row]] << row % 8
    return bitmap


def count_ones(const uint8_t[::1] bitmap):
    cdef Py_ssize_t size = len(bitmap), total = 0, i
    for i in range(size // 8):
        total += popcount(load64(&bitmap[8 * i]))
    for i in range(size // 8 * 8, size):
        total += popcount(bitmap[i])
    return total
