#include "recommend/scoring.h"

#include "recommend/voters.h"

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
        total += ((double *)s->votes.data)[at] = vote;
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

static const uint32_t *count_voters(scoring *s, const ballot *b) {
    for (size_t at = 0; at < ballot_row_count(b); at++) ((int32_t *)s->by_row.data)[at] = 1;
    ballot_add_up(b, (const int32_t *)s->by_row.data, (int32_t *)s->by_column.data);
    return (const uint32_t *)s->by_column.data;
}

/* Each voter stands for as many holders of the asked item as the sample left out. */
static void compare_holders(const ballot *b, const uint32_t *voters, ds_model_kind kind,
                            uint32_t asked_holders, double *scores) {
    const double rows = (double)ballot_row_count(b), own = fmax(asked_holders, rows);
    for (size_t column = 0; column < b->columns; column++) {
        const double other = MAX(((const uint32_t *)b->holders.data)[column], voters[column]);
        const double both = MIN(voters[column] * own / rows, other);
        /* One division, so that equal fractions tie. */
        scores[column] = kind == DS_ITEM_COSINE ? sqrt(both * both / (own * other))
                                                : both / (own + other - both);
    }
}

ds_status score_columns(scoring *s, const ballot *b, const ds_model *model, taste asked) {
    TRY(buffer_resize(&s->scores, b->columns * sizeof(double)));
    TRY(buffer_resize(&s->votes, ballot_row_count(b) * sizeof(double)));
    TRY(buffer_resize(&s->by_row, ballot_row_count(b) * sizeof(int32_t)));
    TRY(buffer_resize(&s->by_column, b->columns * sizeof(int32_t)));
    double *scores = (double *)s->scores.data;
    const uint32_t *voters = NULL;
    if (model->kind == DS_RIDGE) {
        TRY(ridge_fit(&s->ridge, b, model, taste_size(asked), (double *)s->votes.data, scores));
    } else if (model->kind == DS_VOTES) {
        count_votes(s, b, model, scores);
    } else if (is_about_one_item(model)) {
        voters = count_voters(s, b);
        compare_holders(b, voters, model->kind, asked.count ? asked.items[0].holders : 0, scores);
    } else {
        voters = (const uint32_t *)b->holders.data;
        for (size_t column = 0; column < b->columns; column++) scores[column] = voters[column];
    }
    const double best = favour_the_rare(s, b, model, scores);
    s->whole = model->kind == DS_RIDGE && best > 0 ? best : 1;
    if (model->min_voters <= 1) return DS_OK;
    voters = voters ? voters : count_voters(s, b);
    for (size_t column = 0; column < b->columns; column++)
        if (voters[column] < model->min_voters) scores[column] = 0;
    return DS_OK;
}

void scoring_free(scoring *s) {
    ds_buffer *all[] = {&s->scores, &s->votes, &s->by_row, &s->by_column};
    for (size_t i = 0; i < sizeof all / sizeof *all; i++) ds_buffer_free(all[i]);
    ridge_free(&s->ridge);
}
