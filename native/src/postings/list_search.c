/* Within a level, positions ascend by size, and a larger user needs no fewer shared keys for the
 * same score. So once a count has proved too small, a sweep need not look at that count again. */
#include "postings/list_search.h"

typedef struct {
    counters *counts;
    ranking *best;
    const posting_lists *lists;
    const matcher *matcher;
    sample asked;
    uint32_t self;
    needy_users needy;
    ds_buffer *reached;
} searching;

/* What a user's count says of the users after it, at the same level and with no greater count. */
typedef enum { SAYS_NOTHING, SAME_SIZE_LOSES, ALL_LOSE } verdict;

static uint32_t first_with_shape(const posting_lists *lists, uint32_t shape) {
    return values_below(lists->shapes, lists->count, shape);
}

static inline bool is_left_out(const searching *s, uint32_t at) {
    const user_source *source = s->best->source;
    const uint32_t user = s->lists->users[at], shape = s->lists->shapes[at];
    return user == s->self ||
           (uint64_t)shape_count(shape) << shape_level(shape) < s->matcher->plan.min_items ||
           (source->has_changed && source->has_changed(source->owner, user));
}

/* 0 if it is under the threshold or the bar. */
static inline double score_if_enough(const searching *s, uint32_t shared, uint32_t own,
                                     uint32_t other, unsigned level) {
    const double score = matcher_score(s->matcher, shared, own, other, level);
    return score >= s->best->bar && matcher_passes(s->matcher, shared, own, other, level) ? score
                                                                                          : 0;
}

/* `own` is the asked sample's size at this user's level, which is no lower than the sample's. */
static inline verdict judge_at_their_level(const searching *s, uint32_t at, uint32_t shared,
                                           uint32_t own) {
    const uint32_t other = shape_count(s->lists->shapes[at]),
                   level = shape_level(s->lists->shapes[at]);
    if (shared > MIN(own, other)) return SAYS_NOTHING; /* only damaged input gets here */
    const double score = score_if_enough(s, shared, own, other, level);
    if (!score) return ALL_LOSE;
    const uint32_t user = s->lists->users[at];
    if (is_left_out(s, at) ||
        ranking_offer(s->best, (ranked){score, user, shape_of(level, own + other - shared)}))
        return SAYS_NOTHING;
    return score_if_enough(s, shared, own, other + 1, level) ? SAME_SIZE_LOSES : ALL_LOSE;
}

/* This user's size at the sample's higher level takes a look at their keys. At best it is `shared`.
 */
static verdict judge_at_own_level(const searching *s, uint32_t at, uint32_t shared) {
    const uint32_t own = s->asked.count, level = s->asked.level, user = s->lists->users[at];
    if (!matcher_scores_strangers(s->matcher) && !score_if_enough(s, shared, own, shared, level))
        return ALL_LOSE;
    if (is_left_out(s, at)) return SAYS_NOTHING;
    const user_source *source = s->best->source;
    const uint32_t other = sample_at_level(source->sample_of(source->owner, user), level).count;
    const double score = shared <= other ? score_if_enough(s, shared, own, other, level) : 0;
    if (score) ranking_offer(s->best, (ranked){score, user, shape_of(level, own + other - shared)});
    return SAYS_NOTHING;
}

static void visit(const searching *s, uint32_t at, uint32_t shared) {
    const unsigned level = shape_level(s->lists->shapes[at]);
    if (level < s->asked.level) judge_at_own_level(s, at, shared);
    else judge_at_their_level(s, at, shared, sample_at_level(s->asked, level).count);
}

static inline void report(const searching *s, uint32_t at, uint32_t shared) {
    if (buffer_append(s->reached, &(reach){at, s->needy.asker, shared}, sizeof(reach)) != DS_OK)
        s->best->status = DS_NO_MEMORY;
}

static void report_needs(const searching *s) {
    const counters *c = s->counts;
    const uint8_t *needs = s->needy.needs;
    for (uint32_t at = s->needy.first, end = s->needy.end; at < end; at++) {
        if (!c->is_wide && (at = kernels()->find_need(c->narrow, needs, at, end)) == end) break;
        if (counters_at(c, at) >= needs[at]) report(s, at, counters_at(c, at));
    }
}

