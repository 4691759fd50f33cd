#include "items/voting.h"

#include <math.h>
#include <stdlib.h>

/* A user's sum holds the rarity of the shared items, and in its low bits their number. */
#define SHARED_BITS 14
#define RARITY_UNIT 0x1p32
_Static_assert(DS_MAX_ASKED_ITEMS < 1 << SHARED_BITS, "the number would reach the rarity");

static ds_status make_room(ballot *b, size_t most_met) {
    b->numbers.size = b->values.size = b->scratch.size = 0;
    TRY(buffer_reserve(&b->numbers, (most_met + 1) * sizeof(uint32_t)));
    TRY(buffer_reserve(&b->values, most_met * sizeof(uint64_t)));
    return buffer_reserve(&b->scratch, 2 * most_met * sizeof(uint64_t));
}

/* Returns how many users it met. */
static size_t sum_shared(ballot *b, const catalog *c, const ds_model *model, asker asking) {
    uint64_t *restrict sums = (uint64_t *)b->sums.data;
    uint32_t *restrict met = (uint32_t *)b->numbers.data;
    size_t count = 0;
    for (size_t i = 0; i < asking.count; i++) {
        const uint32_t number = catalog_find(c, asking.hashes[i]);
        if (!number) continue;
        const double rarity = pow((double)MAX(asking.holders[i], 1), -model->rarity);
        const uint64_t added = (uint64_t)(rarity * RARITY_UNIT) << SHARED_BITS | 1;
        catalog_item *item = catalog_item_at(c, number);
        for (const uint32_t *user = holders_of(item), *end = user + item->count; user < end;
             user++) {
            met[count] = *user;
            count += !sums[*user];
            sums[*user] += added;
        }
    }
    return count;
}

/* Leaves out those who have nothing more to offer. A weight's bits sort as the weight does. */
static size_t weigh(ballot *b, const catalog *c, uint32_t self, size_t met) {
    uint64_t *sums = (uint64_t *)b->sums.data, *weights = (uint64_t *)b->values.data;
    uint32_t *users = (uint32_t *)b->numbers.data;
    size_t kept = 0;
    for (size_t i = 0; i < met; i++) {
        const uint32_t user = users[i], size = holdings_of(c, user).count;
        const uint64_t sum = sums[user];
        const double weight = (double)(int64_t)(sum >> SHARED_BITS) / RARITY_UNIT / sqrt(size);
        sums[user] = 0;
        users[kept] = user;
        memcpy(&weights[kept], &weight, sizeof weight);
        kept += user != self && sum % (1 << SHARED_BITS) < size;
    }
    return kept;
}

ds_status find_voters(ballot *b, const catalog *c, const ds_model *model, asker asking,
                      name_function name_of, const void *owner) {
    b->voters.size = b->weights.size = 0;
    size_t most_met = 0;
    for (size_t i = 0; i < asking.count; i++) {
        const uint32_t number = catalog_find(c, asking.hashes[i]);
        most_met += number ? catalog_item_at(c, number)->count : 0;
    }
    TRY(make_room(b, MIN(most_met, catalog_user_slots(c))));
    TRY(buffer_pad(&b->sums, catalog_user_slots(c) * sizeof(uint64_t)));
    const size_t count = weigh(b, c, asking.user, sum_shared(b, c, model, asking));
    const uint64_t *weights = (const uint64_t *)b->values.data;
    const uint64_t bar = kth_largest(weights, count, model->voters, (uint64_t *)b->scratch.data);

    uint32_t *users = (uint32_t *)b->numbers.data, tied = 0;
    writer voters = {&b->voters, DS_OK}, chosen = {&b->weights, DS_OK};
    for (size_t i = 0; i < count; i++) {
        if (weights[i] == bar) users[tied++] = users[i];
        if (weights[i] <= bar) continue;
        write_bytes(&voters, &users[i], sizeof *users);
        write_bytes(&chosen, &weights[i], sizeof bar);
    }
    const size_t places = model->voters - b->voters.size / sizeof *users;
    if (tied > places) TRY(sort_by_name(users, tied, name_of, owner));
    for (size_t i = 0; i < MIN(tied, places); i++) {
        write_bytes(&voters, &users[i], sizeof *users);
        write_bytes(&chosen, &bar, sizeof bar);
    }
    return voters.status ? voters.status : chosen.status;
}

