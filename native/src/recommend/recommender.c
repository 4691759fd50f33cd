/* Recommends from one table: all the steps at once, for many users, on all threads. */
#include "recommend/recommender.h"

#include <stdlib.h>

#include "base/msgpack.h"
#include "items/set_samples.h"
#include "table/table.h"

ds_status ds_recommender_new(uint32_t threads, ds_recommender **out) {
    thread_pool *pool;
    TRY(pool_new(threads, &pool));
    if ((*out = calloc(1, sizeof **out + threads * sizeof(workspace)))) (*out)->pool = pool;
    else pool_free(pool);
    return *out ? DS_OK : DS_NO_MEMORY;
}

void ds_recommender_free(ds_recommender *r) {
    for (workspace *w = r->spaces; w < r->spaces + pool_size(r->pool); w++) {
        voter_search_free(&w->search);
        ballot_free(&w->ballot);
        scoring_free(&w->scoring);
        ds_buffer_free(&w->held);
        ds_buffer_free(&w->scratch);
        ds_buffer_free(&w->answers);
    }
    pool_free(r->pool);
    free(r);
}

ds_status fill_ballot(ballot *b, const catalog *c, const ds_voter *voters, size_t count,
                      bool sampled) {
    ballot_begin(b);
    for (size_t i = 0; i < count; i++) {
        const number_map ahead = holdings_of(c, voters[MIN(i + 4, count - 1)].index);
        for (uint32_t at = 0; at < MIN(ahead.capacity, 128); at += 8)
            __builtin_prefetch(ahead.slots + at);
        const member_set items = item_set(c, voters[i].index);
        TRY(samples_read(c, items, sampled ? items.count : 0, &b->entries));
        TRY(ballot_end_row(b, items.count, voters[i].weight));
    }
    return ballot_make_columns(b, catalog_item_slots(c));
}

/* Of too many items, those with the highest hashes find the voters. */
static ds_status choose_asked(workspace *w, ds_numbers held, ds_numbers *asked) {
    *asked = held;
    if (held.count <= DS_MAX_ASKED_ITEMS) return DS_OK;
    TRY(buffer_resize(&w->scratch, 2 * held.count * sizeof(uint64_t)));
    uint64_t *chosen = (uint64_t *)w->scratch.data;
    const uint64_t least = kth_largest(held.numbers, held.count, DS_MAX_ASKED_ITEMS, chosen);
    *asked = (ds_numbers){chosen, 0};
    for (size_t i = 0; i < held.count && asked->count < DS_MAX_ASKED_ITEMS; i++)
        if (held.numbers[i] >= least) chosen[asked->count++] = held.numbers[i];
    return DS_OK;
}

static ds_status recommend(workspace *w, const catalog *c, const ds_question *q, uint32_t asker) {
    ballot *b = &w->ballot;
    ds_numbers asked;
    TRY(choose_asked(w, q->held, &asked));
    TRY(find_voters(&w->search, c, &q->model, asked, NULL, asker));
    TRY(fill_ballot(b, c, (const ds_voter *)w->search.voters.data, voter_count(&w->search),
                    q->model.is_ridge));
    const uint32_t *items = (const uint32_t *)b->items.data;
    for (size_t column = 0; column < b->columns; column++)
        ((uint32_t *)b->holders.data)[column] = catalog_item_at(c, items[column])->count;
    size_t known = 0;
    for (size_t i = 0; i < asked.count; i++) known += catalog_find(c, asked.numbers[i]) != 0;
    for (size_t i = 0; i < q->held.count; i++)
        ballot_mark(b, catalog_find(c, q->held.numbers[i]), IS_HELD);
    for (size_t i = 0; i < q->excluded.count; i++)
        ballot_mark(b, catalog_find(c, q->excluded.numbers[i]), IS_EXCLUDED);
    w->search.work += b->entries.size / sizeof(uint32_t) + q->held.count + q->excluded.count;
    return find_winners(&w->scoring, b, q, known);
}

static ds_status write_winners(const scoring *s, const catalog *c, ds_buffer *buffer) {
    const winner *winners = (const winner *)s->winners.data;
    writer out = {buffer, DS_OK};
    msgpack_close(&out, msgpack_open(&out, MSGPACK_ARRAY32), 2);
    msgpack_close(&out, msgpack_open(&out, MSGPACK_ARRAY32), winner_count(s));
    for (size_t i = 0; i < winner_count(s); i++)
        id_write_msgpack(&out, catalog_item_at(c, winners[i].item)->name);
    msgpack_close(&out, msgpack_open(&out, MSGPACK_ARRAY32), winner_count(s));
    for (size_t i = 0; i < winner_count(s); i++) msgpack_write_double(&out, winners[i].score);
    return out.status;
}

/* One user, and then where their answer lies. */
typedef struct {
    msgpack_value name;
    size_t start, end;
    uint32_t thread;
} turn;

typedef struct {
    const ds_table *table;
    ds_recommender *recommender;
    const ds_question *question;
    turn *turns;
    atomic_bool enough;
} round_of_turns;

static ds_status answer(workspace *w, const ds_table *table, ds_question q, msgpack_value name) {
    uint32_t asker = NO_USER;
    if (name.number) {
        asker = table_find_text(table, name.data, name.number);
        w->held.size = 0;
        TRY(table_write_held(table, asker, &w->held));
        q.held = (ds_numbers){(const uint64_t *)w->held.data, w->held.size / sizeof(uint64_t)};
        if (!q.held.count) return buffer_append(&w->answers, &(uint8_t){MSGPACK_NIL}, 1);
    }
    TRY(recommend(w, &table->items, &q, asker));
    return write_winners(&w->scoring, &table->items, &w->answers);
}

static ds_status take_turn(void *context, size_t piece, uint32_t thread) {
    round_of_turns *round = context;
    workspace *w = &round->recommender->spaces[thread];
    turn *t = &round->turns[piece];
    *t = (turn){t->name, w->answers.size, 0, thread};
    TRY(answer(w, round->table, *round->question, t->name));
    t->end = w->answers.size;
    if (w->search.work + t->end > RECOMMEND_WORK_PER_CALL) round->enough = true;
    return DS_OK;
}

static ds_status run_round(round_of_turns *round, reader in, size_t count, ds_buffer *buffer) {
    ds_recommender *r = round->recommender;
    for (size_t i = 0; i < count; i++)
        if ((round->turns[i].name = msgpack_read(&in)).kind != VALUE_TEXT) return DS_BAD_ARGUMENT;
    for (workspace *w = r->spaces; w < r->spaces + pool_size(r->pool); w++)
        w->answers.size = w->search.work = 0;
    TRY(pool_run_until(r->pool, count, take_turn, round, &round->enough, &count));
    writer out = {buffer, DS_OK};
    msgpack_close(&out, msgpack_open(&out, MSGPACK_ARRAY32), count);
    for (const turn *t = round->turns; t < round->turns + count; t++)
        write_bytes(&out, r->spaces[t->thread].answers.data + t->start, t->end - t->start);
    return out.status;
}

ds_status ds_table_recommend(const ds_table *table, ds_recommender *r, const ds_question *question,
                             const uint8_t *users, size_t size, ds_buffer *out) {
    reader in = reader_of(users, size);
    const size_t count = msgpack_read_array(&in);
    if (!model_is_valid(&question->model) || !question->top_k || !count || count > size)
        return DS_BAD_ARGUMENT;
    round_of_turns round = {table, r, question, allocate(count * sizeof(turn)), false};
    const ds_status status = round.turns ? run_round(&round, in, count, out) : DS_NO_MEMORY;
    free(round.turns);
    return status;
}
