#include "sketch.h"

#include <stdlib.h>

bool config_is_valid(const ds_config *config) {
    return config->sample_size >= 4 && config->sample_size <= DS_MAX_SAMPLE_SIZE &&
           config->level_capacity >= config->sample_size && config->min_count <= DS_MAX_MIN_COUNT &&
           config->expire_after >= 0 && config->expire_after <= DS_MAX_TIME &&
           (config->min_count || !config->expire_after);
}

/* The lowest exact row holds half of the exact keys. */
static uint64_t exact_limit(const ds_config *config) { return 2ull * config->level_capacity; }

void sketch_free(sketch *s) {
    keyset_free(&s->exact);
    free(s->folded);
    *s = (sketch){0};
}

size_t sketch_bytes(const sketch *s, const ds_config *config) {
    return s->exact.length * KEY_BYTES + s->exact.level * folded_bytes(folded_cells(config));
}

static ds_status fold_lowest_row(sketch *s, const ds_config *config) {
    const unsigned level = s->exact.level;
    const uint32_t cells = folded_cells(config);
    uint8_t *rows = realloc(s->folded, (level + 1) * folded_bytes(cells));
    if (!rows) return DS_NO_MEMORY;
    s->folded = rows;
    folded_row *row = memset(sketch_row(s, config, level), 0, folded_bytes(cells));
    size_t kept_slots = 0;
    for (size_t at = 0; at < s->exact.length; at++) {
        uint64_t key = key_at(s->exact.slots, at);
        if (key < level_bound(level + 1)) kept_slots = at + 1;
        else if (key != NO_KEY) folded_add(row, cells, key, 1);
    }
    keyset kept;
    uint32_t kept_count = s->exact.count - (uint32_t)row->net;
    TRY(keyset_build(&kept, s->exact.slots, kept_slots, kept_count, level + 1));
    keyset_free(&s->exact);
    s->exact = kept;
    return DS_OK;
}

ds_status sketch_update(sketch *s, const ds_config *config, uint64_t key, ds_op op) {
    const unsigned level = key_level(key);
    while (s->exact.count >= exact_limit(config) && op == DS_ADD && level >= s->exact.level &&
           !keyset_contains(&s->exact, key))
        TRY(fold_lowest_row(s, config));
    if (level < s->exact.level)
        folded_add(sketch_row(s, config, level), folded_cells(config), key, op);
    else if (op == DS_ADD) return keyset_insert(&s->exact, key);
    else keyset_remove(&s->exact, key);
    return DS_OK;
}

/* Replaces the highest folded row by its peeled keys, if they fit. Those that were removed more
 * often than added are absent. */
static ds_status adopt_peeled(sketch *s, const ds_config *config, const ds_buffer *peeled_keys,
                              bool *adopted) {
    const peeled_key *peeled = (const peeled_key *)peeled_keys->data;
    size_t peeled_count = peeled_keys->size / sizeof *peeled;
    uint32_t count = s->exact.count;
    uint8_t *keys = malloc((count + peeled_count + 1) * KEY_BYTES);
    if (!keys) return DS_NO_MEMORY;
    keyset_copy(&s->exact, count, keys);
    for (size_t i = 0; i < peeled_count; i++)
        if (peeled[i].times > 0) key_put(keys, count++, peeled[i].key);
    keyset merged = {.level = s->exact.level - 1};
    *adopted = count <= exact_limit(config);
    ds_status status =
        *adopted && count ? keyset_build(&merged, keys, count, count, merged.level) : DS_OK;
    free(keys);
    if (!*adopted || status != DS_OK) return status;
    keyset_free(&s->exact);
    s->exact = merged;
    if (merged.level == 0) {
        free(s->folded);
        s->folded = NULL;
    } else {
        uint8_t *rows = realloc(s->folded, merged.level * folded_bytes(folded_cells(config)));
        if (rows) s->folded = rows;
    }
    return DS_OK;
}

ds_status sketch_unfold(sketch *s, const ds_config *config, uint64_t key) {
    const uint32_t cells = folded_cells(config);
    bool progress = key_level(key) + 1 >= s->exact.level;
    while (progress && s->exact.level && s->exact.count <= config->sample_size) {
        const folded_row *row = sketch_row(s, config, s->exact.level - 1u);
        if (!folded_may_peel(row, cells)) break;
        ds_buffer keys = {0};
        ds_status status = folded_peel(row, cells, s->exact.level - 1u, &keys, &progress);
        if (status == DS_OK && progress) status = adopt_peeled(s, config, &keys, &progress);
        ds_buffer_free(&keys);
        TRY(status);
    }
    return DS_OK;
}

bool sketch_is_stuck(const sketch *s, const ds_config *config) {
    return s->exact.level && s->exact.count <= config->sample_size / 8 * 3;
}

uint32_t sketch_sample(const sketch *s, const ds_config *config, uint8_t *keys, unsigned *level) {
    uint32_t count = MIN(s->exact.count, config->sample_size + 1);
    keyset_copy(&s->exact, count, keys);
    *level = s->exact.level;
    if (count <= config->sample_size) return count;
    *level = key_level(key_at(keys, count - 1)) + 1;
    return keys_from_level(keys, count, *level);
}
