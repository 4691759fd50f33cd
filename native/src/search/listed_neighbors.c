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
    return ((const ds_table *)table)->users[index].unlisted;
}

static ds_status list_users(ds_table *table, const user_source *source, uint32_t *users,
                            thread_pool *pool) {
    uint32_t count = 0;
    for (uint32_t index = 0; index < table->user_count; index++)
        if (table->users[index].sketch.exact.count) users[count++] = index;
    TRY(sort_by_name(users, count, name_of, table));
    if (!(table->listing = calloc(1, sizeof *table->listing))) return DS_NO_MEMORY;
    const list_layout compact = {TABLE_LEAST_LONG_LIST, TABLE_BITMAP_BYTES_PER_USER};
    return lists_build(&table->listing->lists, source, users, count, compact, pool);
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

/* Most share too little, which marks for the asked keys show at a fraction of a merge's cost. */
static void compare_changed(ds_table *table, const matcher *m, sample asked, uint32_t self) {
    listing *l = table->listing;
    const uint32_t *changed = (const uint32_t *)l->changed.data;
    const size_t count = l->changed.size / sizeof *changed;
    if (count == 0) return;
    uint8_t marks[MARKS] = {0};
    for (uint32_t i = 0; i < asked.count; i++) marks[key_low_bits(asked.keys, i) % MARKS] = 1;
    for (size_t i = 0; i < count; i++) {
        if (i + 2 * PREFETCH_USERS < count) {
            __builtin_prefetch(&table->users[changed[i + 2 * PREFETCH_USERS]]);
            keyset_prefetch_start(&table->users[changed[i + PREFETCH_USERS]].sketch.exact);
        }
        sample other = table_sample(table, changed[i]);
        l->detour_work += WORK_PER_USER + other.count;
        if (changed[i] == self || !matcher_admits(m, other)) continue;
        const sample own = sample_at_level(asked, other.level);
        other = sample_at_level(other, own.level);
        uint32_t most = 0;
        for (uint32_t k = 0; k < other.count; k++)
            most += marks[key_low_bits(other.keys, k) % MARKS];
        most = MIN(most, own.count);
        ds_match match;
        if (most && matcher_passes(m, most, own.count, other.count, own.level) &&
            matcher_score(m, most, own.count, other.count, own.level) >= l->search.best.bar &&
            matcher_accepts(m, own, other, &match) && match.score > 0 &&
            match.score >= l->search.best.bar)
            ranking_offer(&l->search.best,
                          (ranked){match.score, changed[i], shape_of(match.level, match.together)});
    }
}

ds_status listed_neighbors(ds_table *table, const matcher *m, sample asked, uint32_t self,
                           ds_buffer *out) {
    assert(!table->unmerged.size && !matcher_scores_strangers(m));
    const user_source source = {table, table_sample, precedes, has_changed};
    TRY(refresh_listing(table, &source));
    list_search *search = &table->listing->search;
    ranking_start(&search->best, &source, m->plan.top_k);
    TRY(list_search_run(search, &table->listing->lists, m, asked, self, 0));
    compare_changed(table, m, asked, self);
    return ranking_write(&search->best, 0, true, out);
}
