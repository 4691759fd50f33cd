#include "keyset.h"

#include <stdlib.h>

#define MAX_KEYS (1u << 30)

/* A set is built 70% full, and built again at 87.5% or 40%. */
static uint32_t span_for(uint32_t count) { return (uint32_t)(count * 10ull / 7 + 4); }
static bool too_full(const keyset *set) { return set->count >= set->span - set->span / 8; }
static bool too_empty(const keyset *set) { return set->count + 4 < set->span / 5 * 2; }

static ds_status lengthen(keyset *set, uint32_t length) {
    uint8_t *slots = realloc(set->slots, length * KEY_BYTES);
    if (!slots) return DS_NO_MEMORY;
    memset(slots + set->length * KEY_BYTES, 0xff, (length - set->length) * KEY_BYTES);
    set->slots = slots;
    set->length = length;
    set->tail_full = false;
    return DS_OK;
}

static ds_status lengthen_tail(keyset *set) {
    return lengthen(set, set->length + (set->length - set->span) / 2 + 3);
}

ds_status keyset_build(keyset *set, const uint8_t *slots, size_t length, uint32_t count,
                       unsigned level) {
    if (count > MAX_KEYS) return DS_NO_MEMORY;
    keyset built = {.count = count, .span = span_for(count), .level = (uint8_t)level};
    TRY(lengthen(&built, built.span + 3 + MIN(built.span / 32, 24)));
    for (size_t i = 0, next = 0; i < length; i++) {
        /* An empty slot is copied too, onto an empty one: that is faster than a branch. */
        uint64_t key = key_at(slots, i), present = key != NO_KEY;
        size_t home = keyset_home(&built, key & (0 - present)), at = MAX(home, next);
        if (at + 2 >= built.length && lengthen_tail(&built) != DS_OK) {
            keyset_free(&built);
            return DS_NO_MEMORY;
        }
        key_put(built.slots, at, key);
        next = at + present;
    }
    *set = built;
    return DS_OK;
}

static ds_status rebuild(keyset *set) {
    keyset built;
    TRY(keyset_build(&built, set->slots, set->length, set->count, set->level));
    free(set->slots);
    *set = built;
    return DS_OK;
}

void keyset_free(keyset *set) {
    free(set->slots);
    *set = (keyset){.level = set->level};
}

static size_t first_not_below(const keyset *set, uint64_t key) {
    size_t at = keyset_home(set, key);
    while (key_at(set->slots, at) < key) at++;
    return at;
}

bool keyset_contains(const keyset *set, uint64_t key) {
    return set->count && key_at(set->slots, first_not_below(set, key)) == key;
}

ds_status keyset_insert(keyset *set, uint64_t key) {
    if (too_full(set)) TRY(rebuild(set));
    if (set->tail_full) TRY(lengthen_tail(set));
    uint8_t *slots = set->slots;
    size_t at = keyset_home(set, key);
    /* One loop both finds the place and moves the greater keys up, so one branch is unsure. */
    for (uint64_t carried = key; carried != NO_KEY; at++) {
        uint64_t held = key_at(slots, at);
        if (held == key) return DS_OK;
        key_put(slots, at, MIN(held, carried));
        carried = MAX(held, carried);
    }
    set->count++;
    set->tail_full = at + 1 == set->length;
    return DS_OK;
}

void keyset_remove(keyset *set, uint64_t key) {
    if (set->count == 0) return;
    size_t at = first_not_below(set, key);
    if (key_at(set->slots, at) != key) return;
    for (uint64_t next; (next = key_at(set->slots, at + 1)) != NO_KEY; at++) {
        if (keyset_home(set, next) > at) break;
        key_put(set->slots, at, next);
    }
    key_put(set->slots, at, NO_KEY);
    if (--set->count == 0) keyset_free(set);
    else if (too_empty(set)) (void)rebuild(set); /* without memory it stays as large as it was */
}

void keyset_copy(const keyset *set, uint32_t count, uint8_t *keys) {
    const uint8_t *slots = set->slots;
    for (size_t at = 0, copied = 0; copied < count; at++) {
        uint64_t key = key_at(slots, at);
        key_put(keys, copied, key);
        copied += key != NO_KEY;
    }
}
