/* Each listed user's bar, in a byte, and in the order of the counters. One pass of vectors then
 * zeroes most of the counts that are too low to reach it. */
#pragma once

#include "neighbors/table_postings.h"

/* Start it zeroed. A bar in it may be lower than the true one, but never higher. */
typedef struct {
    ds_buffer bars;      /* by position */
    ds_buffer positions; /* by user, plus one. 0 for a user who is not listed. */
    uint64_t build;      /* of the posting lists that it is for */
} bar_filter;

/* Makes it fit the table's postings, which must be prepared. `bars` has one for each slot. */
ds_status filter_prepare(bar_filter *f, const ds_table *table, const double *bars);

/* Call it whenever a user's bar has fallen. */
void filter_note(bar_filter *f, uint32_t user, double bar);

/* The counters must be those of `asked`, for all positions. */
void filter_counts(const bar_filter *f, const posting_lists *lists, const matcher *m, sample asked,
                   counters *counts);

void filter_free(bar_filter *f);
