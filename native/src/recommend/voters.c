#include "recommend/voters.h"

#include <math.h>

#include "base/sorting.h"
#include "items/set_samples.h"

/* A user's sum holds the rarity of the shared items, and in its low bits their number. */
#define SHARED_BITS 14
#define RARITY_UNIT 0x1p32
_Static_assert(DS_MAX_ASKED_ITEMS < 1 << SHARED_BITS, "the number would reach the rarity");

static ds_status add_item(voter_search *s, const catalog *c, const ds_model *model, uint32_t number,
                          ds_asked asked) {
    const uint32_t total = asked.holders;
    catalog_item *item = catalog_item_at(c, number);
    const uint32_t *users = holders_of(item);
    size_t count = item->count;
    if (model->kind != DS_VOTES &&
        total > (is_about_one_item(model) ? DS_EXACT_HOLDERS : DS_SAMPLED_HOLDERS)) {
        s->holders.size = 0;
        TRY(samples_read(c, holder_set(c, number), total, &s->holders));
        users = (const uint32_t *)s->holders.data;
        count = s->holders.size / sizeof *users;
    }
    TRY(buffer_reserve(&s->met, (count + 1) * sizeof *users));
    const double rarity =
        pow((double)MAX(total, 1), -model->rarity) * asked.weight / DS_FULL_WEIGHT;
    const uint64_t added = (uint64_t)(rarity * RARITY_UNIT) << SHARED_BITS | 1;
    uint64_t *restrict sums = (uint64_t *)s->sums.data;
    uint32_t *restrict met = (uint32_t *)(s->met.data + s->met.size);
    size_t new = 0;
    for (size_t i = 0; i < count; i++) {
        met[new] = users[i];
        new += !sums[users[i]];
        sums[users[i]] += added;
    }
    s->met.size += new * sizeof *met;
    s->work += count;
    return DS_OK;
}

/* Leaves out those who have nothing more to offer. A weight's bits sort as the weight does. */
static size_t weigh(voter_search *s, const catalog *c, uint32_t asker, bool all_count) {
    uint64_t *sums = (uint64_t *)s->sums.data, *weights = (uint64_t *)s->keys.data;
    uint32_t *users = (uint32_t *)s->met.data;
    size_t kept = 0;
    for (size_t i = 0, met = s->met.size / sizeof *users; i < met; i++) {
        __builtin_prefetch(catalog_user_at(c, users[MIN(i + PREFETCH_USERS, met - 1)]));
        const uint32_t user = users[i], size = catalog_user_at(c, user)->items.count;
        const uint64_t sum = sums[user];
        const double weight = (double)(int64_t)(sum >> SHARED_BITS) / RARITY_UNIT / sqrt(size);
        sums[user] = 0;
        users[kept] = user;
        memcpy(&weights[kept], &weight, sizeof weight);
        kept += (user != asker) & (all_count | (sum % (1 << SHARED_BITS) < size));
    }
    s->met.size = 0;
    return kept;
}

static ds_status make_room(voter_search *s, size_t count) {
    TRY(buffer_resize(&s->keys, count * sizeof(uint64_t)));
    return buffer_resize(&s->scratch, 2 * count * sizeof(sort_entry));
}

ds_status find_voters(voter_search *s, const catalog *c, const ds_model *model, taste asked,
                      uint32_t asker) {
    assert(asked.count <= DS_MAX_ASKED_ITEMS);
    if (s->met.size) s->met.size = s->sums.size = 0; /* the last call failed, and left some sums */
    TRY(buffer_pad(&s->sums, catalog_user_slots(c) * sizeof(uint64_t)));
    for (size_t i = 0; i < asked.count; i++) {
        const uint32_t number = catalog_find(c, asked.items[i].hash);
        if (number) TRY(add_item(s, c, model, number, asked.items[i]));
    }
    TRY(make_room(s, s->met.size / sizeof(uint32_t)));
    const size_t count = weigh(s, c, asker, is_about_one_item(model));
    const uint64_t *weights = (const uint64_t *)s->keys.data;
    const uint64_t bar = kth_largest(weights, count, model->voters, (uint64_t *)s->scratch.data);
    writer out = {&s->offered, DS_OK};
    s->offered.size = 0;
    for (size_t i = 0; i < count; i++) {
        if (weights[i] < bar) continue;
        const uint32_t index = ((const uint32_t *)s->met.data)[i];
        const catalog_user *user = catalog_user_at(c, index);
        ds_voter voter = {user->hash, 0, user->items.count, index};
        memcpy(&voter.weight, &weights[i], sizeof voter.weight);
        write_bytes(&out, &voter, sizeof voter);
    }
    TRY(out.status);
    return keep_best_voters(s, model, (const ds_voter *)s->offered.data,
                            s->offered.size / sizeof(ds_voter));
}

ds_status keep_best_voters(voter_search *s, const ds_model *model, const ds_voter *offered,
                           size_t count) {
    TRY(make_room(s, count));
    TRY(buffer_resize(&s->voters, MIN(count, model->voters) * sizeof *offered));
    uint64_t *weights = (uint64_t *)s->keys.data;
    for (size_t i = 0; i < count; i++) memcpy(&weights[i], &offered[i].weight, sizeof *weights);
    const uint64_t bar = kth_largest(weights, count, model->voters, (uint64_t *)s->scratch.data);
    sort_entry *order = (sort_entry *)s->scratch.data;
    size_t reaching = 0, places = model->voters;
    for (uint32_t i = 0; i < count; i++) {
        order[reaching] = (sort_entry){lot_of(offered[i].user), i};
        reaching += weights[i] >= bar;
        places -= weights[i] > bar;
    }
    sort_entries(order, order + count, reaching);
    ds_voter *kept = (ds_voter *)s->voters.data;
    for (size_t i = 0; i < reaching; i++) {
        const bool is_tied = weights[order[i].user] == bar;
        if (is_tied && !places) continue;
        places -= is_tied;
        *kept++ = offered[order[i].user];
    }
    return DS_OK;
}

void voter_search_free(voter_search *s) {
    ds_buffer *all[] = {&s->sums,    &s->met,     &s->holders, &s->keys,
                        &s->scratch, &s->offered, &s->voters};
    for (size_t i = 0; i < sizeof all / sizeof *all; i++) ds_buffer_free(all[i]);
}
