/* The voters' items, as a sparse matrix: a row for each voter, and a column for each item. */
#pragma once

#include "base/bytes.h"

enum { IS_HELD = 1, IS_EXCLUDED = 2, IS_LISTED = 4 };

typedef struct {
    size_t start;         /* in the entries */
    uint32_t count, size; /* the items that are there, and all that the voter holds */
    double weight;
} ballot_row;

/* Start it zeroed. To fill it: begin; for each voter, append their items' numbers to `entries` and
 * end the row; and make the columns. Ranking fills in what it knows of each. */
typedef struct {
    ds_buffer rows;
    ds_buffer entries;                 /* of uint32_t: at first an item's number, then its column */
    ds_buffer column_of;               /* for each item's number: its column plus 1, or 0 */
    ds_buffer items, holders, weights; /* for each column, uint32_t. A weight is of the asker. */
    ds_buffer marks;                   /* for each column, uint8_t */
    size_t columns;
} ballot;

static inline size_t ballot_row_count(const ballot *b) { return b->rows.size / sizeof(ballot_row); }

static inline uint32_t ballot_item(const ballot *b, size_t column) {
    return ((const uint32_t *)b->items.data)[column];
}

void ballot_begin(ballot *b);
ds_status ballot_end_row(ballot *b, uint32_t size, double weight);

/* Every item's number is under `item_count`. */
ds_status ballot_make_columns(ballot *b, size_t item_count);

/* Gives each column the sum of its rows' values. */
void ballot_add_up(const ballot *b, const int32_t *by_row, int32_t *by_column);

void ballot_free(ballot *b);
