#include "sketch/keyset.h"

#include <stdlib.h>

#define MAX_KEYS (1u << 30)
#define NO_CHANGE UINT64_MAX
#define STRIDE 12
#define STACK_WORDS 6144 /* enough for nearly every merge at the default level_capacity */

/* Room for a log, in keys. A longer log makes merges rarer, and costs memory. */
static uint32_t room_for(uint32_t count) { return count / 3 + 10; }

ds_status keyset_build(keyset *set, const uint8_t *keys, uint32_t count, unsigned level) {
    keyset built = {.count = count, .capacity = count, .level = (uint8_t)level};
    if (count) {
        if (count > MAX_KEYS || !(built.keys = malloc(keyset_bytes(&built)))) return DS_NO_MEMORY;
        memcpy(built.keys, keys, keyset_bytes(&built));
    }
    *set = built;
    return DS_OK;
}

void keyset_free(keyset *set) {
    free(set->keys);
    *set = (keyset){.level = set->level};
}

static size_t sorting_slots(const keyset *set) { return 3 * (size_t)set->logged + 1; }

/* Writes each logged key's last change, ascending, as twice the key, plus one for an add.
 * Keys are uniform, so a key's value gives its slot, and linear probing keeps them in order. */
static size_t sort_log(const keyset *set, uint64_t *slots) {
    const uint8_t *entry = set->keys + keyset_offset(set, 0);
    const uint64_t homes = 2 * (uint64_t)set->logged;
    size_t end = 0, count = 0;
    memset(slots, 0xff, sorting_slots(set) * sizeof *slots);
    for (uint32_t i = 0; i < set->logged; i++, entry += CHANGE_BYTES) {
        uint64_t key = key_at(entry, 0), carried = key << 1 | entry[KEY_BYTES];
        size_t at = (key << set->level >> 8) * homes >> 32;
        for (uint64_t held; (held = slots[at]) != NO_CHANGE && held >> 1 != key; at++) {
            slots[at] = MIN(held, carried);
            carried = MAX(held, carried);
        }
        assert(at < sorting_slots(set));
        slots[at] = carried;
        end = MAX(end, at + 1);
    }
    for (size_t at = 0; at < end; at++) {
        slots[count] = slots[at];
        count += slots[at] != NO_CHANGE;
    }
    return count;
}

/* How many of the next STRIDE keys are less than this one. It reads a little past them. */
static size_t stride_below(const uint8_t *keys, uint64_t key) {
    size_t below = 0;
    for (size_t at = 0; at < STRIDE; at++) {
        uint64_t word;
        memcpy(&word, keys + at * KEY_BYTES, sizeof word);
        below += word << (64 - KEY_BITS) < key << (64 - KEY_BITS);
    }
    return below;
}

/* Returns how many keys it wrote. `merged` needs room for the old keys and all the changes. */
static uint32_t apply_changes(const keyset *set, const uint64_t *changes, size_t change_count,
                              uint8_t *merged) {
    const uint8_t *keys = set->keys;
    const size_t count = set->count;
    size_t from = 0, to = 0;
    for (size_t i = 0; i < change_count; i++) {
        const uint64_t key = changes[i] >> 1;
        size_t below = STRIDE;
        /* To copy a whole stride and keep a part is faster than a branch for each key. */
        for (; below == STRIDE && from + STRIDE < count; from += below, to += below) {
            memcpy(merged + to * KEY_BYTES, keys + from * KEY_BYTES, STRIDE * KEY_BYTES);
            below = stride_below(keys + from * KEY_BYTES, key);
        }
        while (below == STRIDE && from < count && key_at(keys, from) < key)
            key_put(merged, to++, key_at(keys, from++));
        from += from < count && key_at(keys, from) == key;
        key_put(merged, to, key);
        to += changes[i] & 1;
    }
    memcpy(merged + to * KEY_BYTES, keys + from * KEY_BYTES, (count - from) * KEY_BYTES);
    return (uint32_t)(to + count - from);
}

/* Keeps the block if that leaves neither too little room nor too much. */
static ds_status replace_keys(keyset *set, const uint8_t *keys, uint32_t count, bool wants_room) {
    const uint32_t room = room_for(count), left = set->capacity - count;
    const bool fits = left <= 2 * room && !(wants_room && left < room / 2);
    uint8_t *block = fits ? set->keys : malloc((count + room) * KEY_BYTES);
    if (!block) return DS_NO_MEMORY;
    if (count) memmove(block, keys, count * KEY_BYTES);
    if (!fits) free(set->keys);
    *set = (keyset){block, count, 0, fits ? set->capacity : count + room, set->level};
    return DS_OK;
}

static ds_status merge(keyset *set, bool wants_room) {
    if (keyset_most(set) > MAX_KEYS) return DS_NO_MEMORY;
    if (!set->logged) return replace_keys(set, set->keys, set->count, wants_room);
    const size_t size = sorting_slots(set) * sizeof(uint64_t) + keyset_most(set) * KEY_BYTES;
    uint64_t on_stack[STACK_WORDS], *changes = size <= sizeof on_stack ? on_stack : malloc(size);
    if (!changes) return DS_NO_MEMORY;
    const size_t change_count = sort_log(set, changes);
    uint8_t *merged = (uint8_t *)(changes + change_count);
    ds_status status =
        replace_keys(set, merged, apply_changes(set, changes, change_count, merged), wants_room);
    if (changes != on_stack) free(changes);
    return status;
}

ds_status keyset_merge(keyset *set) {
    if (!set->logged) return DS_OK;
    TRY(merge(set, false));
    if (set->count == 0) keyset_free(set);
    return DS_OK;
}

ds_status keyset_update(keyset *set, uint64_t key, ds_op op) {
    assert(key_level(key) >= set->level);
    if (op == DS_REMOVE && keyset_most(set) == 0) return DS_OK;
    if (keyset_is_full(set)) TRY(merge(set, true));
    uint8_t *entry = set->keys + keyset_offset(set, set->logged++);
    key_put(entry, 0, key);
    entry[KEY_BYTES] = op == DS_ADD;
    if (keyset_least(set) > 0 || op == DS_ADD) return DS_OK;
    /* That may have been the last key. */
    ds_status status = keyset_merge(set);
    if (status != DS_OK) set->logged--;
    return status;
}

ds_status keyset_update_in_place(keyset *set, uint64_t key, ds_op op) {
    assert(!set->logged && set->count > 1);
    const uint32_t at = keys_below(set->keys, set->count, key);
    const bool held = at < set->count && key_at(set->keys, at) == key;
    if (held == (op == DS_ADD)) return DS_OK;
    if (!held && set->count == set->capacity) TRY(merge(set, true));
    const uint32_t from = at + held, to = at + !held;
    memmove(set->keys + to * KEY_BYTES, set->keys + from * KEY_BYTES,
            (set->count - from) * KEY_BYTES);
    if (!held) key_put(set->keys, at, key);
    set->count = set->count + to - from;
    return DS_OK;
}
