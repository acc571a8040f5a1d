"""Cutting text into words. What each character is, Python says; the table of its answers fills as we go."""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from cpython.unicode cimport PyUnicode_DATA, PyUnicode_KIND, PyUnicode_READ
from libc.stdint cimport uint8_t, uint32_t

cpdef enum Role:
    UNKNOWN = 0
    GAP  # between words
    LETTER  # goes on with a word of letters
    ALONE  # a word by itself, with any marks after it
    MARK  # belongs to the character before it
    LEADING  # belongs to the character after it
    EMOJI

cdef enum:
    CODE_POINTS = 0x110000


@cython.auto_pickle(False)  # Unpickling would put the table on the stack, which on Windows has only 1 MB.
cdef class Cutter:
    cdef uint8_t roles[CODE_POINTS]  # Threads that fill in the same byte write the same value.
    cdef object role_of

    def __init__(self, role_of):
        self.role_of = role_of

    def cut(self, str text not None, bint with_emoji, bint part_all):
        """The words in UTF-8 with a space between them, their number, and the number of emoji.

        Unless `part_all`, words that touch in the text get no space.
        """
        cdef Py_ssize_t length = len(text), size = 0, words = 0, emoji = 0, i
        cdef int kind = PyUnicode_KIND(text)
        cdef void* data = PyUnicode_DATA(text)
        cdef uint8_t role, before = GAP
        cdef uint32_t point
        cdef uint8_t* out = <uint8_t*>PyMem_Malloc(length * (3 if kind == 1 else 5) + 1)
        if out == NULL:
            raise MemoryError
        try:
            for i in range(length):
                point = PyUnicode_READ(kind, data, i)
                role = self.roles[point]
                if role == LETTER and before == LETTER and point < 0x80:
                    out[size] = point
                    size += 1
                    continue
                if role == UNKNOWN:
                    role = self.role_of(point)
                    self.roles[point] = role
                if role == EMOJI:
                    emoji += 1
                    role = ALONE if with_emoji else GAP
                if role != GAP:
                    if begins_word(before, role):
                        if size and (part_all or before == GAP):
                            out[size] = 32
                            size += 1
                        words += 1
                    size += encode(point, out + size)
                before = role
            return PyBytes_FromStringAndSize(<char*>out, size), words, emoji
        finally:
            PyMem_Free(out)


cdef inline bint begins_word(uint8_t before, uint8_t role) noexcept:
    if role == LETTER:
        return before != LETTER
    return before == GAP or not (role == MARK or (role == ALONE and before == LEADING))


cdef inline int encode(uint32_t point, uint8_t* out) noexcept:
    if point < 0x80:
        out[0] = point
        return 1
    cdef int size = 2 if point < 0x800 else 3 if point < 0x10000 else 4, i
    for i in range(size - 1, 0, -1):
        out[i] = 0x80 | point & 0x3F
        point >>= 6
    out[0] = <uint8_t>(0xFF00 >> size) | point
    return size
