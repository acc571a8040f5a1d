# The one probing kernel.
#
# A probe asks a table for every key that differs from a given one only inside a mask, and there in at most
# `radius` bits. An empty mask is an exact key, a full one a Hamming ball, and anything between is weak bits.
# Only the variants of the key's prefix are enumerated. Each is a bucket of a few postings, whose suffixes
# are then compared. Buckets wait in a queue, so that the memory reads of many are under way at once.

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.stdlib cimport realloc

from cpu cimport load32, load64, popcount, prefetch
from memory cimport out_of_memory
from parts cimport PAYLOAD, PREAMBLE, Part, Segment, SegmentSet, address


cdef extern from "buckets.h" nogil:
    bint can_sift
    void prepare_sifting()
    size_t sift(
        const uint8_t* entries, int count, int posting_bits, uint32_t suffix, uint32_t fixed, int radius,
        uint32_t tag, void* out,
    )


cdef enum:
    QUEUE = 128
    SHORT_BUCKET = 64  # a multiple of the eight that `sift` writes at once
    WORTH_SIFTING = 9


cdef struct Probe:
    Part* table
    uint64_t suffix
    uint64_t fixed  # suffix bits that must agree
    uint32_t tag


cdef struct Bucket:
    const uint8_t* data  # its directory entry, and later its postings
    Probe probe
    uint32_t start  # its number, and later its first posting
    uint32_t stop
    int radius


cdef struct Found:
    uint32_t tag
    uint32_t posting


cdef struct Prober:
    SegmentSet* segset
    Segment* segment  # flush before changing it
    uint64_t longest  # longer posting lists are skipped
    uint64_t buckets  # how many were read so far
    Found* found
    size_t count
    size_t capacity
    int waiting
    Bucket queue[QUEUE]


cdef inline void start_prober(Prober* prober, SegmentSet* segset, uint64_t longest) noexcept nogil:
    """The caller frees `prober.found`."""
    prober.segset, prober.longest, prober.found = segset, longest, NULL
    prober.buckets = prober.count = prober.capacity = prober.waiting = 0


cdef inline uint64_t low_bits(int count) noexcept nogil:
    return ~(<uint64_t>0) if count >= 64 else (<uint64_t>1 << count) - 1


cdef inline int reserve(Prober* prober, size_t more) except -1 nogil:
    cdef void* grown
    if prober.count + more > prober.capacity:
        grown = realloc(prober.found, 2 * (prober.count + more) * sizeof(Found))
        if grown == NULL:
            out_of_memory()
        prober.found, prober.capacity = <Found*>grown, 2 * (prober.count + more)
    return 0


cdef inline uint64_t entry_at(Prober* prober, Part* table, uint64_t index) except? 1 nogil:
    cdef const uint8_t* data = address(prober.segset, prober.segment, table, table.body + index * table.width)
    return load32(data) if table.width == 4 else load64(data)


cdef inline int read_long_bucket(Prober* prober, Bucket* bucket) except -1 nogil:
    """Go list by list, galloping over those that are not wanted, so that a hot key costs little."""
    cdef Part* table = bucket.probe.table
    cdef uint64_t start = bucket.start, last, step, suffix, difference, index
    while start < bucket.stop:
        suffix = entry_at(prober, table, start) >> table.posting_bits
        last, step = start, 1
        while step:
            index = last + step
            if index < bucket.stop and entry_at(prober, table, index) >> table.posting_bits == suffix:
                last, step = index, step * 2
            else:
                step //= 2
        difference = suffix ^ bucket.probe.suffix
        if not difference & bucket.probe.fixed and popcount(difference) <= bucket.radius:
            if last - start < prober.longest:
                reserve(prober, last - start + 1)
                for index in range(start, last + 1):
                    suffix = entry_at(prober, table, index)
                    prober.found[prober.count].tag = bucket.probe.tag
                    prober.found[prober.count].posting = suffix & low_bits(table.posting_bits)
                    prober.count += 1
        start = last + 1
    return 0


cdef inline void read_short_bucket(Prober* prober, const Bucket* bucket, int width) noexcept nogil:
    cdef int shift = bucket.probe.table.posting_bits, radius = bucket.radius
    cdef uint64_t entry, difference, suffix = bucket.probe.suffix, fixed = bucket.probe.fixed
    cdef const uint8_t* data = bucket.data
    cdef const uint8_t* end = data + (bucket.stop - bucket.start) * width
    cdef Found* out = prober.found + prober.count
    cdef uint32_t tag = bucket.probe.tag, postings = low_bits(shift)
    while data < end:
        entry = load32(data) if width == 4 else load64(data)
        difference = (entry >> shift) ^ suffix
        out.tag, out.posting = tag, entry & postings
        out += (difference & fixed == 0) & (popcount(difference) <= radius)
        data += width
    prober.count = out - prober.found


