/* A small hash table from 32-bit numbers to 32-bit numbers. A key is never 0, and may repeat. */
#pragma once

#include "base/bytes.h"

typedef struct {
    uint32_t key, value; /* a free slot has the key 0 */
} map_slot;

/* A zeroed one is empty. */
typedef struct {
    map_slot *slots;
    uint32_t count, capacity;
} number_map;

static inline uint32_t short_hash(uint64_t hash) { return (uint32_t)hash | 1u << 31; }

static inline uint32_t map_home(const number_map *map, uint32_t key) {
    return (uint32_t)((uint64_t)(key * 0x9E3779B1u) * map->capacity >> 32);
}

static inline uint32_t map_after(const number_map *map, uint32_t at) {
    return at + 1 < map->capacity ? at + 1 : 0;
}

/* The next slot with this key, or with no `previous` the first. NULL if there is none. */
static inline map_slot *map_find(const number_map *map, uint32_t key, const map_slot *previous) {
    if (!map->count) return NULL;
    uint32_t at = previous ? map_after(map, (uint32_t)(previous - map->slots)) : map_home(map, key);
    for (; map->slots[at].key; at = map_after(map, at))
        if (map->slots[at].key == key) return &map->slots[at];
    return NULL;
}

/* The first slot with this key, or else the free one where it would go. There must be room. */
static inline map_slot *map_seek(const number_map *map, uint32_t key) {
    uint32_t at = map_home(map, key);
    while (map->slots[at].key && map->slots[at].key != key) at = map_after(map, at);
    return &map->slots[at];
}

static inline bool map_has_room(const number_map *map, uint64_t extra) {
    return (map->count + extra) * 8 <= map->capacity * 7ull;
}

/* Fetches what adding this key would read. */
static inline void map_prefetch(const number_map *map, uint32_t key) {
    const uint32_t first = map_has_room(map, 1) ? map_home(map, key) : 0;
    const uint32_t end = MIN(map->capacity, first + (map_has_room(map, 1) ? 16 : 128));
    for (uint32_t at = first; at < end; at += 8) __builtin_prefetch(&map->slots[at], 1);
}

ds_status map_resize_for(number_map *map, uint64_t count);

static inline ds_status map_reserve(number_map *map, uint64_t extra) {
    return map_has_room(map, extra) ? DS_OK : map_resize_for(map, map->count + extra);
}

/* There must be room. */
static inline void map_put(number_map *map, map_slot added) {
    assert(added.key && map->count + 1 < map->capacity);
    uint32_t at = map_home(map, added.key);
    while (map->slots[at].key) at = map_after(map, at);
    map->slots[at] = added;
    map->count++;
}

/* A later slot may move into this one. */
void map_delete(number_map *map, map_slot *slot);

/* Gives memory back, if most slots are free. */
void map_shrink(number_map *map);
void map_free(number_map *map);
