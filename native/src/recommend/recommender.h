/* The threads that recommend, and what each has to work with. */
#pragma once

#include "base/thread_pool.h"
#include "recommend/voters.h"
#include "recommend/winners.h"

typedef struct {
    voter_search search;
    ballot ballot;
    election election;
    ds_buffer held, asked, listed, scratch, answers;
} workspace;

struct ds_recommender {
    thread_pool *pool;
    workspace spaces[]; /* one for each thread */
};

static inline bool model_is_valid(const ds_model *m) {
    return m->kind <= DS_POPULAR && m->voters && m->voters <= UINT16_MAX && m->rarity >= 0 &&
           m->novelty >= 0 && m->sharpness >= 0 && m->holders_power >= 0;
}

/* Begins a ballot with these voters' items, and makes its columns. */
ds_status fill_ballot(ballot *b, const catalog *c, const ds_voter *voters, size_t count,
                      bool sampled);

static inline bool question_is_valid(const ds_question *q) {
    return model_is_valid(&q->model) && q->top_k && q->top_k <= UINT32_MAX * 4ull;
}
