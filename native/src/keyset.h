/* The exact rows of a sketch, as one set of keys at `level` and above.
 *
 * Keys are uniform, so a key's value gives its home slot, and linear probing keeps them in order.
 * An update touches a cache line or two, and a sample is a copy of the first keys. */
#ifndef DS_KEYSET_H
#define DS_KEYSET_H

#include "key.h"

typedef struct {
    uint8_t *slots;
    uint32_t count;
    uint32_t span;   /* the slots that can be a home */
    uint32_t length; /* those and a tail, whose last slot stays empty */
    uint8_t level;
    bool tail_full;
} keyset;

static inline size_t keyset_home(const keyset *set, uint64_t key) {
    return (key << set->level >> 8) * set->span >> 32;
}

static inline void keyset_prefetch_start(const keyset *set) {
    for (size_t at = 0; at < MIN(set->length * KEY_BYTES, 512); at += 64)
        __builtin_prefetch(set->slots + at);
}

/* Builds a new set from `length` ascending slots, of which `count` are not empty. */
ds_status keyset_build(keyset *set, const uint8_t *slots, size_t length, uint32_t count,
                       unsigned level);
void keyset_free(keyset *set);
bool keyset_contains(const keyset *set, uint64_t key);
ds_status keyset_insert(keyset *set, uint64_t key);
void keyset_remove(keyset *set, uint64_t key);

/* Writes the least `count` keys, which the set must have. */
void keyset_copy(const keyset *set, uint32_t count, uint8_t *keys);

#endif
