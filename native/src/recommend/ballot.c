#include "recommend/ballot.h"

#define READ_AHEAD 24

void ballot_begin(ballot *b) {
    for (size_t column = 0; column < b->columns; column++)
        ((uint32_t *)b->column_of.data)[((const uint32_t *)b->items.data)[column]] = 0;
    b->rows.size = b->entries.size = b->columns = 0;
}

ds_status ballot_end_row(ballot *b, uint32_t size, double weight) {
    const ballot_row *last = b->rows.size ? (ballot_row *)(b->rows.data + b->rows.size) - 1 : NULL;
    const size_t start = last ? last->start + last->count : 0;
    const ballot_row row = {start, (uint32_t)(b->entries.size / sizeof(uint32_t) - start), size,
                            weight};
    return buffer_append(&b->rows, &row, sizeof row);
}

ds_status ballot_make_columns(ballot *b, size_t item_count) {
    const size_t count = b->entries.size / sizeof(uint32_t);
    TRY(buffer_pad(&b->column_of, (item_count + 1) * sizeof(uint32_t)));
    TRY(buffer_resize(&b->items, (MIN(count, item_count) + 1) * sizeof(uint32_t)));
    TRY(buffer_pad(&b->entries, (count + READ_AHEAD) * sizeof(uint32_t)));
    b->entries.size = count * sizeof(uint32_t);
    uint32_t *restrict entries = (uint32_t *)b->entries.data;
    uint32_t *restrict column_of = (uint32_t *)b->column_of.data;
    uint32_t *restrict items = (uint32_t *)b->items.data;
    uint32_t columns = 0;
    for (size_t i = 0; i < count; i++) {
        __builtin_prefetch(&column_of[entries[i + READ_AHEAD]], 1);
        const uint32_t item = items[columns] = entries[i], known = column_of[item];
        columns += !known;
        column_of[item] =
            known | (columns & -(uint32_t)!known); /* a branch would often be missed */
        entries[i] = column_of[item] - 1;
    }
    b->columns = columns;
    b->marks.size = b->weights.size = 0;
    TRY(buffer_pad(&b->weights, (columns + 1ull) * sizeof(uint32_t)));
    TRY(buffer_pad(&b->marks, columns + 1ull));
    return buffer_resize(&b->holders, columns * sizeof(uint32_t));
}

void ballot_add_up(const ballot *b, const int32_t *by_row, int32_t *by_column) {
    uint32_t *restrict sums = (uint32_t *)by_column; /* votes may use all 32 bits */
    const ballot_row *rows = (const ballot_row *)b->rows.data;
    memset(by_column, 0, b->columns * sizeof *by_column);
    for (size_t row = 0; row < ballot_row_count(b); row++) {
        const uint32_t *restrict entries = (const uint32_t *)b->entries.data + rows[row].start;
        const uint32_t value = (uint32_t)by_row[row];
#pragma GCC unroll 4
        for (size_t i = 0, count = rows[row].count; i < count; i++) sums[entries[i]] += value;
    }
}

void ballot_free(ballot *b) {
    ds_buffer *all[] = {&b->rows,    &b->entries, &b->column_of, &b->items,
                        &b->holders, &b->weights, &b->marks};
    for (size_t i = 0; i < sizeof all / sizeof *all; i++) ds_buffer_free(all[i]);
}
