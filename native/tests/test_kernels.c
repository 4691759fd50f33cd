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

/* The counts are checked against the bits that were set, and so is the portable path. */
static void check_counting(const kernel_set *tested) {
    enum { BLOCKS = 3, USERS = BLOCKS * BLOCK_USERS };
    _Alignas(BLOCK_BYTES) uint8_t bits[MAX_BITMAPS_AT_ONCE][BLOCKS * BLOCK_BYTES] = {0};
    uint8_t counts[USERS + BLOCK_USERS] = {0}, expected[USERS];
    const uint8_t *bitmaps[MAX_BITMAPS_AT_ONCE];
    const size_t count = 1 + random_below(MAX_BITMAPS_AT_ONCE), first_block = random_below(2);
    for (uint32_t user = 0; user < USERS; user++) {
        expected[user] = counts[user] = (uint8_t)random_below(241);
        const uint64_t held = user % 5 ? random_below(UINT64_MAX) : UINT64_MAX;
        for (size_t i = 0; i < count; i++) {
            bitmaps[i] = bits[i];
            if (held >> i & 1) bitmap_set(bits[i], user);
            expected[user] += held >> i & 1 && user >= first_block * BLOCK_USERS;
        }
    }
    tested->add_bitmaps(bitmaps, count, first_block, BLOCKS, counts);
    CHECK(memcmp(counts, expected, USERS) == 0);

    const uint32_t first = (uint32_t)random_below(USERS),
                   end = first + (uint32_t)random_below(USERS - first + 1);
    const uint8_t least = (uint8_t)(225 + random_below(31));
    uint32_t found = first;
    while (found < end && counts[found] < least) found++;
    CHECK(tested->find_count(counts, first, end, least) == found);

    uint8_t needs[USERS + BLOCK_USERS] = {0};
    for (uint32_t user = 0; user < USERS; user++) needs[user] = (uint8_t)(225 + random_below(31));
    for (found = first; found < end && counts[found] < needs[found];) found++;
    CHECK(tested->find_need(counts, needs, first, end) == found);
}

void test_kernels(void) {
    for (int round = 0; round < 3000; round++) compare_with_portable(kernels());
    for (int round = 0; round < 600; round++)
        check_counting(round % 2 ? kernels() : &portable_kernels);
    CHECK(kernels() != &portable_kernels && ds_simd_choose("other") == DS_BAD_ARGUMENT);
}
