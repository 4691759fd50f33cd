#include "kernels.h"

#ifdef __x86_64__
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2,popcnt")))

AVX2 static void minhash(const uint8_t *keys, uint32_t count, const uint32_t *multipliers,
                         uint32_t vectors, uint32_t *minima) {
    for (uint32_t start = 0; start < vectors * LANES; start += LANES) {
        const __m256i *factors = (const __m256i *)(multipliers + start);
        __m256i first = _mm256_loadu_si256(factors), second = _mm256_loadu_si256(factors + 1);
        __m256i least_first = _mm256_set1_epi32(-1), least_second = least_first;
        for (uint32_t i = 0; i < count; i++) {
            __m256i bits = _mm256_set1_epi32((int)key_low_bits(keys, i));
            least_first = _mm256_min_epu32(least_first, _mm256_mullo_epi32(bits, first));
            least_second = _mm256_min_epu32(least_second, _mm256_mullo_epi32(bits, second));
        }
        _mm256_storeu_si256((__m256i *)(minima + start), least_first);
        _mm256_storeu_si256((__m256i *)(minima + start) + 1, least_second);
    }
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

AVX2 static uint32_t mask_distance(const key_mask *a, const key_mask *b) {
    return mask_distance_scalar(a, b);
}

const kernel_set avx2_kernels = {"avx2", minhash, intersect, mask_distance};
#endif
