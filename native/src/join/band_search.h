/* The search of one level of a join: users cut to that level, and their band buckets. */
#pragma once

#include "base/thread_pool.h"
#include "join/buckets.h"
#include "sketch/matcher.h"

typedef struct {
    const uint8_t *keys;
    uint32_t count, user;
} member;

typedef struct {
    const matcher *matcher;
    thread_pool *pool;
    unsigned level;
    search_shape shape;
    member *members;

    key_mask *masks;
    band_buckets *bands;
    size_t *first_bucket; /* for each prober, into `buckets` */
    const uint32_t **buckets;
    struct prober_state *states; /* one for each thread */
    bool crowded;                /* the last probers had many partners, so each is a piece alone */
} band_search;

/* The caller fills in the first group of fields. The search then owns `members`. */
ds_status band_search_build(band_search *p);
void band_search_free(band_search *p);

/* What one call may still find and do. Work is counted in keys and bucket entries. */
typedef struct {
    atomic_llong matches, work;
} budget;

static inline bool budget_is_spent(const budget *b) { return b->matches <= 0 || b->work <= 0; }

/* Writes the matches of probers from `*next` on, which it advances, until the budget is spent. */
ds_status band_search_probe(band_search *p, budget *left, uint32_t *next, ds_buffer *out);
