/* A sketch that folds and peels all the time, shadowed by a plain set. */
#include "../src/sample.h"
#include "check.h"

#define ITEMS 600

static int by_value(const void *a, const void *b) {
    return (*(const uint64_t *)a > *(const uint64_t *)b) -
           (*(const uint64_t *)a < *(const uint64_t *)b);
}

/* Returns whether the sample is at the lowest level that it could be. */
static bool check_sample(const sketch *s, const ds_config *config, const uint64_t *keys,
                         const bool *held) {
    uint8_t scratch[ITEMS * KEY_BYTES];
    sample taken = sample_of(s, config, scratch);
    uint32_t count = 0, one_level_lower = 0;
    for (int i = 0; i < ITEMS; i++) {
        one_level_lower += held[i] && key_level(keys[i]) + 1 >= taken.level;
        if (held[i] && key_level(keys[i]) >= taken.level)
            CHECK(count < taken.count && key_at(taken.keys, count++) == keys[i]);
    }
    CHECK(count == taken.count && count <= config->sample_size);
    return taken.level == 0 || one_level_lower > config->sample_size;
}

static void grow_and_shrink(const ds_config *config, uint64_t key_range, long *checks,
                            long *lowest) {
    uint64_t keys[ITEMS];
    bool held[ITEMS] = {0};
    for (int i = 0; i < ITEMS; i++)
        keys[i] = NO_KEY - 1 - (random_below(key_range / ITEMS) * ITEMS + (uint64_t)i);
    qsort(keys, ITEMS, sizeof *keys, by_value);
    sketch s = {0};
    for (int step = 0; step < 24000 + ITEMS; step++) {
        bool growing = step / 3000 % 2 == 0 && step < 24000;
        int i = step < 24000 ? (int)random_below(ITEMS) : step - 24000;
        if (held[i] == growing) continue;
        held[i] = growing;
        OK(sketch_update(&s, config, keys[i], growing ? DS_ADD : DS_REMOVE));
        OK(sketch_unfold(&s, config, keys[i]));
        *lowest += check_sample(&s, config, keys, held);
        ++*checks;
    }
    CHECK(sketch_is_empty(&s) && !s.folded && !s.exact.slots);
}

void test_sketches(void) {
    long checks = 0, lowest = 0;
    for (uint32_t size = 4; size <= 256; size *= 2)
        grow_and_shrink(&(ds_config){.sample_size = size, .level_capacity = size}, NO_KEY - 1,
                        &checks, &lowest);
    CHECK(lowest > checks * 0.98);
    /* Keys that all want the last slot make the longest tail. */
    grow_and_shrink(&(ds_config){.sample_size = 256, .level_capacity = UINT32_MAX}, 100000, &checks,
                    &lowest);
}
