/* One user's sketch: folded rows for the levels below `exact.level`, and a set for the rest.
 * It is a function of the events and their order alone. A zeroed sketch is empty. */
#pragma once

#include "sketch/folded.h"
#include "sketch/keyset.h"

typedef struct {
    keyset exact;
    uint8_t *folded;
} sketch;

static inline bool sketch_is_empty(const sketch *s) {
    return !keyset_most(&s->exact) && !s->exact.level;
}

static inline folded_row *sketch_row(const sketch *s, const ds_config *config, unsigned level) {
    assert(s->folded && level <= s->exact.level);
    return (folded_row *)(s->folded + level * folded_bytes(folded_cells(config)));
}

static inline void sketch_prefetch(const sketch *s, const ds_config *config, uint64_t key) {
    if (key_level(key) < s->exact.level)
        folded_prefetch(sketch_row(s, config, key_level(key)), folded_cells(config), key);
    else keyset_prefetch_update(&s->exact);
}

void sketch_free(sketch *s);
size_t sketch_bytes(const sketch *s, const ds_config *config);

/* Adds or removes a key. After an error the sketch holds what it held. */
ds_status sketch_update(sketch *s, const ds_config *config, uint64_t key, ds_op op);

/* Peels the rows that a sample could use. Call it after each update, with that update's key. */
ds_status sketch_unfold(sketch *s, const ds_config *config, uint64_t key);

/* Whether a row is still folded although the profile has shrunk far enough for it to peel. */
bool sketch_is_stuck(const sketch *s, const ds_config *config);

void sketch_write(writer *out, const sketch *s, const ds_config *config);
ds_status sketch_read(reader *in, const ds_config *config, sketch *s);

#define SKETCH_FORMAT 1

bool config_is_valid(const ds_config *config);
