#include "simd/kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#define AVX512 __attribute__((target("avx512f,avx512bw,popcnt")))
#define WIDEST_PASS 8

/* `width` is a constant at each call, so the arrays live in registers. */
AVX512 __attribute__((always_inline)) static inline void minhash_pass(const uint8_t *keys,
                                                                      uint32_t count,
                                                                      const uint32_t *multipliers,
                                                                      uint32_t *minima, int width) {
    __m512i factors[WIDEST_PASS], least[WIDEST_PASS];
    for (int v = 0; v < width; v++) {
        factors[v] = _mm512_loadu_si512(multipliers + v * LANES);
        least[v] = _mm512_set1_epi32(-1);
    }
    for (uint32_t i = 0; i < count; i++) {
        __m512i bits = _mm512_set1_epi32((int)key_low_bits(keys, i));
        for (int v = 0; v < width; v++)
            least[v] = _mm512_min_epu32(least[v], _mm512_mullo_epi32(bits, factors[v]));
    }
    for (int v = 0; v < width; v++) _mm512_storeu_si512(minima + v * LANES, least[v]);
}

AVX512 static void minhash(const uint8_t *keys, uint32_t count, const uint32_t *multipliers,
                           uint32_t vectors, uint32_t *minima) {
    uint32_t at = 0, end = vectors * LANES;
    for (; at + 8 * LANES <= end; at += 8 * LANES)
        minhash_pass(keys, count, multipliers + at, minima + at, 8);
    for (; at + 4 * LANES <= end; at += 4 * LANES)
        minhash_pass(keys, count, multipliers + at, minima + at, 4);
    for (; at + 2 * LANES <= end; at += 2 * LANES)
        minhash_pass(keys, count, multipliers + at, minima + at, 2);
    if (at < end) minhash_pass(keys, count, multipliers + at, minima + at, 1);
}

/* Widens up to eight keys. The lanes past `count` hold `filler`. */
AVX512 static __m512i load_eight(const uint8_t *keys, uint32_t count, long long filler) {
    static const uint16_t to_lanes[32] = {0,  1,  2,  3,  4,  0, 0, 0, 5,  6,  7,  8,  9,  0, 0, 0,
                                          10, 11, 12, 13, 14, 0, 0, 0, 15, 16, 17, 18, 19, 0, 0, 0};
    const __m512i spread =
        _mm512_broadcast_i32x4(_mm_setr_epi8(0, 1, 2, 3, 4, -1, -1, -1, 5, 6, 7, 8, 9, -1, -1, -1));
    __m512i packed = _mm512_maskz_loadu_epi8((1ull << count * KEY_BYTES) - 1, keys);
    __m512i wide =
        _mm512_shuffle_epi8(_mm512_permutexvar_epi16(_mm512_loadu_si512(to_lanes), packed), spread);
    return _mm512_mask_mov_epi64(_mm512_set1_epi64(filler), (__mmask8)((1u << count) - 1), wide);
}

AVX512 static uint32_t intersect(const uint8_t *a, uint32_t count_a, const uint8_t *b,
                                 uint32_t count_b) {
    uint32_t shared = 0;
    for (uint32_t i = 0, j = 0; i < count_a && j < count_b;) {
        uint32_t take_a = MIN(8, count_a - i), take_b = MIN(8, count_b - j);
        __m512i left = load_eight(a + i * KEY_BYTES, take_a, -1);
        __m512i right = load_eight(b + j * KEY_BYTES, take_b, -2);
        __mmask8 unmatched = 0xff;
        for (int turn = 0; turn < 8; turn++) {
            unmatched = _mm512_mask_cmpneq_epi64_mask(unmatched, left, right);
            right = _mm512_alignr_epi64(right, right, 1);
        }
        shared += 8 - (uint32_t)__builtin_popcount(unmatched);
        uint64_t last_a = key_at(a, i + take_a - 1), last_b = key_at(b, j + take_b - 1);
        i += 8 * (last_a <= last_b);
        j += 8 * (last_b <= last_a);
    }
    return shared;
}

const kernel_set avx512_kernels = {
    "avx512",         minhash,         intersect,     mask_distances_avx2,
    add_bitmaps_avx2, find_count_avx2, find_need_avx2};
#endif
