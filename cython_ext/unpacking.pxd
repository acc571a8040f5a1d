# Reading msgpack in place, a token at a time. No length in it is trusted.

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from cpu cimport hash_bytes, mix64


cdef enum Type:
    NIL, NATURAL, NEGATIVE, REAL, TEXT, BINARY, EXTENSION, ARRAY, MAP


cdef struct Token:
    Type type
    uint64_t bits  # of a number; the size of a string; or how many values a container holds
    const uint8_t* string


cdef inline const uint8_t* read_token(const uint8_t* at, const uint8_t* end, Token* token) noexcept nogil:
    """Read a scalar or a container's header. Returns where the next token begins, or NULL if malformed."""
    if at >= end:
        return NULL
    cdef uint8_t tag = at[0]
    cdef int size = 0, i  # of the big-endian number after the tag
    cdef uint64_t bits = 0
    at += 1
    if 0xA0 <= tag < 0xC0:
        token.type, bits = TEXT, tag & 31
    elif tag < 0x80:
        token.type, bits = NATURAL, tag
    elif tag < 0xA0:
        token.type, bits = MAP if tag < 0x90 else ARRAY, tag & 15
    elif tag >= 0xE0:
        token.type, bits = NEGATIVE, <int64_t>tag - 256
    elif 0xCC <= tag < 0xD4:
        token.type, size = NATURAL, 1 << (tag & 3)
        if tag >= 0xD0 and at < end and at[0] >> 7:
            token.type, bits = NEGATIVE, ~bits
    elif tag >= 0xDC:
        token.type, size = ARRAY if tag < 0xDE else MAP, 2 << (tag & 1)
    elif tag >= 0xD9:
        token.type, size = TEXT, 1 << (tag - 0xD9)
    elif tag >= 0xD4:
        token.type, bits = EXTENSION, 1 << (tag - 0xD4)
    elif tag >= 0xCA:
        token.type, size = REAL, 4 << (tag & 1)
    elif tag >= 0xC7:
        token.type, size = EXTENSION, 1 << (tag - 0xC7)
    elif tag >= 0xC4:
        token.type, size = BINARY, 1 << (tag - 0xC4)
    elif tag == 0xC1:
        return NULL
    else:
        token.type, bits = NIL if tag == 0xC0 else NATURAL, tag & 1  # False is 0 and True is 1, as in Python
    if size > end - at:
        return NULL
    for i in range(size):
        bits = bits << 8 | at[i]
    at += size
    if TEXT <= token.type <= EXTENSION:
        bits += token.type == EXTENSION
        if bits > <uint64_t>(end - at):
            return NULL
        token.string = at
        at += bits
    elif token.type == MAP:
        bits *= 2
    elif tag == 0xCA:
        bits = widened(<uint32_t>bits)
    token.bits = bits
    return at


cdef inline uint64_t widened(uint32_t bits) noexcept nogil:
    """The bits of a float as those of a double."""
    cdef float single
    cdef uint64_t result
    memcpy(&single, &bits, 4)
    cdef double real = single
    memcpy(&result, &real, 8)
    return result


cdef inline double real_of(const Token* token) noexcept nogil:
    cdef double real
    memcpy(&real, &token.bits, 8)
    return real


cdef inline uint64_t token_digest(const Token* token) noexcept nogil:
    cdef double real
    if TEXT <= token.type <= EXTENSION:
        return hash_bytes(token.string, token.bits, token.type)
    if token.type == REAL:
        real = real_of(token)
        if 0 <= real < 18446744073709551616.0 and real == <double><uint64_t>real:
            return mix64(mix64(NATURAL) + <uint64_t>real)
        if -9223372036854775808.0 <= real < 0 and real == <double><int64_t>real:
            return mix64(mix64(NEGATIVE) + <uint64_t><int64_t>real)
    return mix64(mix64(token.type) + token.bits)


cdef inline const uint8_t* read_value(const uint8_t* at, const uint8_t* end, uint64_t* digest) noexcept nogil:
    """Where a value ends, or NULL. Its tokens are added to `digest`, if given, so their order is ignored."""
    cdef Token token
    cdef uint64_t pending = 1
    while pending:
        at = read_token(at, end, &token)
        if at == NULL or pending > <uint64_t>(end - at) + 1:
            return NULL
        pending += (token.bits if token.type >= ARRAY else 0) - 1
        if digest != NULL:
            digest[0] += token_digest(&token)
    return at
