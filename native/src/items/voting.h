/* Recommends items: the users who share the most rare items with the asker vote for their own.
 *
 * Sums are of whole numbers, so they are the same in any order, and over any split into shards. */
#pragma once

#include "base/sorting.h"
#include "items/catalog.h"

/* Room to work in, and the results. Start it zeroed. */
typedef struct {
    ds_buffer sums, counts; /* by user, and by item. Between calls they hold only zeros. */
    ds_buffer numbers;      /* the users or items that a call has met */
    ds_buffer values, scratch;
    ds_buffer voters, weights; /* of uint32_t, and of double */
    ds_buffer tally;           /* of ds_tally */
} ballot;

typedef struct {
    const uint64_t *hashes, *holders;
    size_t count;
    uint32_t user; /* who does not vote, or UINT32_MAX */
} asker;

/* Sets `voters` and `weights`. Ties for the last place go to the name that sorts first. */
ds_status find_voters(ballot *b, const catalog *c, const ds_model *model, asker asking,
                      name_function name_of, const void *owner);

/* Sets `tally` to the items that `voters` hold. With a `top_k`, those are the best, in order. */
ds_status count_votes(ballot *b, const catalog *c, const uint32_t *votes, const uint64_t *skipped,
                      size_t skipped_count, size_t top_k);

size_t ballot_bytes(const ballot *b);
void ballot_free(ballot *b);
