/* One pass of a join: users cut to one level, their band buckets, and the search through those. */
#ifndef DS_PASS_H
#define DS_PASS_H

#include "buckets.h"
#include "plan.h"
#include "team.h"

typedef struct {
    const uint8_t *keys;
    uint32_t count, user;
} member;

typedef struct {
    const matcher *matcher;
    team *team;
    unsigned level;
    pass_shape shape;
    member *members;

    key_mask *masks;
    band_buckets *bands;
    size_t *first_bucket; /* for each prober, into `buckets` */
    const uint32_t **buckets;
    struct prober_state *states; /* one for each thread */
    bool crowded;                /* the last probers had many partners, so each is a piece alone */
} pass;

/* The caller fills in the first group of fields. The pass then owns `members`. */
ds_status pass_build(pass *p);
void pass_free(pass *p);

/* What one call may still find and do. Work is counted in keys and bucket entries. */
typedef struct {
    atomic_llong matches, work;
} budget;

static inline bool budget_is_spent(const budget *b) { return b->matches <= 0 || b->work <= 0; }

/* Writes the matches of probers from `*next` on, which it advances, until the budget is spent. */
ds_status pass_probe(pass *p, budget *left, uint32_t *next, ds_buffer *out);

#endif
