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
        election_free(&w->election);
        ds_buffer_free(&w->held);
        ds_buffer_free(&w->asked);
        ds_buffer_free(&w->listed);
        ds_buffer_free(&w->scratch);
        ds_buffer_free(&w->answers);
    }
    pool_free(r->pool);
    free(r);
}

static ds_numbers numbers_in(const ds_buffer *buffer) {
    return (ds_numbers){(const uint64_t *)buffer->data, buffer->size / sizeof(uint64_t)};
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

/* A tag on few items is quicker to use as a list of them, than to look for among the best. */
static ds_status list_a_rare_tag(workspace *w, item_source source, ds_question *q) {
    const double few = 2 * sqrt((double)q->top_k * source.catalog->by_hash.count);
    if (q->has_only || (double)descriptions_most_tagged(source.descriptions, q->tags) > few)
        return DS_OK;
    w->listed.size = 0;
    TRY(ds_descriptions_tagged(source.descriptions, q->tags, &w->listed));
    *q = (ds_question){q->model,         q->top_k,  q->items, q->excluded, numbers_in(&w->listed),
                       .has_only = true, q->explain};
    return DS_OK;
}

/* The ballot is one row, of the listed items, or of as many of the most held as it takes. */
static ds_status find_popular(workspace *w, item_source source, const ds_question *q) {
    const catalog *c = source.catalog;
    ballot *b = &w->ballot;
    for (size_t depth = q->top_k + q->items.count + q->excluded.count;; depth *= 4) {
        const unsigned level = q->has_only ? 0 : popularity_level(&c->popular, depth);
        depth = q->has_only ? 0 : c->popular.reaching[level];
        ballot_begin(b);
        TRY(buffer_append(&b->entries, c->popular.order.data, depth * sizeof(uint32_t)));
        for (size_t i = 0; i < q->only.count; i++) {
            const uint32_t item = catalog_find(c, q->only.numbers[i]);
            if (item) TRY(buffer_append(&b->entries, &item, sizeof item));
        }
        TRY(ballot_end_row(b, 1, 1));
        TRY(ballot_make_columns(b, catalog_item_slots(c)));
        TRY(find_winners(&w->election, b, source, q, (taste){0}));
        if (1u << level <= MAX(q->model.min_voters, 1) || winner_count(&w->election) == q->top_k)
            return DS_OK;
    }
}

static ds_status ask_voters(workspace *w, item_source source, const ds_question *q,
                            uint32_t asker) {
    const catalog *c = source.catalog;
    ds_asked *items = (ds_asked *)w->asked.data;
    const taste asked = {items, w->asked.size / sizeof *items};
    for (size_t i = 0; i < asked.count; i++) {
        const uint32_t number = catalog_find(c, items[i].hash);
        items[i].holders = number ? catalog_item_at(c, number)->count : 0;
    }
    TRY(find_voters(&w->search, c, &q->model, asked, asker));
    TRY(fill_ballot(&w->ballot, c, (const ds_voter *)w->search.voters.data, voter_count(&w->search),
                    q->model.kind == DS_RIDGE));
    return find_winners(&w->election, &w->ballot, source, q, asked);
}

static void write_name(writer *out, const workspace *w, const catalog *c, uint32_t column) {
    id_write_msgpack(out, catalog_item_at(c, ballot_item(&w->ballot, column))->name);
}

static void begin_array(writer *out, bool is_there, size_t count) {
    if (is_there) msgpack_close(out, msgpack_open(out, MSGPACK_ARRAY32), count);
    else write_byte(out, MSGPACK_NIL);
}

static ds_status write_answer(workspace *w, item_source source, bool is_known, bool explain) {
    const winner *winners = (const winner *)w->election.winners.data;
    const size_t count = winner_count(&w->election), titles = source.descriptions->title_count;
    writer out = {&w->answers, DS_OK};
    begin_array(&out, true, 5);
    write_byte(&out, is_known ? MSGPACK_TRUE : MSGPACK_FALSE);
    begin_array(&out, true, count);
    for (size_t i = 0; i < count; i++) write_name(&out, w, source.catalog, winners[i].column);
    begin_array(&out, true, count);
    for (size_t i = 0; i < count; i++) msgpack_write_double(&out, winners[i].score);
    begin_array(&out, titles, count);
    for (size_t i = 0; titles && i < count; i++)
        descriptions_write_title(&out, source.descriptions,
                                 source_hash(source, ballot_item(&w->ballot, winners[i].column)));
    begin_array(&out, explain, count);
    for (size_t i = 0; explain && i < count; i++) {
        begin_array(&out, true, winners[i].reason_count);
        for (size_t at = 0; at < winners[i].reason_count; at++)
            write_name(&out, w, source.catalog, winners[i].reasons[at]);
    }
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
    const ds_descriptions *descriptions;
    ds_recommender *recommender;
    const ds_question *question;
    turn *turns;
    atomic_bool enough;
} round_of_turns;

static ds_status answer(workspace *w, const round_of_turns *round, msgpack_value name) {
    const item_source source = {&round->table->items, round->descriptions, NULL};
    const uint32_t asker = table_find_text(round->table, name.data, name.number);
    ds_question q = *round->question;
    const ds_numbers none = {0}, latest = name.number ? q.items : none;
    w->held.size = 0;
    TRY(table_write_held(round->table, asker, &w->held));
    const bool is_known = !name.number || w->held.size;
    TRY(choose_asked(name.number ? numbers_in(&w->held) : q.items, latest, &w->scratch, &w->asked));
    TRY(buffer_append(&w->held, q.items.numbers, q.items.count * sizeof(uint64_t)));
    q.items = numbers_in(&w->held);
    TRY(list_a_rare_tag(w, source, &q));
    TRY(q.model.kind == DS_POPULAR ? find_popular(w, source, &q)
                                   : ask_voters(w, source, &q, asker));
    w->search.work +=
        w->ballot.entries.size / sizeof(uint32_t) + q.items.count + q.excluded.count + q.only.count;
    return write_answer(w, source, is_known, q.explain);
}

static ds_status take_turn(void *context, size_t piece, uint32_t thread) {
    round_of_turns *round = context;
    workspace *w = &round->recommender->spaces[thread];
    turn *t = &round->turns[piece];
    *t = (turn){t->name, w->answers.size, 0, thread};
    TRY(answer(w, round, t->name));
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

ds_status ds_table_recommend(const ds_table *table, const ds_descriptions *descriptions,
                             ds_recommender *r, const ds_question *question, const uint8_t *users,
                             size_t size, ds_buffer *out) {
    reader in = reader_of(users, size);
    const size_t count = msgpack_read_array(&in);
    if (!question_is_valid(question) || !count || count > size) return DS_BAD_ARGUMENT;
    round_of_turns round = {table, descriptions, r, question, allocate(count * sizeof(turn)),
                            false};
    const ds_status status = round.turns ? run_round(&round, in, count, out) : DS_NO_MEMORY;
    free(round.turns);
    return status;
}
