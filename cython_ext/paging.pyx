"""Addresses in LMDB's memory map, for fpdb/store/paging.py. pages.py there gives the layout of a leaf."""

from libc.stdint cimport uint8_t, uintptr_t

from cpu cimport load32, load64


cdef extern from * nogil:
    """
    #ifdef _WIN32
    #define WIN32_LEAN_AND_MEAN
    #include <windows.h>

    enum { POSIX_MADV_NORMAL, POSIX_MADV_RANDOM, POSIX_MADV_WILLNEED };

    /* Windows can fetch pages ahead, but takes no advice on how a map will be read. */
    static int posix_madvise(void *address, size_t size, int advice) {
        WIN32_MEMORY_RANGE_ENTRY range = {address, size};
        return advice == POSIX_MADV_WILLNEED && !PrefetchVirtualMemory(GetCurrentProcess(), 1, &range, 0);
    }
    #else
    #include <sys/mman.h>
    #endif
    """
    int POSIX_MADV_NORMAL, POSIX_MADV_RANDOM, POSIX_MADV_WILLNEED
    int posix_madvise(void* address, size_t size, int advice)


NORMAL, RANDOM, WILL_NEED = POSIX_MADV_NORMAL, POSIX_MADV_RANDOM, POSIX_MADV_WILLNEED


def large_values(const uint8_t[::1] leaf):
    """For each key of a leaf whose value has pages of its own, the first of these and the value's size."""
    cdef const uint8_t* page = &leaf[0]
    cdef size_t i, node, key_size, size = leaf.shape[0]
    values = {}
    for i in range(16, min(load32(page + 12) & 0xFFFF, size - 1), 2):
        node = page[i] | page[i + 1] << 8
        if node + 8 <= size and load32(page + node + 4) & 1:
            key_size = load32(page + node + 4) >> 16
            if node + 16 + key_size <= size:
                key = (<const char*>page)[node + 8:node + 8 + key_size]
                values[key] = load64(page + node + 8 + key_size), load32(page + node)
    return values


def address_of(const uint8_t[::1] buffer):
    return <uintptr_t>&buffer[0]


def advise(uintptr_t address, size_t size, int advice):
    """Advice that the system refuses is of no consequence."""
    with nogil:
        posix_madvise(<void*>address, size, advice)


def read(uintptr_t address, Py_ssize_t size):
    return (<const char*>address)[:size]
