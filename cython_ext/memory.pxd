# Allocation that raises MemoryError, with or without the GIL.

from libc.stdlib cimport calloc


cdef inline int out_of_memory() except -1 with gil:
    raise MemoryError


cdef inline void* allocate(size_t count, size_t size) except NULL nogil:
    """Zeroed memory, for the caller to free."""
    cdef void* memory = calloc(count or 1, size)
    if memory == NULL:
        out_of_memory()
    return memory
