#include "simd/kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2,popcnt")))

#define WIDEST_PASS 4

/* `width` is a constant at each call, so the minima live in registers. */
AVX2 __attribute__((always_inline)) static inline void minhash_pass(const uint8_t *keys,
                                                                    uint32_t count,
                                                                    const uint32_t *multipliers,
                                                                    uint32_t *minima, int width) {
    const __m256i *factors = (const __m256i *)multipliers;
    __m256i least[2 * WIDEST_PASS];
    for (int v = 0; v < 2 * width; v++) least[v] = _mm256_set1_epi32(-1);
    for (size_t i = 0; i < count; i++) {
        __m256i bits = _mm256_set1_epi32((int)key_low_bits(keys, i));
        for (int v = 0; v < 2 * width; v++)
            least[v] = _mm256_min_epu32(least[v],
                                        _mm256_mullo_epi32(bits, _mm256_loadu_si256(factors + v)));
    }
    for (int v = 0; v < 2 * width; v++) _mm256_storeu_si256((__m256i *)minima + v, least[v]);
}

AVX2 static void minhash(const uint8_t *keys, uint32_t count, const uint32_t *multipliers,
                         uint32_t vectors, uint32_t *minima) {
    uint32_t at = 0, end = vectors * LANES;
    for (; at + 4 * LANES <= end; at += 4 * LANES)
        minhash_pass(keys, count, multipliers + at, minima + at, 4);
    for (; at + 2 * LANES <= end; at += 2 * LANES)
        minhash_pass(keys, count, multipliers + at, minima + at, 2);
    if (at < end) minhash_pass(keys, count, multipliers + at, minima + at, 1);
}

/* Widens four keys. The two loads overlap, so that neither reads past the fourth. */
AVX2 static __m256i load_four(const uint8_t *keys) {
    const __m256i spread =
        _mm256_setr_epi8(0, 1, 2, 3, 4, -1, -1, -1, 5, 6, 7, 8, 9, -1, -1, -1, 6, 7, 8, 9, 10, -1,
                         -1, -1, 11, 12, 13, 14, 15, -1, -1, -1);
    return _mm256_shuffle_epi8(
        _mm256_loadu2_m128i((const __m128i *)(keys + 4), (const __m128i *)keys), spread);
}

AVX2 static uint32_t intersect(const uint8_t *a, uint32_t count_a, const uint8_t *b,
                               uint32_t count_b) {
    uint32_t shared = 0, i = 0, j = 0;
    while (i + 4 <= count_a && j + 4 <= count_b) {
        __m256i left = load_four(a + i * KEY_BYTES), right = load_four(b + j * KEY_BYTES);
        __m256i equal = _mm256_cmpeq_epi64(left, right);
        equal |= _mm256_cmpeq_epi64(left, _mm256_permute4x64_epi64(right, 0x39));
        equal |= _mm256_cmpeq_epi64(left, _mm256_permute4x64_epi64(right, 0x4e));
        equal |= _mm256_cmpeq_epi64(left, _mm256_permute4x64_epi64(right, 0x93));
        shared += (uint32_t)__builtin_popcount((unsigned)_mm256_movemask_pd((__m256d)equal));
        uint64_t last_a = key_at(a, i + 3), last_b = key_at(b, j + 3);
        i += 4 * (last_a <= last_b);
        j += 4 * (last_b <= last_a);
    }
    return shared +
           intersect_scalar(a + i * KEY_BYTES, count_a - i, b + j * KEY_BYTES, count_b - j);
}

AVX2 static __m256i bits_in_bytes(__m256i bytes) {
    const __m256i low = _mm256_set1_epi8(15), in_nibble = _mm256_broadcastsi128_si256(_mm_setr_epi8(
                                                  0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4));
    return _mm256_add_epi8(_mm256_shuffle_epi8(in_nibble, bytes & low),
                           _mm256_shuffle_epi8(in_nibble, _mm256_srli_epi16(bytes, 4) & low));
}

AVX2 void mask_distances_avx2(const key_mask *own, const key_mask *masks, const uint32_t *chosen,
                              size_t count, uint32_t *bits) {
    const __m256i *halves = (const __m256i *)own;
    const __m256i first = _mm256_loadu_si256(halves), second = _mm256_loadu_si256(halves + 1);
    for (size_t i = 0; i < count; i++) {
        halves = (const __m256i *)&masks[chosen[i]];
        __m256i bytes = _mm256_add_epi8(bits_in_bytes(first ^ _mm256_loadu_si256(halves)),
                                        bits_in_bytes(second ^ _mm256_loadu_si256(halves + 1)));
        __m256i four = _mm256_sad_epu8(bytes, _mm256_setzero_si256());
        __m128i two = _mm256_castsi256_si128(four) + _mm256_extracti128_si256(four, 1);
        bits[i] = (uint32_t)_mm_cvtsi128_si32(two + _mm_srli_si128(two, 8));
    }
}

