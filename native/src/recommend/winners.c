#include "recommend/winners.h"

#include "recommend/reasons.h"

static void mark(ballot *b, item_source source, uint64_t hash, uint8_t flag, uint32_t weight) {
    const uint32_t column = ((const uint32_t *)b->column_of.data)[source_find(source, hash)];
    if (column) b->marks.data[column - 1] |= flag;
    if (column && weight) ((uint32_t *)b->weights.data)[column - 1] = weight;
}

static void describe_columns(ballot *b, item_source source, const ds_question *q, taste asked) {
    for (size_t column = 0; column < b->columns; column++)
        ((uint32_t *)b->holders.data)[column] = source_holders(source, ballot_item(b, column));
    uint32_t lightest = DS_FULL_WEIGHT;
    for (size_t i = 0; i < asked.count; i++) lightest = MIN(lightest, asked.items[i].weight);
    for (size_t i = 0; i < q->items.count; i++)
        mark(b, source, q->items.numbers[i], IS_HELD, lightest);
    for (size_t i = 0; i < asked.count; i++)
        if (asked.items[i].weight > lightest)
            mark(b, source, asked.items[i].hash, IS_HELD, asked.items[i].weight);
    for (size_t i = 0; i < q->excluded.count; i++)
        mark(b, source, q->excluded.numbers[i], IS_EXCLUDED, 0);
    for (size_t i = 0; i < q->only.count; i++) mark(b, source, q->only.numbers[i], IS_LISTED, 0);
}

/* A score's bits sort as the score does. */
static size_t list_candidates(election *e, const ballot *b, uint8_t marks) {
    const double *scores = (const double *)e->scoring.scores.data;
    size_t count = 0;
    for (uint32_t column = 0; column < b->columns; column++) {
        const double score = scores[column] / e->scoring.whole;
        memcpy((uint64_t *)e->keys.data + count, &score, sizeof score);
        ((uint32_t *)e->columns.data)[count] = column;
        count += (score > 0) & (b->marks.data[column] == marks);
    }
    return count;
}

/* Looks at descriptions from the best candidate down, only until enough have passed. */
static size_t sift(election *e, const ballot *b, item_source source, const ds_question *q,
                   size_t count) {
    uint64_t *keys = (uint64_t *)e->keys.data, looked_from = UINT64_MAX;
    uint32_t *columns = (uint32_t *)e->columns.data;
    for (size_t depth = 2 * q->top_k, passed = 0; passed < q->top_k && looked_from; depth *= 4) {
        const uint64_t bar = kth_largest(keys, count, depth, (uint64_t *)e->scratch.data);
        size_t kept = 0;
        for (size_t i = 0; i < count; i++) {
            const bool is_due = keys[i] >= bar && keys[i] < looked_from;
            if (is_due && !source_passes(source, ballot_item(b, columns[i]), q->tags)) continue;
            passed += is_due;
            keys[kept] = keys[i];
            columns[kept++] = columns[i];
        }
        count = kept;
        looked_from = bar;
    }
    return count;
}

typedef struct {
    const catalog *catalog;
    const ballot *ballot;
} named_columns;

static id name_of_column(const void *owner, uint32_t column) {
    const named_columns *named = owner;
    return catalog_item_at(named->catalog, ballot_item(named->ballot, column))->name;
}

static ds_status keep_best(election *e, const ballot *b, const catalog *names, size_t count,
                           size_t top_k) {
    const uint64_t *keys = (const uint64_t *)e->keys.data;
    const uint64_t bar = kth_largest(keys, count, top_k, (uint64_t *)e->scratch.data);
    uint32_t *columns = (uint32_t *)e->columns.data, kept = 0;
    for (size_t i = 0; i < count; i++)
        if (keys[i] >= bar) columns[kept++] = columns[i];
    if (names && kept) TRY(sort_by_name(columns, kept, name_of_column, &(named_columns){names, b}));
    TRY(buffer_resize(&e->scratch, 2 * kept * sizeof(sort_entry)));
    sort_entry *order = (sort_entry *)e->scratch.data;
    const double *scores = (const double *)e->scoring.scores.data;
    for (uint32_t i = 0; i < kept; i++) {
        memcpy(&order[i].by, &(double){scores[columns[i]] / e->scoring.whole}, sizeof(double));
        order[i] = (sort_entry){~order[i].by, columns[i]};
    }
    sort_entries(order, order + kept, kept);
    writer out = {&e->winners, DS_OK};
    for (size_t i = 0; i < (names ? MIN(kept, top_k) : kept); i++) {
        const winner found = {order[i].user, .score = scores[order[i].user] / e->scoring.whole};
        write_bytes(&out, &found, sizeof found);
    }
    return out.status;
}

ds_status find_winners(election *e, ballot *b, item_source source, const ds_question *q,
                       taste asked) {
    e->winners.size = 0;
    if (!b->columns) return DS_OK;
    describe_columns(b, source, q, asked);
    TRY(score_columns(&e->scoring, b, &q->model, asked));
    TRY(buffer_resize(&e->keys, b->columns * sizeof(uint64_t)));
    TRY(buffer_resize(&e->columns, b->columns * sizeof(uint32_t)));
    TRY(buffer_resize(&e->scratch, 2 * b->columns * sizeof(uint64_t)));
    size_t count = list_candidates(e, b, q->has_only ? IS_LISTED : 0);
    if (source_filters(source, q->tags)) count = sift(e, b, source, q, count);
    TRY(keep_best(e, b, source.catalog, count, q->top_k));
    return q->explain && q->model.kind <= DS_RIDGE ? find_reasons(e, b, source) : DS_OK;
}

void election_free(election *e) {
    ds_buffer *all[] = {&e->keys,   &e->columns, &e->scratch, &e->winners,
                        &e->shares, &e->backers, &e->credit};
    for (size_t i = 0; i < sizeof all / sizeof *all; i++) ds_buffer_free(all[i]);
    scoring_free(&e->scoring);
}
