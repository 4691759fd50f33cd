/* Weighs the voters so that together they rebuild the asker's set: see docs/method.md.
 *
 * Sums over items are of whole numbers, and voters come in one order. So no score depends on how
 * the items are numbered. */
#pragma once

#include "recommend/ballot.h"
#include "recommend/powers.h"

/* Room to work in. Start it zeroed. */
typedef struct {
    ds_buffer voters, shares, rarities, packed, sums;
    powers of_size, of_holders;
} ridge;

/* Gives each column its entry of Z'w, which is the sum of its rows' votes. */
ds_status ridge_fit(ridge *r, const ballot *b, const ds_model *model, double asker_size,
                    double *votes, double *scores);

void ridge_free(ridge *r);
