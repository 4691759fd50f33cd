/* Samples of the catalog's large sets: a popular item's holders, and a large user's items.
 *
 * Each user and each item has a lot, drawn from its hash. A set's sample is its members whose lot
 * is under a bound, which the set's size fixes. So it depends on no order of events, and the
 * samples of shards add up to that of one table. For a large set, a few more than those are kept
 * aside, so that a read need not visit the rest. */
#pragma once

#include "items/catalog.h"

typedef struct {
    uint32_t key; /* an item's number or a user's, and in the lowest bit which of the two */
    uint32_t count, limit;
} member_set;

static inline member_set holder_set(const catalog *c, uint32_t item) {
    return (member_set){item << 1, catalog_item_at(c, item)->count, DS_SAMPLED_HOLDERS};
}

static inline member_set item_set(const catalog *c, uint32_t user) {
    return (member_set){user << 1 | 1, holdings_of(c, user).count, DS_SAMPLED_ITEMS};
}

/* The hash's own bits pick a shard, so they are mixed again. */
static inline uint64_t lot_of(uint64_t hash) { return hash_avalanche(hash); }

/* Appends the set's sample, as uint32_t. `total` is its size in all tables, or 0 for all members.
 */
ds_status samples_read(const catalog *c, member_set set, uint64_t total, ds_buffer *out);

static inline bool may_have_a_sample(member_set set) { return set.count + 1 >= set.limit / 2 * 3; }

void samples_update(catalog *c, member_set set, uint32_t number, uint64_t hash, bool has_joined);

/* Call it after a member has joined or left. If memory runs out, reads are only slower. */
static inline void samples_note(catalog *c, member_set set, uint32_t number, uint64_t hash,
                                bool has_joined) {
    if (may_have_a_sample(set)) samples_update(c, set, number, hash, has_joined);
}

void samples_drop(catalog *c, member_set set);
size_t samples_bytes(const catalog *c);
void samples_free(catalog *c);
