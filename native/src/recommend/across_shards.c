/* The steps of a recommendation, for users who are spread over several tables. */
#include "base/sorting.h"
#include "recommend/recommender.h"
#include "table/table.h"

ds_status ds_choose_asked(ds_recommender *r, ds_numbers held, ds_numbers latest, ds_buffer *out) {
    return choose_asked(held, latest, &r->spaces->scratch, out);
}

ds_status ds_table_voters(const ds_table *table, ds_recommender *r, const ds_model *model,
                          const uint8_t *name, size_t size, const ds_asked *asked, size_t count,
                          ds_buffer *out) {
    if (!model_is_valid(model) || count > DS_MAX_ASKED_ITEMS) return DS_BAD_ARGUMENT;
    voter_search *s = &r->spaces->search;
    TRY(find_voters(s, &table->items, model, (taste){asked, count},
                    table_find_text(table, name, size)));
    return buffer_append(out, s->voters.data, s->voters.size);
}

ds_status ds_best_voters(ds_recommender *r, const ds_model *model, const ds_voter *voters,
                         size_t count, ds_buffer *out) {
    if (!model_is_valid(model)) return DS_BAD_ARGUMENT;
    voter_search *s = &r->spaces->search;
    TRY(keep_best_voters(s, model, voters, count));
    return buffer_append(out, s->voters.data, s->voters.size);
}

void ds_find_places(ds_numbers all, ds_numbers hashes, uint32_t *places) {
    for (size_t i = 0; i < hashes.count; i++)
        places[i] = (uint32_t)find_sorted(all.numbers, all.count, 1, hashes.numbers[i]);
}

static uint32_t find_holder(const ds_table *table, uint64_t hash) {
    for (uint32_t at = (uint32_t)hash;; at++) {
        const index_slot slot = table->index[at & table->index_mask];
        if (slot.user == NO_USER ||
            (slot.hash == (uint32_t)hash && holdings_of(&table->items, slot.user).count &&
             catalog_user_at(&table->items, slot.user)->hash == hash))
            return slot.user;
    }
}

ds_status ds_table_holdings(const ds_table *table, ds_recommender *r, ds_numbers users,
                            bool sampled, ds_buffer *holdings, ds_buffer *entries,
                            ds_buffer *hashes) {
    ballot *b = &r->spaces->ballot;
    TRY(buffer_resize(&r->spaces->scratch, users.count * sizeof(ds_voter)));
    ds_voter *here = (ds_voter *)r->spaces->scratch.data;
    size_t count = 0;
    for (size_t i = 0; i < users.count; i++) {
        here[count] =
            (ds_voter){.user = users.numbers[i], .index = find_holder(table, users.numbers[i])};
        count += here[count].index != NO_USER;
    }
    TRY(fill_ballot(b, &table->items, here, count, sampled));
    for (size_t i = 0; i < count; i++) {
        const ballot_row row = ((const ballot_row *)b->rows.data)[i];
        const ds_holding holding = {here[i].user, row.start, row.count, row.size};
        TRY(buffer_append(holdings, &holding, sizeof holding));
    }
    for (size_t column = 0; column < b->columns; column++) {
        const uint32_t item = ballot_item(b, column);
        TRY(buffer_append(hashes, &catalog_item_at(&table->items, item)->hash, sizeof(uint64_t)));
    }
    return buffer_append(entries, b->entries.data, b->entries.size);
}

ds_status ds_table_popular(const ds_table *table, size_t count, uint32_t *most_left,
                           ds_buffer *out) {
    const popularity *p = &table->items.popular;
    const unsigned level = popularity_level(p, count);
    *most_left = (1u << level) - 1;
    for (uint32_t i = 0; i < p->reaching[level]; i++) {
        const catalog_item *item = catalog_item_at(&table->items, ((uint32_t *)p->order.data)[i]);
        TRY(buffer_append(out, &item->hash, sizeof item->hash));
    }
    return DS_OK;
}

/* One row, of the listed items or else of all. */
static ds_status fill_with_all(ballot *b, ds_numbers all, const ds_question *q) {
    ballot_begin(b);
    for (size_t i = 0; i < (q->has_only ? q->only.count : all.count); i++) {
        const size_t at =
            q->has_only ? find_sorted(all.numbers, all.count, 1, q->only.numbers[i]) : i;
        if (at < all.count) TRY(buffer_append(&b->entries, &(uint32_t){(uint32_t)at}, 4));
    }
    TRY(ballot_end_row(b, 1, 1));
    return ballot_make_columns(b, all.count);
}

/* A voter who has gone since they were found is left out. */
static ds_status fill_gathered(ballot *b, const ds_gathered *g, const ds_voter *voters,
                               size_t count, ds_buffer *scratch) {
    TRY(buffer_resize(scratch, count * sizeof(size_t)));
    size_t *places = (size_t *)scratch->data;
    for (size_t i = 0; i < count; i++)
        places[i] = find_sorted(&g->holdings->user, g->holding_count,
                                sizeof(ds_holding) / sizeof(uint64_t), voters[i].user);
    ballot_begin(b);
    for (size_t i = 0; i < count; i++) {
        if (places[i] == g->holding_count) continue;
        const ds_holding *h = &g->holdings[places[i]];
        const size_t ahead = places[MIN(i + 4, count - 1)];
        if (ahead < g->holding_count)
            __builtin_prefetch(g->entries + MIN(g->holdings[ahead].start, g->entry_count));
        if (h->start > g->entry_count || h->count > g->entry_count - h->start) return DS_CORRUPT;
        TRY(buffer_append(&b->entries, g->entries + h->start, h->count * sizeof *g->entries));
        TRY(ballot_end_row(b, h->size, voters[i].weight));
    }
    const uint32_t *entries = (const uint32_t *)b->entries.data, limit = (uint32_t)g->hashes.count;
    uint32_t is_past = 0;
    for (size_t i = 0, all = b->entries.size / sizeof limit; i < all; i++)
        is_past |= entries[i] >= limit;
    return is_past ? DS_CORRUPT : ballot_make_columns(b, g->hashes.count);
}

ds_status ds_rank_gathered(ds_recommender *r, const ds_question *q, const ds_gathered *g,
                           const ds_voter *voters, size_t voter_count, const ds_asked *asked,
                           size_t asked_count, ds_buffer *buffer) {
    if (!question_is_valid(q)) return DS_BAD_ARGUMENT;
    const bool is_popular = q->model.kind == DS_POPULAR;
    if (!g->hashes.count || !(is_popular || g->holding_count)) return DS_OK;
    ballot *b = &r->spaces->ballot;
    election *e = &r->spaces->election;
    TRY(is_popular ? fill_with_all(b, g->hashes, q)
                   : fill_gathered(b, g, voters, voter_count, &r->spaces->scratch));
    TRY(find_winners(e, b, (item_source){.gathered = g}, q, (taste){asked, asked_count}));
    writer out = {buffer, DS_OK};
    for (size_t i = 0; i < winner_count(e); i++) {
        const winner found = ((const winner *)e->winners.data)[i];
        ds_scored row = {
            g->hashes.numbers[ballot_item(b, found.column)], found.score, {0}, found.reason_count};
        for (size_t at = 0; at < found.reason_count; at++)
            row.reasons[at] = g->hashes.numbers[ballot_item(b, found.reasons[at])];
        write_bytes(&out, &row, sizeof row);
    }
    return out.status;
}
