#include "join/mutual_search.h"

#include <stdlib.h>

struct mutual_thread {
    _Alignas(64) list_search search;
};

typedef struct {
    mutual_search *m;
    atomic_bool enough;
    uint32_t pieces; /* among which the offers are shared out */
} batch;

static ranking ranking_at(const mutual_search *m, uint32_t at) {
    const uint32_t top_k = m->matcher->plan.top_k;
    const ds_buffer row = {(uint8_t *)(m->best + (size_t)at * top_k), m->held[at] * sizeof(ranked),
                           top_k * sizeof(ranked)};
    return (ranking){m->source, top_k, m->bars[at], row, DS_OK};
}

static void store(const mutual_search *m, uint32_t at, const ranking *r) {
    m->bars[at] = r->bar;
    m->held[at] = (uint8_t)(r->entries.size / sizeof(ranked));
}

/* The score of an asker of this size and name for the user `at`, or 0 if it would not enter. */
static inline double entering(const mutual_search *m, uint32_t at, uint32_t shared, uint32_t size,
                              uint32_t asker) {
    const uint32_t own = m->lists->shapes[at];
    const double score = matcher_score(m->matcher, shared, own, size, 0);
    if (score < m->bars[at] || !matcher_passes(m->matcher, shared, own, size, 0)) return 0;
    const size_t last = (at + (size_t)1) * m->matcher->plan.top_k - 1;
    return score && score == m->bars[at] && asker > m->best[last].user ? 0 : score;
}

/* No asker who is still to come in this band is smaller, or has an earlier name, than these. So a
 * crowd of equal users stops being offered as soon as one of them has lost the tie. */
static void set_need(const mutual_search *m, uint32_t at) {
    const uint32_t *shapes = m->lists->shapes, size = shapes[m->band_first];
    const uint32_t name = size == shapes[m->band_end - 1] ? m->lists->users[m->next] : 0;
    const uint32_t most = MIN(size + 1, UINT8_MAX);
    uint32_t need = MIN(m->needs[at], most);
    while (need < most && !entering(m, at, need, size, name)) need++;
    while (need > 1 && need <= m->needs[at] && entering(m, at, need - 1, size, name)) need--;
    m->needs[at] = (uint8_t)need;
}

static ds_status set_needs(void *context, size_t piece, uint32_t thread) {
    (void)thread;
    const mutual_search *m = context;
    const size_t first = m->band_end + piece * NEEDS_PIECE;
    for (size_t at = first; at < MIN(first + NEEDS_PIECE, m->whole_end); at++)
        set_need(m, (uint32_t)at);
    return DS_OK;
}

/* A band is one size, or several that have few users. */
static ds_status open_band(mutual_search *m) {
    const uint32_t *shapes = m->lists->shapes, end = m->band_end = m->band_first;
    const uint32_t one_size = values_below(shapes, end, shapes[end - 1]);
    const uint32_t several =
        end > BAND_USERS ? values_below(shapes, end, shapes[end - BAND_USERS - 1] + 1) : 0;
    m->next = m->band_first = MIN(one_size, several);
    return pool_run(m->pool, (m->whole_end - end + NEEDS_PIECE - 1) / NEEDS_PIECE, set_needs, m);
}

static ds_status ask(void *context, size_t piece, uint32_t thread) {
    batch *job = context;
    const mutual_search *m = job->m;
    const uint32_t *users = m->lists->users, at = m->next + (uint32_t)piece;
    const sample next = m->source->sample_of(m->source->owner, users[MIN(at + 1, m->band_end - 1)]);
    keys_prefetch(next.keys, next.count);
    const sample asked = m->source->sample_of(m->source->owner, users[at]);
    list_search *search = &m->threads[thread].search;
    search->needy = (needy_users){m->needs, m->band_end, m->whole_end, at};
    search->best = ranking_at(m, at);
    const ds_status status = list_search_run(search, m->lists, m->matcher, asked, users[at],
                                             asked.level ? 0 : m->band_first);
    store(m, at, &search->best);
    search->best = (ranking){0};
    m->needs[at] = (uint8_t)MIN(1 + m->bars[at] * asked.count, UINT8_MAX); /* a first guess */
    if (search->reached.size > OFFERS_PER_BATCH * sizeof(reach) ||
        search->counts.work > JOIN_WORK_PER_CALL)
        job->enough = true;
    return status;
}

