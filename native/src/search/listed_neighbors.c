#include "search/listed_neighbors.h"

#include <stdlib.h>

#include "base/sorting.h"

#define MARKS (1u << 14)
#define WORK_PER_USER 16 /* finding a user's keys costs about as much as testing this many */

static id name_of(const void *table, uint32_t index) {
    return user_name(&((const ds_table *)table)->users[index]);
}

static sample table_sample(const void *owner, uint32_t index) {
    const ds_table *table = owner;
    return sample_of(&table->users[index].sketch, &table->config);
}

static bool precedes(const void *table, uint32_t a, uint32_t b) {
    return name_precedes(name_of(table, a), name_of(table, b));
}

static bool has_changed(const void *table, uint32_t index) {
    return changes_hold(&((const ds_table *)table)->listing->changed, index);
}

static ds_status list_users(ds_table *table, const user_source *source, uint32_t *users,
                            thread_pool *pool) {
    uint32_t count = 0;
    for (uint32_t index = 0; index < table->user_count; index++)
        if (table->users[index].sketch.exact.count) users[count++] = index;
    TRY(sort_by_name(users, count, name_of, table));
    if (!(table->listing = calloc(1, sizeof *table->listing))) return DS_NO_MEMORY;
    const list_layout compact = {TABLE_LEAST_LONG_LIST, TABLE_BITMAP_BYTES_PER_USER};
    TRY(lists_build(&table->listing->lists, source, users, count, compact, pool));
    table->listing->changed.filtered_blocks = table->listing->lists.keys / FILTER_BLOCK_BYTES;
    return DS_OK;
}

/* It builds again once the changed users have cost as much as that would. Whether updates or
 * queries are the more common, the total is then at most twice the least possible. */
static ds_status refresh_listing(ds_table *table, const user_source *source) {
    const listing *old = table->listing;
    if (old &&
        old->detour_work <=
            BUILD_COST_PER_KEY * (old->lists.keys + WORK_PER_USER * (uint64_t)old->lists.count))
        return DS_OK;
    table_drop_listing(table);
    thread_pool *pool;
    TRY(pool_new(1, &pool));
    uint32_t *users = allocate(table->user_count * sizeof *users);
    const ds_status status = users ? list_users(table, source, users, pool) : DS_NO_MEMORY;
    free(users);
    pool_free(pool);
    if (status != DS_OK) table_drop_listing(table);
    table->counts.list_builds++;
    return status;
}

static ds_status note_changes(ds_table *table) {
    listing *l = table->listing;
    for (; l->unnoted.size; l->unnoted.size -= sizeof(uint32_t)) {
        const uint32_t index = ((const uint32_t *)(l->unnoted.data + l->unnoted.size))[-1];
        TRY(changes_note(&l->changed, index, table_sample(table, index)));
        table->users[index].unlisted = false;
    }
    return DS_OK;
}

typedef struct {
    const ds_table *table;
    listing *listing;
    const matcher *matcher;
    sample asked;
    uint32_t self;
    uint8_t marks[MARKS]; /* of the asked keys */
} detour;

/* Whether samples of these sizes could be a match, if they share at most `most` keys. */
static bool could_match(const detour *d, uint32_t most, uint32_t own, uint32_t other,
                        unsigned level) {
    most = MIN(most, MIN(own, other));
    return most && matcher_passes(d->matcher, most, own, other, level) &&
           matcher_score(d->matcher, most, own, other, level) >= d->listing->search.best.bar;
}

/* Most share too little, which the marks show at a fraction of a merge's cost. */
static void compare_user(const detour *d, uint32_t index) {
    sample other = table_sample(d->table, index);
    d->listing->detour_work += WORK_PER_USER + other.count;
    if (index == d->self || !matcher_admits(d->matcher, other)) return;
    const sample own = sample_at_level(d->asked, other.level);
    other = sample_at_level(other, own.level);
    uint32_t most = 0;
    for (uint32_t i = 0; i < other.count; i++)
        most += d->marks[key_low_bits(other.keys, i) % MARKS];
    ranking *best = &d->listing->search.best;
    ds_match match;
    if (could_match(d, most, own.count, other.count, own.level) &&
        matcher_accepts(d->matcher, own, other, &match) && match.score > 0 &&
        match.score >= best->bar)
        ranking_offer(best, (ranked){match.score, index, shape_of(match.level, match.together)});
}

/* At the asked sample's level, no user who shares fewer keys can be a match. */
static uint32_t least_shared(const detour *d) {
    uint32_t least = 1;
    while (least < d->asked.count && !could_match(d, least, d->asked.count, least, d->asked.level))
        least++;
    return least;
}

static void compare_filtered(const detour *d, size_t block, uint32_t least) {
    const changes *changed = &d->listing->changed;
    const changed_user *slots = (const changed_user *)changed->slots.data + block * BLOCK_USERS;
    const size_t count = MIN(changes_count(changed) - block * BLOCK_USERS, BLOCK_USERS);
    uint32_t most[BLOCK_USERS];
    changes_bound_shared(changed, block, d->asked, most);
    d->listing->detour_work += d->asked.count + BLOCK_USERS / 4;
    for (size_t i = 0; i < count; i++) {
        const unsigned level = shape_level(slots[i].shape);
        if (most[i] < (level > d->asked.level ? 1 : least)) continue;
        if (level != d->asked.level ||
            could_match(d, most[i], d->asked.count, shape_count(slots[i].shape), level))
            compare_user(d, slots[i].user);
    }
}

static void compare_changed(ds_table *table, const matcher *m, sample asked, uint32_t self) {
    const changes *changed = &table->listing->changed;
    const size_t count = changes_count(changed),
                 blocks = MIN(blocks_for(count), changed->filtered_blocks);
    if (count == 0) return;
    detour d = {table, table->listing, m, asked, self, {0}};
    for (uint32_t i = 0; i < asked.count; i++) d.marks[key_low_bits(asked.keys, i) % MARKS] = 1;
    const uint32_t least = least_shared(&d);
    for (size_t block = 0; block < blocks; block++) compare_filtered(&d, block, least);
    const changed_user *slots = (const changed_user *)changed->slots.data;
    for (size_t i = blocks * BLOCK_USERS; i < count; i++) {
        if (i + 2 * PREFETCH_USERS < count) {
            __builtin_prefetch(&table->users[slots[i + 2 * PREFETCH_USERS].user]);
            keyset_prefetch_start(&table->users[slots[i + PREFETCH_USERS].user].sketch.exact);
        }
        compare_user(&d, slots[i].user);
    }
}

ds_status listed_neighbors(ds_table *table, const matcher *m, sample asked, uint32_t self,
                           ds_buffer *out) {
    assert(!table->unmerged.size && !matcher_scores_strangers(m));
    const user_source source = {table, table_sample, precedes, has_changed};
    TRY(refresh_listing(table, &source));
    TRY(note_changes(table));
    list_search *search = &table->listing->search;
    ranking_start(&search->best, &source, m->plan.top_k);
    TRY(list_search_run(search, &table->listing->lists, m, asked, self, 0));
    compare_changed(table, m, asked, self);
    return ranking_write(&search->best, 0, true, out);
}
