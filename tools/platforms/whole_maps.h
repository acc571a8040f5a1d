/* With pages larger than the host's, QEMU cuts a map off at the end of its file, so that the file cannot grow
   into it. It does not check a map that is enlarged. arm.py compiles this into LMDB. */

#define _GNU_SOURCE 1
#include <sys/mman.h>

static inline void *whole_map(void *place, size_t size, int access, int flags, int file, off_t offset)
{
    size_t page = 4096;  /* the host's */
    void *start = mmap(place, page, access, flags, file, offset);
    void *whole = start == MAP_FAILED ? start : mremap(start, page, size, MREMAP_MAYMOVE);
    if (whole == MAP_FAILED && start != MAP_FAILED)
        munmap(start, page);
    return whole;
}

#define mmap whole_map