static void visit_raised(const searching *s) {
    const list_span *spans = (const list_span *)s->counts->spans.data;
    for (size_t i = 0; i < s->counts->spans.size / sizeof *spans; i++) {
        for (size_t k = 0; k < spans[i].length; k++)
            __builtin_prefetch(&s->lists->shapes[spans[i].positions[k]]);
        for (size_t k = 0; k < spans[i].length; k++) {
            const uint32_t at = spans[i].positions[k], shared = counters_take(s->counts, at);
            if (shared) visit(s, at, shared);
            if (at >= s->needy.first && at < s->needy.end && shared >= s->needy.needs[at])
                report(s, at, shared);
        }
    }
}

/* The positions are all of one level, and none with a count under `least` can be a match. */
static void sweep(const searching *s, uint32_t at, uint32_t end, uint32_t least) {
    if (at >= end) return;
    const unsigned level = shape_level(s->lists->shapes[at]);
    const uint32_t own = sample_at_level(s->asked, level).count;
    while (least <= own && (at = counters_find(s->counts, at, end, least)) < end) {
        const uint32_t shared = counters_at(s->counts, at);
        const verdict found = level < s->asked.level ? judge_at_own_level(s, at, shared)
                                                     : judge_at_their_level(s, at, shared, own);
        if (found == ALL_LOSE) least = shared + 1;
        if (found == SAME_SIZE_LOSES) {
            const uint32_t larger = MIN(first_with_shape(s->lists, s->lists->shapes[at] + 1), end);
            sweep(s, at + 1, larger, shared + 1);
            at = larger - 1;
        }
        at++;
    }
}

static void sweep_levels(const searching *s, uint32_t first, uint32_t end) {
    while (first < end) {
        const unsigned level = shape_level(s->lists->shapes[first]);
        const bool is_last = level == shape_level(s->lists->shapes[end - 1]);
        const uint32_t level_end =
            is_last ? end : first_with_shape(s->lists, shape_of(level + 1, 0));
        sweep(s, first, level_end, 1);
        first = level_end;
    }
}

/* The best matches are seldom much smaller than the sample. Starting near it raises the bar early.
 */
static void sweep_all(const searching *s, uint32_t first, uint32_t end) {
    const uint32_t shape = shape_of(s->asked.level, s->asked.count / 2);
    const uint32_t near =
        s->best->top_k ? MIN(MAX(first_with_shape(s->lists, shape), first), end) : first;
    sweep_levels(s, near, end);
    sweep_levels(s, first, near);
}

/* From this position on, every user is too large to reach the threshold. */
static uint32_t end_of_matches(const searching *s, uint32_t first) {
    uint32_t end = s->lists->count;
    if (!s->best->top_k && !matcher_scores_strangers(s->matcher)) {
        /* It drops whole levels from the top, and then bisects the first that has a match. */
        for (uint32_t low = end; end > first && end == low;) {
            const unsigned level = shape_level(s->lists->shapes[end - 1]);
            if (level < s->asked.level) break;
            const uint32_t own = sample_at_level(s->asked, level).count;
            low = MAX(first_with_shape(s->lists, shape_of(level, 0)), first);
            for (uint32_t fits = low; fits < end;) {
                const uint32_t middle = fits + (end - fits) / 2,
                               other = shape_count(s->lists->shapes[middle]);
                if (other <= own || matcher_sizes_fit(s->matcher, own, other, level))
                    fits = middle + 1;
                else end = middle;
            }
        }
    }
    return end;
}

ds_status list_search_run(list_search *search, const posting_lists *lists, const matcher *m,
                          sample asked, uint32_t self, uint32_t first) {
    const searching s = {&search->counts, &search->best, lists,         m,
                         asked,           self,          search->needy, &search->reached};
    const uint32_t end = end_of_matches(&s, first);
    TRY(counters_fill(s.counts, lists, asked, first, end));
    if (matcher_scores_strangers(m)) {
        for (uint32_t at = first; at < end; at++) visit(&s, at, counters_at(s.counts, at));
        s.counts->work += 8 * (size_t)(end - first);
    } else if (s.counts->is_sparse) {
        visit_raised(&s);
        return s.best->status;
    } else {
        sweep_all(&s, first, end);
        report_needs(&s);
    }
    counters_clear(s.counts);
    return s.best->status;
}

void list_search_free(list_search *search) {
    counters_free(&search->counts);
    ds_buffer_free(&search->best.entries);
    ds_buffer_free(&search->reached);
}
