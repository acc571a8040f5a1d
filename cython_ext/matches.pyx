"""Turns the items that a search found into names and `Match` objects, without a Python call for each."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.object cimport PyTypeObject
from cpython.unicode cimport PyUnicode_DecodeUTF8
from cpython.version cimport PY_VERSION_HEX
from libc.stdint cimport INT64_MAX, int8_t, int64_t, uint8_t, uint64_t

from cpu cimport prefetch
from parts cimport (
    METADATA, NAMES, PAYLOAD, PREAMBLE, Part, Segment, SegmentSet, address, copy_out, find_row, open_part,
    segment_set_of,
)

import numpy as np


cdef extern from *:
    """
    static int set_slot(PyObject *slot, PyObject *instance, PyObject *value) {
        return Py_TYPE(slot)->tp_descr_set(slot, instance, value);
    }
    """
    int set_slot(object slot, object instance, object value) except -1
    object PyType_GenericAlloc(PyTypeObject* cls, Py_ssize_t items)
    bint Py_IS_TYPE(object instance, PyTypeObject* cls)
    PyTypeObject PyMemberDescr_Type
    int PyGC_Disable()
    int PyGC_Enable()


cdef enum:
    AHEAD = 8  # rows that are fetched before their turn


cdef class Column:
    """Reads one column's rows for some items, in their order."""

    cdef SegmentSet* segset
    cdef const int64_t* items
    cdef Py_ssize_t count
    cdef int number
    cdef bytes joined

    cdef Segment* segment_of(self, int64_t item) except NULL:
        cdef Py_ssize_t index
        for index in range(self.segset.count):
            if item - self.segset.segments[index].first_item < self.segset.segments[index].rows:
                return &self.segset.segments[index]
        raise IndexError(f"Nothing is stored under the number {item}.")

    cdef int fetch_ahead(self, Py_ssize_t i, bint offsets) except -1:
        cdef Segment* segment = self.segment_of(self.items[i])
        cdef Part* part = open_part(self.segset, segment, self.number)
        cdef uint64_t offset = 0, row = self.items[i] - segment.first_item
        if offsets and part.width < 0:
            prefetch(address(self.segset, segment, part, PREAMBLE + 4 * row))
        elif not offsets and find_row(self.segset, segment, part, row, &offset):
            prefetch(address(self.segset, segment, part, offset))
        return 0

    cdef Py_ssize_t row(self, Py_ssize_t i, const uint8_t** data) except -1:
        """The size of the i-th item's row. `data` is valid until the next call."""
        cdef Segment* segment = self.segment_of(self.items[i])
        cdef Part* part = open_part(self.segset, segment, self.number)
        cdef uint64_t offset = 0, row = self.items[i] - segment.first_item
        cdef Py_ssize_t size = find_row(self.segset, segment, part, row, &offset)
        if size and i + 2 * AHEAD < self.count:
            self.fetch_ahead(i + 2 * AHEAD, True)
            self.fetch_ahead(i + AHEAD, False)
        if size and offset % PAYLOAD + size <= PAYLOAD:
            data[0] = address(self.segset, segment, part, offset)
        elif size:
            self.joined = PyBytes_FromStringAndSize(NULL, size)
            data[0] = self.joined
            copy_out(self.segset, segment, part, offset, size, <uint8_t*>data[0])
        return size


cdef Column column_of(capsule, int number, const int64_t[::1] items):
    cdef Column column = Column.__new__(Column)
    column.segset, column.number, column.count = segment_set_of(capsule), number, items.shape[0]
    column.items = &items[0] if column.count else NULL
    return column


cdef bint read_integer(const uint8_t* data, Py_ssize_t size, int64_t* number) noexcept:
    """Whether the msgpack is an integer that fits."""
    cdef uint64_t value = 0
    cdef Py_ssize_t i
    if size == 1:
        number[0] = <int8_t>data[0]
        return number[0] >= -32
    if size == 0 or not 0xCC <= data[0] <= 0xD3 or size != 1 + (1 << (data[0] & 3)):
        return False
    if data[0] >= 0xD0 and data[1] >> 7:
        value = ~value
    for i in range(1, size):
        value = value << 8 | data[i]
    number[0] = <int64_t>value
    return data[0] >= 0xD0 or value <= <uint64_t>INT64_MAX


