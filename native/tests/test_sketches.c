/* A sketch that folds and peels all the time, shadowed by a plain set. */
#include "check.h"
#include "sketch/sample.h"

#define ITEMS 600

static int by_value(const void *a, const void *b) {
    return (*(const uint64_t *)a > *(const uint64_t *)b) -
           (*(const uint64_t *)a < *(const uint64_t *)b);
}

/* Returns whether the sample is at the lowest level that it could be. */
static bool check_sample(const sketch *s, const ds_config *config, const uint64_t *keys,
                         const bool *held) {
    sample taken = sample_of(s, config);
    uint32_t count = 0, one_level_lower = 0;
    for (int i = 0; i < ITEMS; i++) {
        one_level_lower += held[i] && key_level(keys[i]) + 1 >= taken.level;
        if (held[i] && key_level(keys[i]) >= taken.level)
            CHECK(count < taken.count && key_at(taken.keys, count++) == keys[i]);
    }
    CHECK(count == taken.count && count <= config->sample_size);
    return taken.level == 0 || one_level_lower > config->sample_size;
}

/* It merges and checks after one update in `period`. */
static void grow_and_shrink(const ds_config *config, uint64_t key_range, uint64_t period,
                            long *checks, long *lowest) {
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
        if (random_below(period)) continue;
        OK(keyset_merge(&s.exact));
        *lowest += check_sample(&s, config, keys, held);
        ++*checks;
    }
    CHECK(sketch_is_empty(&s) && !s.folded && !s.exact.keys);
}

static ds_buffer stored(sketch *s, const ds_config *config) {
    ds_buffer bytes = {0};
    OK(keyset_merge(&s->exact));
    sketch_write(&(writer){&bytes, DS_OK}, s, config);
    return bytes;
}

/* When logs are merged must not show, even with repeated adds and absent removes. */
static void merge_often_and_rarely(const ds_config *config, uint64_t items) {
    sketch often = {0}, rarely = {0};
    const uint64_t steps = 12 * items + 2000;
    for (uint64_t step = 0; step < steps; step++) {
        uint64_t key = key_of_hash(hash_word(random_below(items), 0));
        ds_op op = random_below(10) < (step * 4 / steps % 2 ? 1 : 9) ? DS_ADD : DS_REMOVE;
        for (int i = 0; i < 2; i++) {
            OK(sketch_update(i ? &often : &rarely, config, key, op));
            OK(sketch_unfold(i ? &often : &rarely, config, key));
        }
        if (items < 1000 || step % 64 == 0) OK(keyset_merge(&often.exact));
        CHECK(sketch_is_empty(&often) == sketch_is_empty(&rarely));
        CHECK(often.exact.level == rarely.exact.level);
        if (random_below(items) == 0 || step + 1 == steps)
            CHECK(same_bytes(stored(&often, config), stored(&rarely, config)));
    }
    sketch_free(&often);
    sketch_free(&rarely);
}

void test_sketches(void) {
    long checks = 0, lowest = 0;
    for (uint32_t size = 4; size <= 256; size *= 2)
        grow_and_shrink(&(ds_config){.sample_size = size, .level_capacity = size}, NO_KEY - 1, 3,
                        &checks, &lowest);
    CHECK(lowest > checks * 0.98);
    const ds_config unlimited = {.sample_size = 256, .level_capacity = UINT32_MAX};
    /* Keys that all want the last slot of the log's sort. */
    grow_and_shrink(&unlimited, 100000, 100, &checks, &lowest);

    for (uint64_t items = 3; items < 1000; items *= 3)
        for (uint32_t size = 4; size <= 256; size *= 4)
            merge_often_and_rarely(&(ds_config){.sample_size = size, .level_capacity = size},
                                   items);
    merge_often_and_rarely(&unlimited, 12000); /* too large to merge on the stack */
}
