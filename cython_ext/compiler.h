/* What GCC, Clang and MSVC spell differently. No other file uses a compiler's extensions.
 *
 * MSVC also has no operators for vectors, no arithmetic on void pointers and no arrays of variable length, and
 * a long has 32 bits on Windows. `make check-msvc` looks for all of these. */
#ifndef FPDB_COMPILER_H
#define FPDB_COMPILER_H

#include <stdint.h>
#include <stdlib.h>

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The kernels read the little-endian file format in place."
#endif

#if defined(__x86_64__) || defined(_M_X64)
#define ON_X86_64
#include <immintrin.h>
#elif defined(__aarch64__) || defined(_M_ARM64)
#define ON_ARM64
#include <arm_neon.h>
#endif

/* TARGET lets a function use instructions that not every processor has. MSVC allows their intrinsics anywhere. */
#if defined(__GNUC__) || defined(__clang__)
#define ALWAYS_INLINE static inline __attribute__((always_inline))
#define TARGET(features) __attribute__((target(features)))
#define UNROLLED _Pragma("GCC unroll 32")
#else
#define ALWAYS_INLINE static __forceinline
#define TARGET(features)
#define UNROLLED
#endif

/* Each branch defines:
 *
 *     swap_bytes(word)
 *     lowest_one(word)          the place of the lowest one bit, of which there must be one
 *     count_ones(word)          at its fastest in a function whose TARGET has POPCNT; elsewhere use popcount
 *     prefetch(address)
 *     publish(slot, pointer)    fill in a pointer while other threads, without the GIL, look at it
 *     published(slot)           and look at it
 *
 * and on x86-64 the instructions popcnt, cpuid and xgetbv. */
#ifndef _MSC_VER

#define likely_true(condition) __builtin_expect(condition, 1)
#define swap_bytes __builtin_bswap64
#define lowest_one __builtin_ctzll
#define count_ones __builtin_popcountll
#define prefetch __builtin_prefetch
#define publish(slot, pointer) __atomic_store_n((const void **)(slot), (pointer), __ATOMIC_RELEASE)
#define published(slot) __atomic_load_n((const void **)(slot), __ATOMIC_ACQUIRE)

#ifdef ON_X86_64
ALWAYS_INLINE int popcnt(uint64_t word) {
    __asm__ volatile("popcnt %0, %0" : "+r"(word) : : "cc");
    return (int)word;
}

static inline void cpuid(int leaf, int out[4]) {
    __asm__ volatile("cpuid" : "=a"(out[0]), "=b"(out[1]), "=c"(out[2]), "=d"(out[3]) : "a"(leaf), "c"(0));
}

static inline uint32_t xgetbv(void) {
    uint32_t low;
    __asm__ volatile("xgetbv" : "=a"(low) : "c"(0) : "edx");
    return low;
}
#endif

#else
#include <intrin.h>

#define likely_true(condition) (condition)
#define swap_bytes _byteswap_uint64

ALWAYS_INLINE int lowest_one(uint64_t word) {
    unsigned long place;
    _BitScanForward64(&place, word);
    return (int)place;
}

#if defined(ON_X86_64)
#define count_ones popcount /* of cpu.h, since the intrinsic would be POPCNT in any function */
#define prefetch(address) _mm_prefetch((const char *)(address), _MM_HINT_T0)
#define popcnt(word) ((int)__popcnt64(word))
#define cpuid(leaf, out) __cpuidex(out, leaf, 0)
#define xgetbv() ((uint32_t)_xgetbv(0))

/* On x86-64, MSVC gives volatile accesses the order of release and acquire. */
#define publish(slot, pointer) (*(const void *volatile *)(slot) = (pointer))
#define published(slot) (*(const void *volatile *)(slot))
#elif defined(ON_ARM64)
#define count_ones(word) ((int)_CountOneBits64(word))
#define prefetch(address) __prefetch((void *)(address))
#define publish(slot, pointer) __stlr64((volatile unsigned __int64 *)(slot), (unsigned __int64)(pointer))
#define published(slot) ((const void *)__ldar64((volatile unsigned __int64 *)(slot)))
#else
#error "fpdb needs a 64-bit Python."
#endif

#endif

#endif
