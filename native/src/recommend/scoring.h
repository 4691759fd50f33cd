/* Gives each column of a ballot its score, under any model. */
#pragma once

#include "recommend/ridge.h"
#include "recommend/taste.h"

/* Room to work in. Start it zeroed. */
typedef struct {
    ridge ridge;
    powers of_holders;
    ds_buffer by_row, by_column;
    ds_buffer scores, votes; /* the results, as doubles: for each column, and for each row */
    double whole;            /* what the scores are to be divided by */
} scoring;

/* An item that is held, or that has too few voters, gets no more than 0. */
ds_status score_columns(scoring *s, const ballot *b, const ds_model *model, taste asked);
void scoring_free(scoring *s);
