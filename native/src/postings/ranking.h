/* One user's best matches so far. For a small `top_k` they are kept sorted. For a large one they
 * become a heap, with the worst on top, once there are that many. */
#pragma once

#include "postings/posting_lists.h"

typedef struct {
    double score;
    uint32_t user;
    uint32_t shape; /* the pair's level, and its distinct keys */
} ranked;

static inline bool is_worse(const user_source *source, ranked a, ranked b) {
    if (source->precedes && a.score == b.score)
        return source->precedes(source->owner, b.user, a.user);
    return (a.score < b.score) | ((a.score == b.score) & (a.user > b.user));
}

/* Start it zeroed. It remembers a failure, so callers check once, at the end. */
typedef struct {
    const user_source *source;
    uint32_t top_k;
    double bar; /* the score of the worst, once there are top_k, and 0 until then */
    ds_buffer entries;
    ds_status status;
} ranking;

/* A `top_k` of 0 keeps all. */
void ranking_start(ranking *r, const user_source *source, uint32_t top_k);

/* The score must be above 0, and at least the bar. False if it loses a tie for the last place. */
bool ranking_offer(ranking *r, ranked next);

/* Writes them as matches of user `a`. The ranking must then be started again. */
ds_status ranking_write(ranking *r, uint32_t a, bool best_first, ds_buffer *out);
