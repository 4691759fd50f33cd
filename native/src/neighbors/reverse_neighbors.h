/* The users who would have one user among their neighbours. */
#pragma once

#include "neighbors/bar_filter.h"

/* Writes a ds_match, with the finder in `a` and `found` in `b`, for each user whose score with
 * `found` reaches their bar. `bars` has one for each slot of the table. The postings must be
 * prepared, and the measure must give strangers 0. */
ds_status reverse_neighbors(ds_table *table, const matcher *m, uint32_t found, const double *bars,
                            bar_filter *filter, ds_buffer *out);