AVX2 static __m256i load(const uint8_t *bytes) {
    return _mm256_loadu_si256((const __m256i *)bytes);
}

AVX2 static void add_to(uint8_t *counters, __m256i more) {
    _mm256_storeu_si256((__m256i *)counters, _mm256_add_epi8(load(counters), more));
}

/* Adds three bits in each place. The sum is left in `low`, and the carry is returned. */
AVX2 static __m256i add_bits(__m256i *low, __m256i a, __m256i b) {
    const __m256i either = a ^ b, carry = (a & b) | (*low & either);
    *low ^= either;
    return carry;
}

/* Swaps the bits of `b` that `mask` picks with those of `a` that lie `shift` higher. */
AVX2 static void swap_bits(__m256i *a, __m256i *b, int shift, char mask) {
    const __m256i differing = (_mm256_srli_epi16(*a, shift) ^ *b) & _mm256_set1_epi8(mask);
    *b ^= differing;
    *a ^= _mm256_slli_epi16(differing, shift);
}

/* It sums the bitmaps in binary, with a vector for each of the four digits. A transposition then
 * leaves, in vector b, the sum for bit b in the low half of each byte, and for b + 4 in the high.
 */
AVX2 void add_bitmaps_avx2(const uint8_t *const *bitmaps, size_t count, size_t first_block,
                           size_t end_block, uint8_t *counters) {
    const __m256i zero = _mm256_setzero_si256(), low = _mm256_set1_epi8(15);
    for (size_t at = first_block * BLOCK_BYTES; at < end_block * BLOCK_BYTES; at += BLOCK_BYTES) {
        __m256i digits[4] = {zero, zero, zero, zero};
        if (count & 1) digits[0] = load(bitmaps[0] + at);
        if (count & 2)
            digits[1] = add_bits(digits, load(bitmaps[count & 1] + at),
                                 load(bitmaps[(count & 1) + 1] + at));
        for (const uint8_t *const *next = bitmaps + (count & 3); next < bitmaps + count;
             next += 4) {
            const __m256i two = add_bits(digits, load(next[0] + at), load(next[1] + at)),
                          two_more = add_bits(digits, load(next[2] + at), load(next[3] + at)),
                          four = add_bits(&digits[1], two, two_more);
            digits[3] |= add_bits(&digits[2], four, zero);
        }
        swap_bits(&digits[0], &digits[1], 1, 0x55);
        swap_bits(&digits[2], &digits[3], 1, 0x55);
        swap_bits(&digits[0], &digits[2], 2, 0x33);
        swap_bits(&digits[1], &digits[3], 2, 0x33);
        uint8_t *own = counters + at / BLOCK_BYTES * BLOCK_USERS;
        for (int b = 0; b < 4; b++) {
            add_to(own + b * BLOCK_BYTES, digits[b] & low);
            add_to(own + (b + 4) * BLOCK_BYTES, _mm256_srli_epi16(digits[b], 4) & low);
        }
    }
}

AVX2 static uint64_t at_least(__m256i counts, __m256i least) {
    return (uint32_t)_mm256_movemask_epi8(
        _mm256_cmpeq_epi8(_mm256_max_epu8(counts, least), counts));
}

AVX2 uint32_t find_count_avx2(const uint8_t *counters, uint32_t first, uint32_t end,
                              uint8_t least) {
    const __m256i bar = _mm256_set1_epi8((char)least);
    for (; first < end; first += 128) {
        const uint8_t *at = counters + first;
        const __m256i a = load(at), b = load(at + 32), c = load(at + 64), d = load(at + 96);
        if (!at_least(_mm256_max_epu8(_mm256_max_epu8(a, b), _mm256_max_epu8(c, d)), bar)) continue;
        const uint64_t early = at_least(a, bar) | at_least(b, bar) << 32,
                       late = at_least(c, bar) | at_least(d, bar) << 32;
        return MIN(first + 64 * !early + (uint32_t)__builtin_ctzll(early ? early : late), end);
    }
    return end;
}

AVX2 uint32_t find_need_avx2(const uint8_t *counters, const uint8_t *needs, uint32_t first,
                             uint32_t end) {
    for (; first < end; first += 64) {
        const uint64_t met = at_least(load(counters + first), load(needs + first)) |
                             at_least(load(counters + first + 32), load(needs + first + 32)) << 32;
        if (met) return MIN(first + (uint32_t)__builtin_ctzll(met), end);
    }
    return end;
}

const kernel_set avx2_kernels = {
    "avx2",           minhash,         intersect,     mask_distances_avx2,
    add_bitmaps_avx2, find_count_avx2, find_need_avx2};
#endif
