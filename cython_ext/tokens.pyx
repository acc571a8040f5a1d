"""Sets of Python tokens as 64-bit hashes, which are the same on every platform and in every run."""

import numpy as np

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from cpython.number cimport PyIndex_Check, PyNumber_Index
from cpython.object cimport PyObject
from cpython.sequence cimport PySequence_Fast_GET_SIZE, PySequence_Fast_ITEMS
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport free, qsort
from libc.string cimport memset

from cpu cimport detect_cpu, load64, mix64, prefetch
from signing cimport Signer, feed, finish, start_signer


cdef extern from "Python.h":
    bint PyUnicode_CheckExact(PyObject* text)
    bint PyUnicode_IS_COMPACT_ASCII(PyObject* text)
    Py_ssize_t PyUnicode_GET_LENGTH(PyObject* text)
    void* PyUnicode_DATA(PyObject* text)
    bint is_list "PyList_CheckExact"(PyObject* values)
    PyObject** list_items "PySequence_Fast_ITEMS"(PyObject* values)
    Py_ssize_t list_size "PyList_GET_SIZE"(PyObject* values)
    bint is_bytes "PyBytes_CheckExact"(PyObject* data)
    Py_ssize_t bytes_size "PyBytes_GET_SIZE"(PyObject* data)
    const uint8_t* bytes_data "(const uint8_t*)PyBytes_AS_STRING"(PyObject* data)

cdef extern from *:
    """
    #ifdef Py_GIL_DISABLED
    #define FREE_THREADED 1
    #else
    #define FREE_THREADED 0
    #endif
    """
    const bint FREE_THREADED

cdef extern from "hashing.h":
    uint64_t hash_payload(const uint8_t* data, size_t size, uint64_t seed)

# As in a Python set, 1, "1" and b"1" are three tokens.
cdef extern from *:
    const uint64_t TEXT "0x243F6A8885A308D3ULL"
    const uint64_t BYTES "0x13198A2E03707344ULL"
    const uint64_t NUMBER "0xA4093822299F31D0ULL"
    const uint64_t LONG_NUMBER "0x082EFA98EC4E6C89ULL"

cdef enum:
    AHEAD = 16  # tokens lie scattered in memory, so waiting for them costs more than hashing them
    CROWDED = 32

detect_cpu()


class TokenError(TypeError):
    """Its argument is the object that is no token."""


cdef inline uint64_t hash_string(bytes data, uint64_t seed) noexcept:
    return hash_payload(<const uint8_t*>PyBytes_AS_STRING(data), PyBytes_GET_SIZE(data), seed)


cdef uint64_t hash_token(object token) except? 0:
    cdef int overflow = 0
    cdef int64_t number
    if isinstance(token, bytes):
        return hash_string(<bytes>token, BYTES)
    if isinstance(token, str):
        return hash_string(str.encode(token, "utf-8", "surrogatepass"), TEXT)
    if not isinstance(token, int):
        if not PyIndex_Check(token) or isinstance(token, np.ndarray):
            raise TokenError(token)
        token = PyNumber_Index(token)
    number = PyLong_AsLongLongAndOverflow(token, &overflow)
    if overflow:
        return hash_string(hex(token).encode(), LONG_NUMBER)
    return mix64(mix64(<uint64_t>number + NUMBER))


cdef inline void prefetch_token(PyObject* token) noexcept:
    prefetch(token)
    prefetch(<char*>token + 56)


cdef inline Py_ssize_t hash_tokens(object tokens, Py_ssize_t count, uint64_t* out, Signer* signer) except -1:
    """Hash a list or tuple, into `out` or else into the signer.

    Returns its length, which a token's `__index__` or another thread may have shortened.
    """
    cdef Py_ssize_t i = 0
    cdef PyObject** items
    cdef PyObject* token
    cdef uint64_t digest
    with cython.critical_section(tokens):
        items, count = PySequence_Fast_ITEMS(tokens), min(count, PySequence_Fast_GET_SIZE(tokens))
        while i < count:
            if i + AHEAD < count:
                prefetch_token(items[i + AHEAD])
            token = items[i]
            if PyUnicode_CheckExact(token) and PyUnicode_IS_COMPACT_ASCII(token):
                digest = hash_payload(<uint8_t*>PyUnicode_DATA(token), PyUnicode_GET_LENGTH(token), TEXT)
            elif is_bytes(token):
                digest = hash_payload(bytes_data(token), bytes_size(token), BYTES)
            else:
                digest = hash_token(<object>token)
                items, count = PySequence_Fast_ITEMS(tokens), min(count, PySequence_Fast_GET_SIZE(tokens))
            if out != NULL:
                out[i] = digest
            else:
                feed(signer, digest)
            i += 1
    return count


