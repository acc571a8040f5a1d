"""Packs many names or dicts into the very bytes that msgpack gives, with no Python call for each."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_GET_SIZE
from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.unicode cimport PyUnicode_AsEncodedString
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

import numpy as np


cdef extern from "Python.h":
    bint PyUnicode_IS_COMPACT_ASCII(object text)
    Py_ssize_t PyUnicode_GET_LENGTH(object text)
    void* PyUnicode_DATA(object text)


# Longer or deeper values go to the fallback, which enforces the limits. These are well within them.
cdef enum:
    LONGEST = 65535
    DEEPEST = 16

cdef object NUMPY_SCALAR = np.generic


cdef struct Cursor:
    uint8_t* at
    uint8_t* end  # a header of 9 bytes may run past it


cdef inline void put_number(Cursor* out, uint8_t tag, uint64_t bits, int size) noexcept:
    cdef int i
    out.at[0] = tag
    for i in range(size):
        out.at[size - i] = <uint8_t>(bits >> 8 * i)
    out.at += 1 + size


cdef inline void put_integer(Cursor* out, int64_t number) noexcept:
    cdef int step  # the size is 2 ** step bytes
    if -32 <= number < 128:
        put_number(out, <uint8_t>number, 0, 0)
    elif number > 0:
        step = (number >> 8 > 0) + (number >> 16 > 0) + (number >> 32 > 0)
        put_number(out, 0xCC + step, number, 1 << step)
    else:
        step = (~number >> 7 > 0) + (~number >> 15 > 0) + (~number >> 31 > 0)
        put_number(out, 0xD0 + step, number, 1 << step)


cdef inline bint put_string(Cursor* out, const void* data, Py_ssize_t size, bint text) noexcept:
    if size > out.end - out.at:
        return False
    if text and size < 32:
        put_number(out, 0xA0 + size, 0, 0)
    else:
        put_number(out, (0xD9 if text else 0xC4) + (size > 255), size, 1 + (size > 255))
    memcpy(out.at, data, size)
    out.at += size
    return True


cdef inline bint put_scalar(Cursor* out, object value) except -1:
    """These functions return False for a value that they leave to the fallback."""
    cdef int overflow = 0
    cdef int64_t number
    cdef double real
    if out.at >= out.end:
        return False
    if isinstance(value, str):
        if PyUnicode_IS_COMPACT_ASCII(value):
            return put_string(out, PyUnicode_DATA(value), PyUnicode_GET_LENGTH(value), True)
        value = PyUnicode_AsEncodedString(value, "utf-8", "surrogatepass")
        return put_string(out, PyBytes_AS_STRING(value), PyBytes_GET_SIZE(value), True)
    if type(value) is int:
        number = PyLong_AsLongLongAndOverflow(value, &overflow)
        put_integer(out, number)
        return not overflow
    if type(value) is float:
        real = PyFloat_AS_DOUBLE(value)
        memcpy(&number, &real, 8)
        put_number(out, 0xCB, number, 8)
    elif value is None or value is False or value is True:
        put_number(out, 0xC0 if value is None else 0xC2 + (value is True), 0, 0)
    else:
        return type(value) is bytes and put_string(out, PyBytes_AS_STRING(value), len(<bytes>value), False)
    return True


cdef bint put_value(Cursor* out, object value, int depth) except -1:
    cdef Py_ssize_t size
    cdef bint is_dict = type(value) is dict
    if not (is_dict or type(value) is list or type(value) is tuple):
        if depth and type(value) is not str and type(value) is not int and isinstance(value, NUMPY_SCALAR):
            value = value.item()
        return put_scalar(out, value)
    size = len(value)
    if depth == DEEPEST or size >= out.end - out.at:
        return False
    if size < 16:
        put_number(out, (0x80 if is_dict else 0x90) + size, 0, 0)
    else:
        put_number(out, 0xDE if is_dict else 0xDC, size, 2)
    if is_dict:
        for key, inner in (<dict>value).items():
            if not (put_scalar(out, key) and put_value(out, inner, depth + 1)):
                return False
            size -= 1
    else:
        for inner in value:
            if not put_value(out, inner, depth + 1):
                return False
            size -= 1
    return size == 0  # unless it was changed meanwhile


def pack_rows(tuple values not None, bint names, fallback):
    """The data and offsets of packed values: strs and ints if `names`, or else dicts, which may be None.

    None and an empty dict then have no bytes. `fallback` packs, or refuses, each value that is anything else.
    """
    offsets = np.zeros(len(values) + 1, np.int64)
    cdef int64_t[::1] stops = offsets
    cdef uint8_t* data = NULL
    cdef Py_ssize_t size = 0, room = 0, i
    cdef Cursor out
    cdef bytes packed
    cdef bint done
    try:
        for i, value in enumerate(values):
            reserve(&data, &room, size + LONGEST + 9)
            out = Cursor(data + size, data + size + LONGEST)
            if names:
                done = (type(value) is str or type(value) is int) and put_scalar(&out, value)
            else:
                done = value is None or (type(value) is dict and (not value or put_value(&out, value, 0)))
            if done:
                size = out.at - data
            else:
                packed = fallback(value)
                reserve(&data, &room, size + len(packed))
                memcpy(data + size, PyBytes_AS_STRING(packed), len(packed))
                size += len(packed)
            stops[i + 1] = size
        return np.frombuffer(data[:size] if size else b"", np.uint8), offsets
    finally:
        PyMem_Free(data)


cdef inline int reserve(uint8_t** data, Py_ssize_t* room, Py_ssize_t needed) except -1:
    cdef void* larger
    if needed > room[0]:
        larger = PyMem_Realloc(data[0], needed + needed // 2)
        if larger == NULL:
            raise MemoryError
        data[0], room[0] = <uint8_t*>larger, needed + needed // 2
    return 0
