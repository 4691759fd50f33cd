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

ds_status map_reserve(number_map *map, uint64_t extra);

/* There must be room. */
void map_put(number_map *map, map_slot added);

/* A later slot may move into this one. */
void map_delete(number_map *map, map_slot *slot);

/* Gives memory back, if most slots are free. */
void map_shrink(number_map *map);
void map_free(number_map *map);