cdef inline int look_up_buckets(Prober* prober, Bucket** filled) except -1 nogil:
    """Find the waiting buckets in their directories, and list those that have postings. Returns how many."""
    cdef Bucket* bucket
    cdef uint64_t offset
    cdef int i, count = 0, waiting = prober.waiting
    prober.buckets += waiting
    prober.waiting = 0
    for i in range(waiting):
        bucket = filled[count] = &prober.queue[i]
        offset = PREAMBLE + 4 * (<uint64_t>bucket.start + 1)
        if offset % PAYLOAD:
            bucket.stop = load32(bucket.data + 4)
        else:
            bucket.stop = load32(address(prober.segset, prober.segment, bucket.probe.table, offset))
        bucket.start = load32(bucket.data)
        count += bucket.start != bucket.stop  # as a branch it would often be mispredicted
    return count


cdef inline int flush(Prober* prober) except -1 nogil:
    """Read the waiting buckets into `prober.found`."""
    cdef Bucket* filled[QUEUE]
    cdef Bucket* bucket
    cdef Part* table
    cdef uint64_t offset, size, short = min(<uint64_t>SHORT_BUCKET, prober.longest)
    cdef int i, count = look_up_buckets(prober, filled)
    for i in range(count):
        bucket = filled[i]
        table = bucket.probe.table
        if bucket.start > bucket.stop or bucket.stop > table.count:
            prober.segset.refuse(prober.segset, prober.segment, table)
        offset = table.body + <uint64_t>bucket.start * table.width
        size = <uint64_t>(bucket.stop - bucket.start) * table.width
        bucket.data = NULL
        if bucket.stop - bucket.start <= short and offset % PAYLOAD + size <= PAYLOAD:
            bucket.data = address(prober.segset, prober.segment, table, offset)
            prefetch(bucket.data)
            while size > 64:
                prefetch(bucket.data + size - 1)
                size -= 64
            prefetch(bucket.data + size - 1)
    reserve(prober, QUEUE * SHORT_BUCKET)
    for i in range(count):
        bucket = filled[i]
        if bucket.data == NULL:
            read_long_bucket(prober, bucket)
            reserve(prober, QUEUE * SHORT_BUCKET)
        elif bucket.probe.table.width == 8:
            read_short_bucket(prober, bucket, 8)
        elif can_sift and bucket.stop - bucket.start >= WORTH_SIFTING:
            prober.count += sift(
                bucket.data, bucket.stop - bucket.start, bucket.probe.table.posting_bits, bucket.probe.suffix,
                bucket.probe.fixed, bucket.radius, bucket.probe.tag, prober.found + prober.count,
            )
        else:
            read_short_bucket(prober, bucket, 4)
    return 0


cdef inline int enqueue(Prober* prober, const Probe* probe, uint32_t prefix, int radius) except -1 nogil:
    cdef Bucket* bucket = &prober.queue[prober.waiting]
    bucket.data = address(prober.segset, prober.segment, probe.table, PREAMBLE + 4 * <uint64_t>prefix)
    prefetch(bucket.data)
    bucket.probe, bucket.start, bucket.radius = probe[0], prefix, radius
    prober.waiting += 1
    if prober.waiting == QUEUE:
        flush(prober)
    return 0


cdef inline int enqueue_variants(
    Prober* prober, const Probe* probe, uint32_t prefix, uint32_t loose, int radius
) except -1 nogil:
    """Enqueue each prefix that differs from this one in 1 to `radius` of the loose bits."""
    cdef uint32_t bit
    while loose:
        bit = loose & (~loose + 1)
        loose ^= bit
        enqueue(prober, probe, prefix ^ bit, radius - 1)
        if radius > 1 and loose:
            enqueue_variants(prober, probe, prefix ^ bit, loose, radius - 1)
    return 0


cdef inline int send_probe(
    Prober* prober, Part* table, uint64_t key, uint64_t mask, int radius, uint32_t tag
) except -1 nogil:
    """Some of the postings reach `prober.found` only with the next flush."""
    cdef Probe probe
    cdef uint64_t whole = low_bits(table.key_bits), suffix = low_bits(table.suffix_bits)
    probe.table, probe.tag = table, tag
    probe.suffix, probe.fixed = key & suffix, ~mask
    enqueue(prober, &probe, (key & whole) >> table.suffix_bits, radius)
    if radius > 0:
        enqueue_variants(
            prober, &probe, (key & whole) >> table.suffix_bits, (mask & whole) >> table.suffix_bits, radius
        )
    return 0
