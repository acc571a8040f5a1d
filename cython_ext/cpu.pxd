from libc.stdint cimport uint8_t, uint32_t, uint64_t


cdef extern from "cpu.h" nogil:
    void detect_cpu()
    uint64_t swap_bytes(uint64_t word)
    int popcount(uint64_t bits)
    int lowest_one(uint64_t bits)
    uint32_t load32(const void* address)
    uint64_t load64(const void* address)
    void prefetch(const void* address)
    void publish(void* slot, const void* pointer)
    const void* published(void* slot)


cdef extern from "hashing.h" nogil:
    uint64_t mix64(uint64_t value)
    uint64_t hash_bytes(const uint8_t* data, size_t size, uint64_t seed)
