/* Everyone's few nearest among all listed users, with each pair counted once, by its smaller user.
 *
 * Users ask a band of sizes at a time, from the largest down, and look only at their own band and
 * above. Each user above has a need: the fewest shared keys with which an asker of this band could
 * enter their ranking. An asker who reaches that is offered to them. Users whose sample is not
 * their whole profile ask first, and look at everyone. */
#pragma once

#include "postings/list_search.h"

/* Start it zeroed, and set the first four. */
typedef struct {
    const matcher *matcher;
    thread_pool *pool;
    const user_source *source;
    const posting_lists *lists;

    uint32_t *position_of; /* by user. The next four are by position. */
    ranked *best;
    double *bars;
    uint8_t *held, *needs;
    uint32_t whole_end;                  /* of the users at level 0 */
    uint32_t band_first, band_end, next; /* `next` is the first of the band who has not asked */
    double work_done, work_in_all;       /* as estimated */
    struct mutual_thread *threads;
} mutual_search;

/* The plan's `top_k` must be at most MOST_RANKED_BY_INSERTION. Free it after an error too. */
ds_status mutual_start(mutual_search *m);

static inline bool mutual_is_done(const mutual_search *m) {
    return m->band_first == 0 && m->next == m->band_end;
}

/* Does a bounded piece of work. After an error, the search is of no more use. */
ds_status mutual_advance(mutual_search *m);

/* Once it is done, writes one user's matches, best first. */
ds_status mutual_write(const mutual_search *m, uint32_t user, ds_buffer *out);
void mutual_free(mutual_search *m);
