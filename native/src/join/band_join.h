/* A join by bands. A pair is compared at the higher of its two levels, so each level has a band
 * search, in which its residents probe, and users from lower levels visit. Two blocks need a search
 * for each one's residents. A cursor is the number of a search, and a prober. */
#pragma once

#include "join/band_search.h"
#include "join/join_input.h"

typedef struct {
    /* It borrows these three, and the rest starts zeroed. */
    const matcher *matcher;
    thread_pool *pool;
    const join_input *users;

    band_search search;
    uint64_t levels_present;
    uint64_t built_for; /* the cursor that `search` is ready to go on from */
    uint32_t probed;    /* in the searches that have ended */
} band_join;

/* As ds_join_next. */
ds_status band_join_next(band_join *join, size_t limit, uint64_t *cursor, bool *finished,
                         ds_buffer *out);
double band_join_progress(const band_join *join);
