/* What the processor can do, found out when a kernel loads. FPDB_PORTABLE=1 forces the portable paths. */
#ifndef FPDB_CPU_H
#define FPDB_CPU_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The kernels read the little-endian file format in place."
#endif

#define ALWAYS_INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 32")

static inline int wants_portable(void) {
    const char *portable = getenv("FPDB_PORTABLE");
    return portable && *portable == '1';
}

#if defined(__x86_64__)
static int has_popcnt, has_avx2;

__attribute__((constructor)) static void detect_cpu(void) {
    if (wants_portable()) return;
    __builtin_cpu_init();
    has_popcnt = __builtin_cpu_supports("popcnt");
    has_avx2 = has_popcnt && __builtin_cpu_supports("avx2");
}
#elif defined(__aarch64__)
static int has_neon;

__attribute__((constructor)) static void detect_cpu(void) { has_neon = !wants_portable(); }
#endif

/* On ARM the built-in is a NEON instruction, which every 64-bit ARM has. */
ALWAYS_INLINE int popcount(uint64_t bits) {
#if defined(__x86_64__)
    if (__builtin_expect(has_popcnt, 1)) {
        __asm__ volatile("popcnt %0, %0" : "+r"(bits) : : "cc");
        return (int)bits;
    }
#endif
    return __builtin_popcountll(bits);
}

/* The place of the lowest one bit, of which there must be one. */
#define lowest_one(bits) __builtin_ctzll(bits)

/* LMDB values can sit at any address. */
ALWAYS_INLINE uint32_t load32(const void *address) {
    uint32_t value;
    memcpy(&value, address, sizeof value);
    return value;
}

ALWAYS_INLINE uint64_t load64(const void *address) {
    uint64_t value;
    memcpy(&value, address, sizeof value);
    return value;
}

#define prefetch(address) __builtin_prefetch(address)

/* A pointer that one thread fills in while others, without the GIL, look at it. */
#define publish(slot, pointer) __atomic_store_n((const void **)(slot), (pointer), __ATOMIC_RELEASE)
#define published(slot) __atomic_load_n((const void **)(slot), __ATOMIC_ACQUIRE)

#endif
