/* Keeps the items roughly in order of their holders: by the power of two that each has reached.
 * An item moves only when its count crosses one, so most updates cost nothing here. */
#pragma once

#include "base/bytes.h"

#define POPULARITY_LEVELS 32

/* Start it zeroed. */
typedef struct {
    ds_buffer order, places;              /* of uint32_t: the items, and each one's place there */
    uint32_t reaching[POPULARITY_LEVELS]; /* how many items have at least 2^level holders */
} popularity;

static inline ds_status popularity_reserve(popularity *p, size_t item_slots) {
    TRY(buffer_pad(&p->order, item_slots * sizeof(uint32_t)));
    return buffer_pad(&p->places, item_slots * sizeof(uint32_t));
}

static inline void popularity_move(popularity *p, uint32_t item, uint32_t to) {
    uint32_t *order = (uint32_t *)p->order.data, *places = (uint32_t *)p->places.data;
    const uint32_t from = places[item], other = order[to];
    order[places[other] = from] = other;
    order[places[item] = to] = item;
}

/* `holders` includes the one who has just joined. */
static inline void popularity_rise(popularity *p, uint32_t item, uint32_t holders) {
    if (holders & (holders - 1)) return;
    const uint32_t to = p->reaching[__builtin_ctz(holders)]++;
    if (holders == 1) ((uint32_t *)p->order.data)[((uint32_t *)p->places.data)[item] = to] = item;
    else popularity_move(p, item, to);
}

/* `holders` includes the one who is leaving. */
static inline void popularity_fall(popularity *p, uint32_t item, uint32_t holders) {
    if (!(holders & (holders - 1))) popularity_move(p, item, --p->reaching[__builtin_ctz(holders)]);
}

/* The highest level that `count` items reach, or else 0. */
static inline unsigned popularity_level(const popularity *p, size_t count) {
    unsigned level = POPULARITY_LEVELS - 1;
    while (level && p->reaching[level] < count) level--;
    return level;
}