cdef object read_name(const uint8_t* data, Py_ssize_t size, unpack):
    cdef int64_t number
    cdef int header = 0
    if read_integer(data, size, &number):
        return number
    if size and data[0] == 0xA0 + size - 1 and size <= 32:
        header = 1
    elif size > 1 and data[0] == 0xD9 and data[1] == size - 2:
        header = 2
    if header:
        try:
            return PyUnicode_DecodeUTF8(<const char*>data + header, size - header, NULL)
        except UnicodeDecodeError:
            pass
    return unpack((<const char*>data)[:size] if size else b"")


def names(capsule, const int64_t[::1] items, unpack):
    """The items' names. `unpack` reads those that are neither small integers nor short strings."""
    return read_names(column_of(capsule, NAMES, items), unpack)


cdef list read_names(Column column, unpack):
    cdef const uint8_t* data = NULL
    cdef Py_ssize_t i, size
    found = []
    for i in range(column.count):
        size = column.row(i, &data)
        found.append(read_name(data, size, unpack))
    return found


def integer_names(capsule, const int64_t[::1] items):
    """The items' names as an array of int64, or None if one of them does not fit."""
    cdef Column column = column_of(capsule, NAMES, items)
    cdef const uint8_t* data = NULL
    cdef Py_ssize_t i, size
    numbers = np.empty(column.count, np.int64)
    cdef int64_t[::1] out = numbers
    for i in range(column.count):
        size = column.row(i, &data)
        if not read_integer(data, size, &out[i]):
            return None
    return numbers


cdef list metadata(Column column, unpack):
    """`unpack` reads the metadata that is not empty."""
    cdef const uint8_t* data = NULL
    cdef Py_ssize_t i, size
    found = []
    for i in range(column.count):
        size = column.row(i, &data)
        found.append(unpack((<const char*>data)[:size]) if size else {})
    return found


cdef class Builder:
    """Makes objects of a class with slots, without calling it. A slot that has no column is None."""

    cdef type cls
    cdef tuple fields, slots
    cdef object unpack_name, unpack_metadata

    def __cinit__(self, type cls, unpack_name, unpack_metadata):
        self.cls, self.unpack_name, self.unpack_metadata = cls, unpack_name, unpack_metadata
        self.fields = tuple(cls.__slots__)
        self.slots = tuple([getattr(cls, field) for field in self.fields])
        for slot in self.slots:
            if not Py_IS_TYPE(slot, &PyMemberDescr_Type):
                raise TypeError(f"{slot!r} is not a slot of {cls.__name__}.")

    def build(self, capsule, list counts, const int64_t[::1] items, given):
        """Lists of so many objects, for the items with their names, their metadata and the other columns."""
        cdef list values = [None] * len(self.fields)
        cdef dict columns = dict(given)
        columns["name"] = read_names(column_of(capsule, NAMES, items), self.unpack_name)
        columns["metadata"] = metadata(column_of(capsule, METADATA, items), self.unpack_metadata)
        total = sum(counts)
        for field, column in columns.items():
            if len(column) != total or field not in self.fields:
                raise ValueError(f"The column {field!r} does not fit.")
            values[self.fields.index(field)] = column if type(column) is list else column.tolist()
        # Python 3.11's collector would walk through all of them again and again. No other thread runs
        # meanwhile. Later versions collect only between bytecodes, and may have no GIL.
        cdef bint collecting = PY_VERSION_HEX < 0x030C0000 and PyGC_Disable()
        try:
            return self.grouped(counts, values)
        finally:
            if collecting:
                PyGC_Enable()

    cdef list grouped(self, list counts, list values):
        cdef list column, group, groups = []
        cdef Py_ssize_t count, field, i, start = 0
        for count in counts:
            group = []
            for i in range(start, start + count):
                instance = PyType_GenericAlloc(<PyTypeObject*>self.cls, 0)
                for field in range(len(values)):
                    column = values[field]
                    set_slot(self.slots[field], instance, None if column is None else column[i])
                group.append(instance)
            groups.append(group)
            start += count
        return groups
