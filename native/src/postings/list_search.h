/* Finds the listed users who match one sample: it counts shared keys, and scores the few users
 * whose counts could be enough. */
#pragma once

#include "postings/counting.h"
#include "postings/ranking.h"
#include "sketch/matcher.h"

#define NO_USER UINT32_MAX

/* For the positions from `first` up to `end`, a count that is to be reported. */
typedef struct {
    const uint8_t *needs;
    uint32_t first, end, asker;
} needy_users;

typedef struct {
    uint32_t at, by, shared; /* `by` is the `asker` */
} reach;

/* One thread's. Start it zeroed, and use it with one set of lists. */
typedef struct {
    counters counts;
    ranking best;
    needy_users needy;
    ds_buffer reached; /* a search appends a `reach` for each need that it meets */
} list_search;

/* Offers to `best`, which must be started, each match from position `first` on. It leaves out the
 * user `self`, and any who has changed. */
ds_status list_search_run(list_search *search, const posting_lists *lists, const matcher *m,
                          sample asked, uint32_t self, uint32_t first);

void list_search_free(list_search *search);
