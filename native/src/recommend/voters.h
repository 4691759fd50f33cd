/* Finds the voters: the users who share the most rare items with the asker.
 *
 * Sums are of whole numbers, so they are the same in any order, and over any split into shards. */
#pragma once

#include "items/catalog.h"
#include "recommend/taste.h"

/* Room to work in. Start it zeroed. */
typedef struct {
    ds_buffer sums; /* by user. Between calls it holds only zeros. */
    ds_buffer met, holders, keys, scratch, offered;
    ds_buffer voters; /* the result: of ds_voter, in order of lot */
    size_t work;
} voter_search;

static inline size_t voter_count(const voter_search *s) {
    return s->voters.size / sizeof(ds_voter);
}

static inline bool is_about_one_item(const ds_model *model) {
    return model->kind == DS_ITEM_COSINE || model->kind == DS_ITEM_JACCARD;
}

/* `asker` does not vote. For the items like one, the voters are its holders. */
ds_status find_voters(voter_search *s, const catalog *c, const ds_model *model, taste asked,
                      uint32_t asker);

/* Ties for the last place go to the lowest lot. */
ds_status keep_best_voters(voter_search *s, const ds_model *model, const ds_voter *offered,
                           size_t count);

void voter_search_free(voter_search *s);