static void offer(const mutual_search *m, reach r) {
    const uint32_t size = m->lists->shapes[r.by], asker = m->lists->users[r.by];
    const double score = entering(m, r.at, r.shared, size, asker);
    if (score) {
        ranking theirs = ranking_at(m, r.at);
        ranking_offer(&theirs, (ranked){score, asker, m->lists->shapes[r.at] + size - r.shared});
        store(m, r.at, &theirs);
    } else if (m->next < m->band_end) {
        set_need(m, r.at);
    }
}

/* Each piece takes the offers to its own share of the users. */
static ds_status make_offers(void *context, size_t piece, uint32_t thread) {
    (void)thread;
    const batch *job = context;
    const mutual_search *m = job->m;
    for (uint32_t from = 0; from < pool_size(m->pool); from++) {
        const ds_buffer *reached = &m->threads[from].search.reached;
        const reach *all = (const reach *)reached->data;
        for (size_t i = 0, count = reached->size / sizeof *all; i < count; i++) {
            const uint32_t ahead = all[MIN(i + 8, count - 1)].at;
            __builtin_prefetch(&m->bars[ahead]);
            if (job->pieces == 1 || all[i].at / 64 % job->pieces == piece) offer(m, all[i]);
        }
    }
    return DS_OK;
}

static double work_of(const mutual_search *m, uint32_t first, uint32_t end) {
    double work = 0;
    for (uint32_t at = first; at < end; at++) {
        const uint32_t looked_at = m->lists->count - (at < m->whole_end ? at : 0);
        work += (WORK_PER_USER + (double)shape_count(m->lists->shapes[at])) * looked_at;
    }
    return work;
}

ds_status mutual_advance(mutual_search *m) {
    for (size_t work = 0; !mutual_is_done(m) && work < JOIN_WORK_PER_CALL;) {
        if (m->next == m->band_end) {
            TRY(open_band(m));
            work += m->whole_end - m->band_end;
        }
        batch job = {.m = m};
        size_t asked, offers = 0;
        TRY(pool_run_until(m->pool, m->band_end - m->next, ask, &job, &job.enough, &asked));
        m->work_done += work_of(m, m->next, m->next + (uint32_t)asked);
        m->next += (uint32_t)asked;
        for (uint32_t thread = 0; thread < pool_size(m->pool); thread++)
            offers += m->threads[thread].search.reached.size / sizeof(reach);
        job.pieces = (uint32_t)MIN(1 + offers / LEAST_SHARED_OFFERS, pool_size(m->pool));
        TRY(pool_run(m->pool, job.pieces, make_offers, &job));
        for (uint32_t thread = 0; thread < pool_size(m->pool); thread++) {
            list_search *search = &m->threads[thread].search;
            work += search->counts.work / pool_size(m->pool);
            search->counts.work = search->reached.size = 0;
        }
    }
    return DS_OK;
}

ds_status mutual_start(mutual_search *m) {
    const size_t count = m->lists->count, thread_bytes = pool_size(m->pool) * sizeof *m->threads;
    if (!(m->threads = aligned_alloc(_Alignof(struct mutual_thread), thread_bytes)))
        return DS_NO_MEMORY;
    memset(m->threads, 0, thread_bytes);
    m->position_of = allocate(count * sizeof *m->position_of);
    m->best = allocate(count * m->matcher->plan.top_k * sizeof *m->best);
    m->bars = calloc(count + 1, sizeof *m->bars);
    m->held = calloc(count + 1, 1);
    m->needs = calloc(count + BLOCK_USERS, 1);
    if (!m->position_of || !m->best || !m->bars || !m->held || !m->needs) return DS_NO_MEMORY;
    for (uint32_t at = 0; at < count; at++) m->position_of[m->lists->users[at]] = at;
    m->band_end = m->lists->count;
    m->next = m->band_first = m->whole_end =
        values_below(m->lists->shapes, m->lists->count, shape_of(1, 0));
    m->work_in_all = ++m->work_done + work_of(m, 0, m->lists->count);
    return DS_OK;
}

ds_status mutual_write(const mutual_search *m, uint32_t user, ds_buffer *out) {
    ranking r = ranking_at(m, m->position_of[user]);
    return ranking_write(&r, user, true, out);
}

void mutual_free(mutual_search *m) {
    for (uint32_t thread = 0; m->threads && thread < pool_size(m->pool); thread++)
        list_search_free(&m->threads[thread].search);
    free(m->threads);
    free(m->position_of);
    free(m->best);
    free(m->bars);
    free(m->held);
    free(m->needs);
    *m = (mutual_search){0};
}
