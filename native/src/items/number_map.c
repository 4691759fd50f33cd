#include "items/number_map.h"

#include <stdlib.h>

ds_status map_resize_for(number_map *map, uint64_t count) {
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
    else if (map->count < map->capacity / 4) (void)map_resize_for(map, map->count);
}

void map_free(number_map *map) {
    free(map->slots);
    *map = (number_map){0};
}
