/* One sample's neighbours, from a table's posting lists and the users who have changed since. */
#pragma once

#include "table/table.h"

/* Writes matches, best first. The table's logs must be merged. */
ds_status neighbors_by_postings(ds_table *table, const matcher *m, sample asked, uint32_t self,
                                ds_buffer *out);