cdef int compare(const void* first, const void* second) noexcept nogil:
    return (load64(first) > load64(second)) - (load64(first) < load64(second))


cdef Py_ssize_t sort_distinct(
    const uint64_t* hashes, Py_ssize_t count, uint64_t* out, Py_ssize_t* ends
) noexcept nogil:
    """Hashes are uniform, so dealing them into buckets all but sorts them. `ends` holds 4 * count + 2."""
    cdef int shift = 63
    cdef Py_ssize_t buckets = 2, start = 0, kept = 0, size, i, j
    cdef uint64_t value
    while buckets < 2 * count:
        buckets, shift = 2 * buckets, shift - 1
    memset(ends, 0, buckets * sizeof(Py_ssize_t))
    for i in range(count):
        ends[hashes[i] >> shift] += 1
    cdef Py_ssize_t fullest = 0
    for i in range(buckets):
        size = ends[i]
        ends[i], start, fullest = start, start + size, max(fullest, size)
    for i in range(count):
        out[ends[hashes[i] >> shift]] = hashes[i]
        ends[hashes[i] >> shift] += 1
    if fullest > CROWDED:
        start = 0
        for i in range(buckets):
            if ends[i] - start > CROWDED:
                qsort(out + start, ends[i] - start, 8, compare)
            start = ends[i]
    for i in range(1, count):
        value, j = out[i], i
        while j and out[j - 1] > value:
            out[j] = out[j - 1]
            j -= 1
        out[j] = value
    for i in range(count):
        out[kept] = out[i]
        kept += i + 1 == count or out[i + 1] != out[i]
    return kept


cpdef bytes token_hashes(tokens):
    """The distinct hashes of some tokens, in rising order."""
    if type(tokens) is not list and type(tokens) is not tuple:
        tokens = list(tokens)
    cdef Py_ssize_t count = len(tokens)
    cdef uint64_t* hashes = <uint64_t*>PyMem_Malloc(8 * (6 * count + 2))
    if hashes == NULL:
        raise MemoryError
    cdef uint64_t* ordered = hashes + count
    try:
        count = hash_tokens(tokens, count, hashes, NULL)
        count = sort_distinct(hashes, count, ordered, <Py_ssize_t*>(ordered + count))
        return PyBytes_FromStringAndSize(<char*>ordered, 8 * count)
    finally:
        PyMem_Free(hashes)


cdef bytes token_signature(tokens, Signer* signer):
    if type(tokens) is not list and type(tokens) is not tuple:
        tokens = list(tokens)
    cdef bytes signature = PyBytes_FromStringAndSize(NULL, 4 * signer.hashes)
    hash_tokens(tokens, len(tokens), NULL, signer)
    finish(signer, PyBytes_AS_STRING(signature))
    return signature


cdef inline void prefetch_sets(PyObject** sets, Py_ssize_t count) noexcept:
    """Reaching a token takes three reads from memory. Start each for another of the sets to come."""
    cdef Py_ssize_t i
    if count > 2:
        prefetch(sets[2])
    if FREE_THREADED:  # Another thread might be resizing those lists.
        return
    if count > 1 and is_list(sets[1]):
        for i in range(0, min(list_size(sets[1]), 2 * AHEAD), 8):
            prefetch(list_items(sets[1]) + i)
    if count > 0 and is_list(sets[0]):
        for i in range(min(list_size(sets[0]), AHEAD)):
            prefetch_token(list_items(sets[0])[i])


