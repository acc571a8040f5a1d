from libc.stdint cimport uint8_t, uint32_t, uint64_t


cdef extern from "sliced.h" nogil:
    enum:
        TILE
        PLANE
        PLANE_WORDS

    ctypedef struct SlicedQuery:
        uint32_t count

    ctypedef struct SlicedHits:
        uint64_t* rows

    int rows_at_once()
    int digits_for(int bits)
    size_t planes_for(int bits)
    size_t offsets_for(int bits)
    const uint8_t* totals_of(const uint8_t* tile, size_t stride, int bits)
    void find_centre(uint8_t* centre, const uint8_t* rows, size_t width, int count, int bits)
    void slice_tile(
        uint8_t* tile, size_t stride, const uint8_t* rows, size_t width, const uint8_t* centre, int bits
    )
    void slice_query(
        SlicedQuery* sliced, const uint8_t* query, const uint8_t* centre, int bits, size_t stride,
        uint32_t* offsets,
    )
    void set_limit(SlicedQuery* query, int digits, int limit)
    void add_up(
        const uint8_t* tiles, size_t stride, int bits, const SlicedQuery* query, bint cached, uint8_t* totals
    )
    SlicedQuery* next_hits(
        const uint8_t* tile, const uint8_t* totals, size_t stride, int bits, SlicedQuery* query,
        const SlicedQuery* end, SlicedHits* hits,
    )
    int list_hits(const SlicedQuery* query, const SlicedHits* hits, int digits, uint32_t* out)
