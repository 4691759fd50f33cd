/* One sample's neighbours, from a table's posting lists and the users who have changed since. */
#ifndef DS_LISTED_NEIGHBORS_H
#define DS_LISTED_NEIGHBORS_H

#include "table/table.h"

/* Writes matches, best first. The table's logs must be merged. */
ds_status listed_neighbors(ds_table *table, const matcher *m, sample asked, uint32_t self,
                           ds_buffer *out);

#endif