def fingerprints(tuple sets not None, bytes permutations not None):
    """For each set of tokens its MinHash signature, or without permutations its `token_hashes`."""
    cdef Signer signer
    cdef PyObject** upcoming = PySequence_Fast_ITEMS(sets)
    cdef Py_ssize_t i, count = len(sets)
    results = []
    start_signer(&signer, PyBytes_AS_STRING(permutations), len(permutations) // 4)
    try:
        prefetch_sets(upcoming, count)
        for i in range(count):
            prefetch_sets(upcoming + i + 1, count - i - 1)
            results.append(token_signature(sets[i], &signer) if permutations else token_hashes(sets[i]))
        return results
    finally:
        free(signer.memory)


def shingle_fingerprints(
    tuple texts not None, Py_ssize_t size, bint by_characters, bytes permutations not None
):
    """`fingerprints` of the runs of `size` words or characters in UTF-8 texts with single spaces."""
    cdef Signer signer
    if size < 1:
        raise ValueError("a shingle has at least one word")
    start_signer(&signer, PyBytes_AS_STRING(permutations), len(permutations) // 4)
    try:
        return [shingle_fingerprint(<bytes?>text, size, by_characters, &signer) for text in texts]
    finally:
        free(signer.memory)


cdef bytes shingle_fingerprint(bytes text, Py_ssize_t size, bint by_characters, Signer* signer):
    cdef const uint8_t* data = <const uint8_t*>PyBytes_AS_STRING(text)
    cdef Py_ssize_t length = len(text), units = length > 0, gap = not by_characters, found = 1, count, i
    for i in range(1, length):
        units += (data[i] & 0xC0) != 0x80 if by_characters else data[i - 1] == 32
    size = min(size, units)
    count = units - size + 1 if units else 0
    cdef uint64_t* hashes = <uint64_t*>PyMem_Malloc(8 * (6 * units + 4))
    if hashes == NULL:
        raise MemoryError
    cdef uint64_t* ordered = hashes + count
    cdef Py_ssize_t* starts = <Py_ssize_t*>(ordered + count)
    cdef bytes signature
    try:
        starts[0] = 0
        for i in range(1, length):
            starts[found] = i
            found += (data[i] & 0xC0) != 0x80 if by_characters else data[i - 1] == 32
        starts[units] = length + gap
        for i in range(count):
            hashes[i] = hash_payload(data + starts[i], starts[i + size] - starts[i] - gap, TEXT)
        if not signer.hashes:
            count = sort_distinct(hashes, count, ordered, starts)
            return PyBytes_FromStringAndSize(<char*>ordered, 8 * count)
        signature = PyBytes_FromStringAndSize(NULL, 4 * signer.hashes)
        for i in range(count):
            feed(signer, hashes[i])
        finish(signer, PyBytes_AS_STRING(signature))
        return signature
    finally:
        PyMem_Free(hashes)


def jaccard(
    const uint64_t[::1] first,
    const int64_t[::1] first_offsets,
    const int64_t[::1] first_rows,
    const uint64_t[::1] second,
    const int64_t[::1] second_offsets,
    const int64_t[::1] second_rows,
):
    """The similarity of each pair of rows, which are sorted sets. That of two empty sets is 0."""
    cdef Py_ssize_t pairs = first_rows.shape[0], pair
    if second_rows.shape[0] != pairs:
        raise ValueError("the rows do not pair up")
    check_rows(first.shape[0], first_offsets, first_rows)
    check_rows(second.shape[0], second_offsets, second_rows)
    result = np.empty(pairs)
    cdef double[::1] out = result
    cdef int64_t i, j, i_stop, j_stop, shared, total
    cdef uint64_t left, right
    with nogil:
        for pair in range(pairs):
            i, i_stop = first_offsets[first_rows[pair]], first_offsets[first_rows[pair] + 1]
            j, j_stop = second_offsets[second_rows[pair]], second_offsets[second_rows[pair] + 1]
            shared, total = 0, i_stop - i + j_stop - j
            while i < i_stop and j < j_stop:
                left, right = first[i], second[j]
                shared += left == right
                i += left <= right
                j += right <= left
            out[pair] = <double>shared / max(total - shared, 1)
    return result


cdef int check_rows(Py_ssize_t size, const int64_t[::1] offsets, const int64_t[::1] rows) except -1:
    cdef Py_ssize_t i
    for i in range(rows.shape[0]):
        if not (
            0 <= rows[i] < offsets.shape[0] - 1 and 0 <= offsets[rows[i]] <= offsets[rows[i] + 1] <= size
        ):
            raise ValueError("a row lies outside the sets")
    return 0
