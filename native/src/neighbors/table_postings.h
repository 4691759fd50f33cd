/* Builds a table's posting lists, and keeps track of the users who have changed since. */
#pragma once

#include "table/table.h"

static inline sample table_sample(const ds_table *table, uint32_t index) {
    return sample_of(&table->users[index].sketch, &table->config);
}

user_source postings_source(const ds_table *table);

/* Makes `table->postings` ready for a search. The table's logs must be merged. */
ds_status postings_prepare(ds_table *table);
