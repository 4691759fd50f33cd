#include "neighbors/by_postings.h"

#include "neighbors/table_postings.h"

#define MARKS (1u << 14)

typedef struct {
    const ds_table *table;
    table_postings *postings;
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
           matcher_score(d->matcher, most, own, other, level) >=
               d->postings->served.search.best.bar;
}

/* Most share too little, which the marks show at a fraction of a merge's cost. */
static void compare_user(const detour *d, uint32_t index) {
    sample other = table_sample(d->table, index);
    d->postings->detour_work += WORK_PER_USER + other.count;
    if (index == d->self || !matcher_admits(d->matcher, other)) return;
    const sample own = sample_at_level(d->asked, other.level);
    other = sample_at_level(other, own.level);
    uint32_t most = 0;
    for (uint32_t i = 0; i < other.count; i++)
        most += d->marks[key_low_bits(other.keys, i) % MARKS];
    ranking *best = &d->postings->served.search.best;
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
    const changes *changed = &d->postings->served.changed;
    const changed_user *slots = (const changed_user *)changed->slots.data + block * BLOCK_USERS;
    const size_t count = MIN(changes_count(changed) - block * BLOCK_USERS, BLOCK_USERS);
    uint32_t most[BLOCK_USERS];
    changes_bound_shared(changed, block, d->asked, most);
    d->postings->detour_work += d->asked.count + BLOCK_USERS / 4;
    for (size_t i = 0; i < count; i++) {
        const unsigned level = shape_level(slots[i].shape);
        if (most[i] < (level > d->asked.level ? 1 : least)) continue;
        if (level != d->asked.level ||
            could_match(d, most[i], d->asked.count, shape_count(slots[i].shape), level))
            compare_user(d, slots[i].user);
    }
}

static void compare_changed(ds_table *table, const matcher *m, sample asked, uint32_t self) {
    const changes *changed = &table->postings->served.changed;
    const size_t count = changes_count(changed),
                 blocks = MIN(blocks_for(count), changed->filtered_blocks);
    if (count == 0) return;
    detour d = {table, table->postings, m, asked, self, {0}};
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

ds_status neighbors_by_postings(ds_table *table, const matcher *m, sample asked, uint32_t self,
                                ds_buffer *out) {
    assert(!matcher_scores_strangers(m));
    const user_source source = postings_source(table);
    TRY(postings_prepare(table));
    list_search *search = &table->postings->served.search;
    ranking_start(&search->best, &source, m->plan.top_k);
    TRY(list_search_run(search, &table->postings->served.lists, m, asked, self, 0));
    compare_changed(table, m, asked, self);
    return ranking_write(&search->best, 0, true, out);
}
