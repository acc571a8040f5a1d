# The nearest items found so far, and the items that need not be looked at again.

from libc.stdint cimport uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memset


cdef enum:
    ITEM_BITS = 46  # an entry is distance << ITEM_BITS | item, so entries sort as matches do


cdef struct Nearest:
    uint64_t* entries  # of all queries so far; from `first` on, this query's, as a heap with the worst on top
    size_t first
    size_t count
    size_t capacity
    size_t k  # 0 for all


cdef struct Seen:
    uint64_t* slots  # item + 1, by open addressing
    size_t count
    size_t capacity


cdef inline int out_of_memory() except -1 with gil:
    raise MemoryError


cdef inline bint is_full(const Nearest* nearest) noexcept nogil:
    return nearest.k and nearest.count - nearest.first == nearest.k


cdef inline int keep(Nearest* nearest, uint64_t entry) except -1 nogil:
    """If the heap is full, the entry must be better than its worst."""
    cdef size_t child, place = 0, size = nearest.count - nearest.first
    cdef uint64_t* heap
    if is_full(nearest):
        heap = nearest.entries + nearest.first
        while 2 * place + 1 < size:
            child = 2 * place + 1
            child += child + 1 < size and heap[child + 1] > heap[child]
            if heap[child] < entry:
                break
            heap[place], place = heap[child], child
    else:
        if nearest.count == nearest.capacity:
            heap = <uint64_t*>realloc(nearest.entries, (2 * nearest.count + 64) * sizeof(uint64_t))
            if heap == NULL:
                out_of_memory()
            nearest.entries, nearest.capacity = heap, 2 * nearest.count + 64
        heap, place = nearest.entries + nearest.first, size
        nearest.count += 1
        while place and heap[(place - 1) // 2] < entry:
            heap[place], place = heap[(place - 1) // 2], (place - 1) // 2
    heap[place] = entry
    return 0


cdef inline void forget(Seen* seen) noexcept nogil:
    if seen.capacity > 1024:
        free(seen.slots)
        seen.slots, seen.capacity = NULL, 0
    elif seen.count:
        memset(seen.slots, 0, seen.capacity * sizeof(uint64_t))
    seen.count = 0


cdef inline uint64_t* slot_of(Seen* seen, uint64_t mark) noexcept nogil:
    cdef size_t place = (mark * 0x9e3779b97f4a7c15ULL >> 24) & (seen.capacity - 1)
    while seen.slots[place] and seen.slots[place] != mark:
        place = (place + 1) & (seen.capacity - 1)
    return &seen.slots[place]


cdef inline bint is_new(Seen* seen, uint64_t item) except -1 nogil:
    """Whether the item is seen for the first time."""
    cdef Seen grown
    cdef size_t place
    cdef uint64_t* slot
    if 2 * seen.count >= seen.capacity:
        grown.count, grown.capacity = seen.count, 4 * seen.capacity if seen.capacity else 64
        grown.slots = <uint64_t*>calloc(grown.capacity, sizeof(uint64_t))
        if grown.slots == NULL:
            out_of_memory()
        for place in range(seen.capacity):
            if seen.slots[place]:
                slot_of(&grown, seen.slots[place])[0] = seen.slots[place]
        free(seen.slots)
        seen[0] = grown
    slot = slot_of(seen, item + 1)
    if slot[0]:
        return False
    slot[0] = item + 1
    seen.count += 1
    return True
