#include "recommend/scoring.h"

#include "base/sorting.h"

/* Each column's share of all the votes. */
static void count_votes(scoring *s, const ballot *b, const ds_model *model, double *scores) {
    const ballot_row *rows = (const ballot_row *)b->rows.data;
    const size_t count = ballot_row_count(b);
    int32_t *votes = (int32_t *)s->by_row.data, *sums = (int32_t *)s->by_column.data;
    double best = 0, total = 0;
    for (size_t at = 0; at < count; at++) best = MAX(best, rows[at].weight);
    for (size_t at = 0; at < count; at++) {
        const double share =
            rows[at].weight > 0 ? pow(rows[at].weight / best, model->sharpness) : 0;
        const uint32_t vote = 1 + (uint32_t)(share * (double)(INT32_MAX / count));
        votes[at] = (int32_t)vote;
        total += vote;
    }
    ballot_add_up(b, votes, sums);
    for (size_t column = 0; column < b->columns; column++)
        scores[column] = (uint32_t)sums[column] / total;
}

/* Applies `novelty`, and drops what is held. Returns the best score that is left. */
static double favour_the_rare(scoring *s, const ballot *b, const ds_model *model, double *scores) {
    double best = 0;
    powers_choose(&s->of_holders, model->novelty);
    for (size_t column = 0; column < b->columns; column++) {
        const float factor = power_of(&s->of_holders, ((const uint32_t *)b->holders.data)[column]);
        scores[column] *= b->marks.data[column] & IS_HELD ? 0 : factor;
        best = scores[column] > best ? scores[column] : best;
    }
    return best;
}

static void drop_those_of_few_voters(scoring *s, const ballot *b, uint32_t least, double *scores) {
    int32_t *ones = (int32_t *)s->by_row.data, *voters = (int32_t *)s->by_column.data;
    for (size_t at = 0; at < ballot_row_count(b); at++) ones[at] = 1;
    ballot_add_up(b, ones, voters);
    for (size_t column = 0; column < b->columns; column++)
        if ((uint32_t)voters[column] < least) scores[column] = 0;
}

/* A score's bits sort as the score does. */
static ds_status keep_best(scoring *s, const ballot *b, size_t top_k, double whole) {
    const double *scores = (const double *)s->scores.data;
    uint64_t *keys = (uint64_t *)s->keys.data;
    uint32_t *columns = (uint32_t *)s->by_column.data;
    size_t count = 0;
    for (uint32_t column = 0; column < b->columns; column++) {
        const double score = scores[column] / whole;
        memcpy(&keys[count], &score, sizeof score);
        columns[count] = column;
        count += (score > 0) & !b->marks.data[column];
    }
    const uint64_t bar = kth_largest(keys, count, top_k, (uint64_t *)s->scratch.data);
    writer out = {&s->winners, DS_OK};
    for (size_t i = 0; i < count; i++) {
        if (keys[i] < bar) continue;
        const winner found = {((const uint32_t *)b->items.data)[columns[i]],
                              scores[columns[i]] / whole};
        write_bytes(&out, &found, sizeof found);
    }
    return out.status;
}

ds_status find_winners(scoring *s, const ballot *b, const ds_question *question, size_t asked) {
    const ds_model *model = &question->model;
    s->winners.size = 0;
    if (!b->columns) return DS_OK;
    TRY(buffer_resize(&s->scores, b->columns * sizeof(double)));
    TRY(buffer_resize(&s->by_row, ballot_row_count(b) * sizeof(int32_t)));
    TRY(buffer_resize(&s->by_column, b->columns * sizeof(int32_t)));
    TRY(buffer_resize(&s->keys, b->columns * sizeof(uint64_t)));
    TRY(buffer_resize(&s->scratch, 2 * b->columns * sizeof(uint64_t)));
    double *scores = (double *)s->scores.data;
    if (model->is_ridge) TRY(ridge_fit(&s->ridge, b, model, asked, scores));
    else count_votes(s, b, model, scores);
    const double best = favour_the_rare(s, b, model, scores);
    if (model->min_voters > 1) drop_those_of_few_voters(s, b, model->min_voters, scores);
    return best > 0 ? keep_best(s, b, question->top_k, model->is_ridge ? best : 1) : DS_OK;
}

void scoring_free(scoring *s) {
    ds_buffer *all[] = {&s->scores, &s->by_row, &s->by_column, &s->keys, &s->scratch, &s->winners};
    for (size_t i = 0; i < sizeof all / sizeof *all; i++) ds_buffer_free(all[i]);
    ridge_free(&s->ridge);
}
