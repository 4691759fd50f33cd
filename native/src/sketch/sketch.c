#include "sketch/sketch.h"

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
    return keyset_bytes(&s->exact) + s->exact.level * folded_bytes(folded_cells(config));
}

static ds_status fold_lowest_row(sketch *s, const ds_config *config) {
    assert(!s->exact.logged);
    const unsigned level = s->exact.level;
    const uint32_t cells = folded_cells(config);
    uint8_t *rows = realloc(s->folded, (level + 1) * folded_bytes(cells));
    if (!rows) return DS_NO_MEMORY;
    s->folded = rows;
    folded_row *row = memset(sketch_row(s, config, level), 0, folded_bytes(cells));
    const uint32_t kept_count = keys_from_level(s->exact.keys, s->exact.count, level + 1);
    for (uint32_t at = kept_count; at < s->exact.count; at++)
        folded_add(row, cells, key_at(s->exact.keys, at), 1);
    keyset kept;
    TRY(keyset_build(&kept, s->exact.keys, kept_count, level + 1));
    keyset_free(&s->exact);
    s->exact = kept;
    return DS_OK;
}

static ds_status make_room_for(sketch *s, const ds_config *config, uint64_t key) {
    const keyset *exact = &s->exact;
    TRY(keyset_merge(&s->exact));
    const uint32_t at = keys_below(exact->keys, exact->count, key);
    if (at < exact->count && key_at(exact->keys, at) == key) return DS_OK;
    while (exact->count >= exact_limit(config) && key_level(key) >= exact->level)
        TRY(fold_lowest_row(s, config));
    return DS_OK;
}

/* Then a log would have to be merged at nearly every add, to see whether the set is full. */
static bool is_about_to_fold(const keyset *exact, const ds_config *config) {
    const uint64_t limit = exact_limit(config);
    return exact->count + MIN(limit / 8, 64) >= limit && !exact->logged;
}

ds_status sketch_update(sketch *s, const ds_config *config, uint64_t key, ds_op op) {
    assert(key < NO_KEY && (op == DS_ADD || op == DS_REMOVE));
    const unsigned level = key_level(key);
    if (keyset_most(&s->exact) >= exact_limit(config) && op == DS_ADD && level >= s->exact.level)
        TRY(make_room_for(s, config, key));
    if (level >= s->exact.level)
        return is_about_to_fold(&s->exact, config) ? keyset_update_in_place(&s->exact, key, op)
                                                   : keyset_update(&s->exact, key, op);
    folded_add(sketch_row(s, config, level), folded_cells(config), key, op);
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
    if (count) memcpy(keys, s->exact.keys, count * KEY_BYTES);
    for (size_t i = 0; i < peeled_count; i++)
        if (peeled[i].times > 0) key_put(keys, count++, peeled[i].key);
    keyset merged;
    *adopted = count <= exact_limit(config);
    ds_status status = *adopted ? keyset_build(&merged, keys, count, s->exact.level - 1u) : DS_OK;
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
    while (progress && s->exact.level && keyset_least(&s->exact) <= config->sample_size) {
        const folded_row *row = sketch_row(s, config, s->exact.level - 1u);
        if (!folded_may_peel(row, cells)) break;
        TRY(keyset_merge(&s->exact));
        if (s->exact.count > config->sample_size) break;
        ds_buffer keys = {0};
        ds_status status = folded_peel(row, cells, s->exact.level - 1u, &keys, &progress);
        if (status == DS_OK && progress) status = adopt_peeled(s, config, &keys, &progress);
        ds_buffer_free(&keys);
        TRY(status);
    }
    return DS_OK;
}

bool sketch_is_stuck(const sketch *s, const ds_config *config) {
    return s->exact.level && keyset_most(&s->exact) <= config->sample_size / 8 * 3;
}
