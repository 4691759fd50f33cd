/* Each vector path against the portable one, on buffers of the exact size. */
#include "check.h"
#include "simd/kernels.h"

static uint8_t *ascending_keys(uint32_t count) {
    uint8_t *keys = malloc(count * KEY_BYTES + !count);
    /* Steps of 2^32 make keys that differ only in their fifth byte. */
    uint64_t step = random_below(4) ? 1ull << 32 : 1;
    for (uint64_t i = 0, key = 0; i < count; i++)
        key_put(keys, i, key += step * (1 + random_below(3)));
    return keys;
}

static void compare_with_portable(const kernel_set *tested) {
    uint32_t count_a = (uint32_t)random_below(70), count_b = (uint32_t)random_below(70);
    uint8_t *a = ascending_keys(count_a), *b = ascending_keys(count_b);
    CHECK(tested->intersect(a, count_a, b, count_b) ==
          portable_kernels.intersect(a, count_a, b, count_b));

    uint32_t vectors = 1 + (uint32_t)random_below(20), multipliers[20 * LANES],
             minima[2][20 * LANES];
    for (uint32_t i = 0; i < vectors * LANES; i++)
        multipliers[i] = (uint32_t)random_below(1ull << 32) | 1;
    for (uint32_t i = 0; i < count_a; i++) key_put(a, i, random_below(NO_KEY));
    tested->minhash(a, count_a, multipliers, vectors, minima[0]);
    portable_kernels.minhash(a, count_a, multipliers, vectors, minima[1]);
    CHECK(memcmp(minima[0], minima[1], vectors * LANES * sizeof(uint32_t)) == 0);

    key_mask masks[2];
    for (int i = 0; i < 2 * MASK_WORDS; i++) masks[i % 2].words[i / 2] = random_below(UINT64_MAX);
    uint32_t chosen[] = {1, 0, 1}, bits[2][3];
    tested->mask_distances(masks, masks, chosen, 3, bits[0]);
    portable_kernels.mask_distances(masks, masks, chosen, 3, bits[1]);
    CHECK(memcmp(bits[0], bits[1], sizeof bits[0]) == 0 && bits[0][0] > 0 && bits[0][1] == 0);
    free(a);
    free(b);
}

void test_kernels(void) {
    for (int round = 0; round < 3000; round++) compare_with_portable(kernels());
    CHECK(kernels() != &portable_kernels && ds_simd_choose("other") == DS_BAD_ARGUMENT);
}
