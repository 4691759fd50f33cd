#include "items/number_map.h"

#include <stdlib.h>

static ds_status resize_for(number_map *map, uint64_t count) {
    const uint64_t capacity = count + count / 2 + 2;
    if (capacity > UINT32_MAX) return DS_NO_MEMORY;
    number_map resized = {calloc(capacity, sizeof(map_slot)), 0, (uint32_t)capacity};
    if (!resized.slots) return DS_NO_MEMORY;
    for (uint32_t at = 0; at < map->capacity; at++)
        if (map->slots[at].key) map_put(&resized, map->slots[at]);
    free(map->slots);
    *map = resized;
    return DS_OK;
}

ds_status map_reserve(number_map *map, uint64_t extra) {
    const uint64_t count = map->count + extra;
    return count * 8 <= map->capacity * 7ull ? DS_OK : resize_for(map, count);
}

void map_put(number_map *map, map_slot added) {
    assert(added.key && map->count + 1 < map->capacity);
    uint32_t at = map_home(map, added.key);
    while (map->slots[at].key) at = map_after(map, at);
    map->slots[at] = added;
    map->count++;
}

static uint32_t steps_between(const number_map *map, uint32_t from, uint32_t to) {
    return to >= from ? to - from : map->capacity - from + to;
}

void map_delete(number_map *map, map_slot *slot) {
    uint32_t hole = (uint32_t)(slot - map->slots);
    for (uint32_t at = map_after(map, hole); map->slots[at].key; at = map_after(map, at)) {
        const uint32_t home = map_home(map, map->slots[at].key);
        if (steps_between(map, home, at) < steps_between(map, hole, at)) continue;
        map->slots[hole] = map->slots[at];
        hole = at;
    }
    map->slots[hole] = (map_slot){0};
    map->count--;
}

void map_shrink(number_map *map) {
    if (!map->count) map_free(map);
    else if (map->count < map->capacity / 4) (void)resize_for(map, map->count);
}

void map_free(number_map *map) {
    free(map->slots);
    *map = (number_map){0};
}
