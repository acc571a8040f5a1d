# A query with the nearest items found so far, and the items that need not be looked at again.

from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memset

from memory cimport allocate, out_of_memory


cdef enum:
    ITEM_BITS = 46  # an entry is distance << ITEM_BITS | item, so entries sort as matches do


cdef struct Query:
    const uint8_t* fingerprint  # with 32 readable bytes after it
    uint64_t mask  # the bits of a key that a probe may flip
    uint64_t* entries  # a heap with the worst on top
    size_t count
    size_t capacity
    size_t k  # 0 for all
    int bound  # the distance beyond which nothing can enter the answer any more
    int steps  # how far it has probed


cdef struct Seen:
    uint64_t* slots  # item + 1, by open addressing
    size_t count
    size_t capacity


cdef inline uint64_t item_of(uint64_t entry) noexcept nogil:
    return entry & ((<uint64_t>1 << ITEM_BITS) - 1)


cdef inline bint is_full(const Query* query) noexcept nogil:
    return query.k and query.count == query.k


cdef inline bint would_keep(const Query* query, uint64_t entry) noexcept nogil:
    return entry < query.entries[0] if is_full(query) else <int>(entry >> ITEM_BITS) <= query.bound


cdef inline void replace_top(uint64_t* heap, size_t size, uint64_t entry) noexcept nogil:
    cdef size_t child, place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += heap[child + (child + 1 < size)] > heap[child]
        if heap[child] < entry:
            break
        heap[place], place = heap[child], child
    heap[place] = entry


cdef inline int keep(Query* query, uint64_t entry) except -1 nogil:
    """Add an entry that `would_keep` accepts."""
    cdef size_t place = query.count
    cdef uint64_t* heap = query.entries
    if is_full(query):
        replace_top(heap, query.count, entry)
    else:
        if query.count == query.capacity:
            heap = <uint64_t*>realloc(heap, (2 * query.count + 16) * sizeof(uint64_t))
            if heap == NULL:
                out_of_memory()
            query.entries, query.capacity = heap, 2 * query.count + 16
        query.count += 1
        while place and heap[(place - 1) // 2] < entry:
            heap[place], place = heap[(place - 1) // 2], (place - 1) // 2
        heap[place] = entry
    if is_full(query):
        query.bound = heap[0] >> ITEM_BITS
    return 0


cdef inline void sort_entries(Query* query) noexcept nogil:
    """Best first, after which they are no heap."""
    cdef size_t size = query.count
    cdef uint64_t worst
    while size > 1:
        size, worst = size - 1, query.entries[0]
        replace_top(query.entries, size, query.entries[size])
        query.entries[size] = worst


cdef inline void free_queries(Query* queries, size_t count) noexcept nogil:
    cdef size_t i
    for i in range(count):
        free(queries[i].entries)
    free(queries)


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
        grown.slots = <uint64_t*>allocate(grown.capacity, sizeof(uint64_t))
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
