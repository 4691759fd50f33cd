#include "neighbors/reverse_neighbors.h"

#define WORK_PER_BOUND 8

typedef struct {
    const ds_table *table;
    table_postings *postings;
    const matcher *matcher;
    const double *bars;
    uint32_t found;
    sample sample;
    uint32_t count_at[MAX_LEVEL + 1]; /* the sample's size, from its own level up */
    writer out;
} walk;

static void compare(walk *w, uint32_t user) {
    sample other = table_sample(w->table, user);
    const sample own = sample_at_level(w->sample, other.level);
    other = sample_at_level(other, own.level);
    w->postings->served.search.counts.work += WORK_PER_USER + own.count + other.count;
    ds_match match = {.a = user, .b = w->found};
    if (user != w->found && matcher_accepts(w->matcher, other, own, &match) && match.score > 0 &&
        match.score >= w->bars[user])
        write_bytes(&w->out, &match, sizeof match);
}

/* Whether a user of this shape, who shares at most `most` keys, could reach their bar. Of a user at
 * a lower level, it may be that only the shared keys are left at ours. */
static inline bool could_reach(const walk *w, uint32_t user, uint32_t shape, uint32_t most) {
    const unsigned level = MAX(shape_level(shape), w->sample.level);
    const uint32_t own = w->count_at[level];
    most = MIN(most, MIN(own, shape_count(shape)));
    const uint32_t other = level == shape_level(shape) ? shape_count(shape) : most;
    return most && matcher_score(w->matcher, most, other, own, level) >= w->bars[user] &&
           matcher_passes(w->matcher, most, other, own, level);
}

static inline void visit(walk *w, uint32_t at, uint32_t shared) {
    const uint32_t user = w->postings->served.lists.users[at];
    w->postings->served.search.counts.work += WORK_PER_BOUND;
    if (could_reach(w, user, w->postings->served.lists.shapes[at], shared) &&
        !changes_hold(&w->postings->served.changed, user))
        compare(w, user);
}

static ds_status walk_listed(walk *w, bar_filter *filter) {
    counters *counts = &w->postings->served.search.counts;
    const uint32_t end = w->postings->served.lists.count;
    TRY(counters_fill(counts, &w->postings->served.lists, w->sample, 0, end));
    if (!counts->is_sparse) {
        filter_counts(filter, &w->postings->served.lists, w->matcher, w->sample, counts);
        for (uint32_t at = 0; (at = counters_find(counts, at, end, 1)) < end; at++)
            visit(w, at, counters_at(counts, at));
        counters_clear(counts);
        return DS_OK;
    }
    const list_span *spans = (const list_span *)counts->spans.data;
    for (size_t i = 0; i < counts->spans.size / sizeof *spans; i++) {
        for (size_t k = 0; k < spans[i].length; k++) {
            const uint32_t at = spans[i].positions[k], shared = counters_take(counts, at);
            if (shared) visit(w, at, shared);
        }
    }
    return DS_OK;
}

/* All of this work is a detour, which new postings would spare. */
static void walk_changed(walk *w) {
    const changes *changed = &w->postings->served.changed;
    const changed_user *slots = (const changed_user *)changed->slots.data;
    for (size_t first = 0; first < changes_count(changed); first += BLOCK_USERS) {
        const size_t count = MIN(changes_count(changed) - first, BLOCK_USERS);
        const bool is_filtered = first / BLOCK_USERS < changed->filtered_blocks;
        uint32_t most[BLOCK_USERS];
        if (is_filtered) changes_bound_shared(changed, first / BLOCK_USERS, w->sample, most);
        w->postings->detour_work += w->sample.count + WORK_PER_BOUND * count;
        for (size_t i = 0; i < count; i++) {
            const changed_user each = slots[first + i];
            if (!could_reach(w, each.user, each.shape, is_filtered ? most[i] : UINT32_MAX))
                continue;
            w->postings->detour_work += WORK_PER_USER + shape_count(each.shape);
            compare(w, each.user);
        }
    }
}

ds_status reverse_neighbors(ds_table *table, const matcher *m, uint32_t found, const double *bars,
                            bar_filter *filter, ds_buffer *out) {
    assert(!matcher_scores_strangers(m));
    TRY(filter_prepare(filter, table, bars));
    walk w = {table, table->postings, m, bars, found, table_sample(table, found),
              {0},   {out, DS_OK}};
    for (sample s = w.sample; s.count; s = sample_at_level(s, s.level + 1)) {
        w.count_at[s.level] = s.count;
        if (s.level == MAX_LEVEL) break;
    }
    TRY(walk_listed(&w, filter));
    walk_changed(&w);
    return w.out.status;
}