uint64_t ds_votes_of_weights(const ds_model *model, const double *weights, size_t count,
                             uint32_t *votes) {
    double best = 0;
    uint64_t total = 0;
    for (size_t i = 0; i < count; i++) best = MAX(best, weights[i]);
    for (size_t i = 0; i < count; i++) {
        const double share = weights[i] > 0 ? pow(weights[i] / best, model->sharpness) : 0;
        total += votes[i] = 1 + (uint32_t)(share * (double)(INT32_MAX / count));
    }
    return total;
}

/* Returns how many items it met. A free slot counts for item 0, which spares a branch. */
static size_t sum_votes(ballot *b, const catalog *c, const uint32_t *votes) {
    const uint32_t *voters = (const uint32_t *)b->voters.data;
    uint32_t *restrict counts = (uint32_t *)b->counts.data;
    uint32_t *restrict met = (uint32_t *)b->numbers.data;
    size_t count = 0;
    for (size_t i = 0, end = b->voters.size / sizeof *voters; i < end; i++) {
        const number_map held = holdings_of(c, voters[i]),
                         next = holdings_of(c, voters[MIN(i + 2, end - 1)]);
        for (uint32_t at = 0; at < MIN(next.capacity, 64); at += 8)
            __builtin_prefetch(next.slots + at);
        const uint32_t vote = votes[i];
        for (uint32_t at = 0; at < held.capacity; at++) {
            const uint32_t item = held.slots[at].key;
            met[count] = item;
            count += !counts[item] & (item != 0);
            counts[item] += vote;
        }
    }
    return count;
}

static int compare_tallies(const void *left, const void *right) {
    const ds_tally *a = left, *b = right;
    if (a->votes != b->votes) return a->votes < b->votes ? 1 : -1;
    return (a->hash > b->hash) - (a->hash < b->hash);
}

static ds_status check_votes(const ballot *b, const catalog *c, const uint32_t *votes,
                             size_t *most_met) {
    const uint32_t *voters = (const uint32_t *)b->voters.data;
    uint64_t total = *most_met = 0;
    for (size_t i = 0; i < b->voters.size / sizeof *voters; i++) {
        if (!votes[i] || (total += votes[i]) > UINT32_MAX) return DS_BAD_ARGUMENT;
        *most_met += holdings_of(c, voters[i]).count;
    }
    *most_met = MIN(*most_met, catalog_item_slots(c));
    return DS_OK;
}

ds_status count_votes(ballot *b, const catalog *c, const uint32_t *votes, const uint64_t *skipped,
                      size_t skipped_count, size_t top_k) {
    size_t most_met;
    b->tally.size = 0;
    TRY(check_votes(b, c, votes, &most_met));
    TRY(make_room(b, most_met));
    TRY(buffer_pad(&b->counts, (catalog_item_slots(c) + 1) * sizeof(uint32_t)));
    const size_t count = sum_votes(b, c, votes);
    uint32_t *counts = (uint32_t *)b->counts.data;
    const uint32_t *items = (const uint32_t *)b->numbers.data;
    uint64_t *sums = (uint64_t *)b->values.data;
    for (size_t i = 0; i < skipped_count; i++) counts[catalog_find(c, skipped[i])] = 0;
    for (size_t i = 0; i < count; i++) {
        sums[i] = counts[items[i]];
        counts[items[i]] = 0;
    }
    uint64_t bar = top_k ? kth_largest(sums, count, top_k, (uint64_t *)b->scratch.data) : 0;
    bar += !bar;
    writer out = {&b->tally, DS_OK};
    for (size_t i = 0; i < count; i++)
        if (sums[i] >= bar)
            write_bytes(&out, &(ds_tally){catalog_item_at(c, items[i])->hash, sums[i]},
                        sizeof(ds_tally));
    const size_t found = b->tally.size / sizeof(ds_tally);
    if (!top_k || !found) return out.status;
    qsort(b->tally.data, found, sizeof(ds_tally), compare_tallies);
    b->tally.size = MIN(found, top_k) * sizeof(ds_tally);
    return out.status;
}

size_t ballot_bytes(const ballot *b) {
    return b->sums.capacity + b->counts.capacity + b->numbers.capacity + b->values.capacity +
           b->scratch.capacity + b->voters.capacity + b->weights.capacity + b->tally.capacity;
}

void ballot_free(ballot *b) {
    ds_buffer *all[] = {&b->sums,    &b->counts, &b->numbers, &b->values,
                        &b->scratch, &b->voters, &b->weights, &b->tally};
    for (size_t i = 0; i < sizeof all / sizeof *all; i++) ds_buffer_free(all[i]);
}
