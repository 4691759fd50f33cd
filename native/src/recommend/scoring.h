/* From a ballot to its winners, under either model. Nothing else ranks items. */
#pragma once

#include "recommend/ridge.h"

typedef struct {
    uint32_t item; /* its number */
    double score;
} winner;

/* Room to work in. Start it zeroed. */
typedef struct {
    ridge ridge;
    powers of_holders;
    ds_buffer scores, by_row, by_column, keys, scratch;
    ds_buffer
        winners; /* the result: the best `top_k` and any that tie with the last, in no order */
} scoring;

static inline size_t winner_count(const scoring *s) { return s->winners.size / sizeof(winner); }

ds_status find_winners(scoring *s, const ballot *b, const ds_question *question, size_t asked);
void scoring_free(scoring *s);
