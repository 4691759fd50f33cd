/* Counts the keys that one sample shares with each listed user. */
#pragma once

#include "postings/posting_lists.h"

typedef struct {
    const uint32_t *positions;
    size_t length;
} list_span;

/* One thread's counters, by position. Start it zeroed, and use it with one set of lists. */
typedef struct {
    uint8_t *narrow;
    uint32_t *wide; /* for a sample of over 255 keys */
    bool is_wide;
    bool is_sparse; /* few were raised, so visit `spans` and do not sweep */
    uint32_t first, end;
    ds_buffer spans, bitmaps; /* the sample's lists */
    ds_buffer short_keys, gathered;
    size_t work; /* so far, in list entries or their equal */
} counters;

/* Counts for the positions from `first` up to `end`. After an error there is nothing to clear. */
ds_status counters_fill(counters *c, const posting_lists *lists, sample asked, uint32_t first,
                        uint32_t end);

/* Call it before the next fill, unless counters_take has zeroed all that `spans` hold. */
void counters_clear(counters *c);
void counters_free(counters *c);

static inline uint32_t counters_at(const counters *c, uint32_t position) {
    return c->is_wide ? c->wide[position] : c->narrow[position];
}

static inline uint32_t counters_take(counters *c, uint32_t position) {
    const uint32_t count = counters_at(c, position);
    if (c->is_wide) c->wide[position] = 0;
    else c->narrow[position] = 0;
    return count;
}

/* The first position from `first` whose count is at least `least`, or else `end`. */
static inline uint32_t counters_find(const counters *c, uint32_t first, uint32_t end,
                                     uint32_t least) {
    if (!c->is_wide)
        return least > UINT8_MAX ? end
                                 : kernels()->find_count(c->narrow, first, end, (uint8_t)least);
    for (int any = 0; first + 32 <= end; first += 32) { /* a form that compilers make vectors of */
        for (size_t i = 0; i < 32; i++) any |= (int32_t)c->wide[first + i] >= (int32_t)least;
        if (any) break;
    }
    while (first < end && c->wide[first] < least) first++;
    return first;
}
