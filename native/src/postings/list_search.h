/* Finds the listed users who match one sample: it counts shared keys, and scores the few users
 * whose counts could be enough. */
#pragma once

#include "postings/counting.h"
#include "postings/ranking.h"
#include "sketch/matcher.h"

#define NO_USER UINT32_MAX

/* One thread's. Start it zeroed, and use it with one set of lists. */
typedef struct {
    counters counts;
    ranking best;
} list_search;

/* Offers to `best`, which must be started, each match from position `first` on. It leaves out the
 * user `self`, and any who has changed. */
ds_status list_search_run(list_search *search, const posting_lists *lists, const matcher *m,
                          sample asked, uint32_t self, uint32_t first);

void list_search_free(list_search *search);
