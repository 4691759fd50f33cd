/* The exact rows of a sketch, as one set of keys at `level` and above.
 *
 * One block holds the ascending keys, and after them a log of the changes since they were merged.
 * So an update writes to one cache line, and once the log is merged a sample is the first keys. */
#pragma once

#include "base/key.h"

#define CHANGE_BYTES (KEY_BYTES + 1)

/* A set with a log is never empty. */
typedef struct {
    uint8_t *keys;
    uint32_t count; /* as of the last merge */
    uint32_t logged;
    uint32_t capacity; /* of the block, in keys */
    uint8_t level;
} keyset;

/* Bounds on what `count` will be after a merge. */
static inline int64_t keyset_least(const keyset *set) { return (int64_t)set->count - set->logged; }
static inline uint64_t keyset_most(const keyset *set) { return (uint64_t)set->count + set->logged; }

static inline size_t keyset_offset(const keyset *set, size_t change) {
    return set->count * KEY_BYTES + change * CHANGE_BYTES;
}

static inline size_t keyset_bytes(const keyset *set) { return set->capacity * KEY_BYTES; }

static inline bool keyset_is_full(const keyset *set) {
    return keyset_offset(set, set->logged + 1) > keyset_bytes(set);
}

static inline void keyset_prefetch_start(const keyset *set) {
    for (size_t at = 0; at < MIN(keyset_offset(set, set->logged), 512); at += 64)
        __builtin_prefetch(set->keys + at);
}

static inline void keyset_prefetch_update(const keyset *set) {
    if (keyset_is_full(set)) keyset_prefetch_start(set);
    else __builtin_prefetch(set->keys + keyset_offset(set, set->logged + 1) - 1, 1);
}

/* Builds a new set from a copy of these ascending keys. */
ds_status keyset_build(keyset *set, const uint8_t *keys, uint32_t count, unsigned level);
void keyset_free(keyset *set);

/* Adds or removes a key. After an error the set holds what it held. */
ds_status keyset_update(keyset *set, uint64_t key, ds_op op);

/* The same for a set that has no log and more than one key. It moves keys, and starts no log. */
ds_status keyset_update_in_place(keyset *set, uint64_t key, ds_op op);

/* Brings `keys` and `count` up to date. It takes time in proportion to the set, if it has a log. */
ds_status keyset_merge(keyset *set);
