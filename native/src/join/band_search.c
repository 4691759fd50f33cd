#include "join/band_search.h"

#include <stdlib.h>

#include "join/candidate_filter.h"

struct prober_state {
    _Alignas(64) ds_buffer scratch;
    ds_buffer matches;
    uint32_t cut_at;   /* the first prober that its last piece left undone, or else UINT32_MAX */
    uint32_t *seen_by; /* for each member, the last prober that met it, plus one */
    uint32_t *candidates;
    uint8_t marks[MARKS];
};

typedef struct {
    band_search *search;
    uint32_t first_band;
    size_t stride;
    uint32_t *band_keys; /* a column of `stride` for each band of the sweep */
} sweep;

static sample sample_of_member(const band_search *p, uint32_t index) {
    return (sample){p->members[index].keys, p->members[index].count, p->level};
}

static ds_status sign_members(void *context, size_t piece, uint32_t thread) {
    (void)thread;
    const sweep *s = context;
    const band_search *p = s->search;
    const uint32_t bands = p->matcher->plan.bands, swept = MIN(SWEEP_BANDS, bands - s->first_band);
    const uint32_t first = (uint32_t)piece * SIGN_PIECE,
                   count = MIN(SIGN_PIECE, p->shape.members - first);
    uint32_t signed_bands[SIGN_PIECE][SWEEP_BANDS];
    for (uint32_t i = 0; i < count; i++) {
        if (s->first_band == 0) filter_fill_mask(&p->masks[first + i], &p->members[first + i]);
        matcher_sweep(p->matcher, sample_of_member(p, first + i), s->first_band, signed_bands[i]);
    }
    for (uint32_t band = 0; band < swept; band++)
        for (uint32_t i = 0; i < count; i++)
            s->band_keys[band * s->stride + first + i] = signed_bands[i][band];
    return DS_OK;
}

static ds_status bucket_band(void *context, size_t band, uint32_t thread) {
    const sweep *s = context;
    band_buckets built = {0}; /* apart from its neighbours, which other threads are writing */
    ds_status status = buckets_build(s->band_keys + band * s->stride, s->search->shape,
                                     &s->search->states[thread].scratch, &built);
    s->search->bands[s->first_band + band] = built;
    return status;
}

static ds_status build_bands(band_search *p) {
    const uint32_t bands = p->matcher->plan.bands;
    sweep s = {.search = p, .stride = p->shape.members};
    size_t size = MIN(SWEEP_BANDS, bands) * s.stride * sizeof(uint32_t);
    if (!(s.band_keys = allocate(size))) return DS_NO_MEMORY;
    ds_status status = DS_OK;
    for (; s.first_band < bands && status == DS_OK; s.first_band += SWEEP_BANDS) {
        status = pool_run(p->pool, (s.stride + SIGN_PIECE - 1) / SIGN_PIECE, sign_members, &s);
        if (status == DS_OK)
            status = pool_run(p->pool, MIN(SWEEP_BANDS, bands - s.first_band), bucket_band, &s);
    }
    free(s.band_keys);
    for (uint32_t thread = 0; thread < pool_size(p->pool); thread++)
        ds_buffer_free(&p->states[thread].scratch);
    return status;
}

/* Lists each prober's buckets together, so that it can meet each partner once. */
static ds_status group_by_prober(band_search *p) {
    const uint32_t bands = p->matcher->plan.bands;
    size_t *starts = p->first_bucket = calloc(p->shape.probers + 1ull, sizeof *starts);
    if (!starts) return DS_NO_MEMORY;
    for (uint32_t band = 0; band < bands; band++) {
        const bucket_link *links = (const bucket_link *)p->bands[band].links.data;
        for (size_t i = p->bands[band].links.size / sizeof *links; i--;) starts[links[i].prober]++;
    }
    for (uint32_t prober = 0; prober < p->shape.probers; prober++)
        starts[prober + 1] += starts[prober];
    if (!(p->buckets = allocate((starts[p->shape.probers] + 1) * sizeof *p->buckets)))
        return DS_NO_MEMORY;
    for (uint32_t band = 0; band < bands; band++) {
        const bucket_link *links = (const bucket_link *)p->bands[band].links.data;
        const uint32_t *partners = (const uint32_t *)p->bands[band].partners.data;
        for (size_t i = p->bands[band].links.size / sizeof *links; i--;)
            p->buckets[--starts[links[i].prober]] = partners + links[i].start;
        ds_buffer_free(&p->bands[band].links);
    }
    return DS_OK;
}

ds_status band_search_build(band_search *p) {
    assert(p->shape.probers && p->shape.probers <= p->shape.members && !p->states);
    p->states =
        aligned_alloc(_Alignof(struct prober_state), pool_size(p->pool) * sizeof *p->states);
    if (!p->states) return DS_NO_MEMORY;
    memset(p->states, 0, pool_size(p->pool) * sizeof *p->states);
    size_t mask_bytes = p->shape.members * sizeof(key_mask);
    p->masks = allocate_aligned(sizeof(key_mask), mask_bytes);
    p->bands = calloc(p->matcher->plan.bands, sizeof *p->bands);
    if (!p->masks || !p->bands) return DS_NO_MEMORY;
    for (uint32_t thread = 0; thread < pool_size(p->pool); thread++) {
        struct prober_state *state = &p->states[thread];
        state->seen_by = calloc(p->shape.members, sizeof *state->seen_by);
        state->candidates = malloc((p->shape.members + 1ull) * sizeof *state->candidates);
        if (!state->seen_by || !state->candidates) return DS_NO_MEMORY;
    }
    TRY(build_bands(p));
    return group_by_prober(p);
}

void band_search_free(band_search *p) {
    for (uint32_t band = 0; p->bands && band < p->matcher->plan.bands; band++) {
        ds_buffer_free(&p->bands[band].partners);
        ds_buffer_free(&p->bands[band].links);
    }
    for (uint32_t thread = 0; p->states && thread < pool_size(p->pool); thread++) {
        ds_buffer_free(&p->states[thread].matches);
        free(p->states[thread].seen_by);
        free(p->states[thread].candidates);
    }
    free(p->states);
    free(p->bands);
    free(p->masks);
    free(p->members);
    free(p->first_bucket);
    free(p->buckets);
    *p = (band_search){0};
}

typedef struct {
    band_search *search;
    uint32_t first, piece_size;
    size_t most_matches; /* for one piece */
    budget *left;
    atomic_bool enough;
} probing;

static size_t gather_candidates(const band_search *p, uint32_t prober, struct prober_state *state,
                                size_t *work) {
    size_t count = 0, visited = 0;
    uint32_t *candidates = state->candidates, *seen_by = state->seen_by;
    for (size_t i = p->first_bucket[prober]; i < p->first_bucket[prober + 1]; i++) {
        for (const uint32_t *partner = p->buckets[i]; *partner != END_OF_BUCKET;
             partner++, visited++) {
            uint32_t other = *partner;
            candidates[count] = other;
            count += seen_by[other] != prober + 1;
            seen_by[other] = prober + 1;
        }
    }
    *work += visited;
    return count;
}

static ds_status probe_piece(void *context, size_t piece, uint32_t thread) {
    probing *job = context;
    const band_search *p = job->search;
    struct prober_state *state = &p->states[thread];
    const uint32_t first = job->first + (uint32_t)piece * job->piece_size;
    const uint32_t end = MIN(first + job->piece_size, p->shape.probers);
    size_t work = 0, found = 0;
    for (size_t i = p->first_bucket[first]; i < p->first_bucket[end]; i++)
        __builtin_prefetch(p->buckets[i]);
    for (uint32_t prober = first; prober < end; prober++) {
        if (found >= job->most_matches || work >= JOIN_WORK_PER_CALL) {
            state->cut_at = prober;
            break;
        }
        size_t count = gather_candidates(p, prober, state, &work);
        count = filter_by_masks(p, prober, state->candidates, count);
        work += count * p->members[prober].count;
        count = filter_by_marks(p, prober, state->candidates, count, state->marks);
        for (size_t i = 0; i < count; i++) {
            uint32_t other = state->candidates[i];
            ds_match match = {.a = p->members[prober].user, .b = p->members[other].user};
            if (!matcher_accepts(p->matcher, sample_of_member(p, prober),
                                 sample_of_member(p, other), &match))
                continue;
            TRY(buffer_append(&state->matches, &match, sizeof match));
            found++;
        }
    }
    job->left->matches -= (long long)found;
    job->left->work -= (long long)work;
    if (budget_is_spent(job->left)) job->enough = true;
    return DS_OK;
}

/* A thread's matches ascend by prober. Those past the cursor are dropped, to be found again. */
static ds_status take_matches(const band_search *p, uint32_t next, ds_buffer *found,
                              ds_buffer *out) {
    const ds_match *matches = (const ds_match *)found->data;
    size_t count = found->size / sizeof *matches;
    while (count && next < p->shape.probers && matches[count - 1].a >= p->members[next].user)
        count--;
    found->size = 0;
    return buffer_append(out, matches, count * sizeof *matches);
}

ds_status band_search_probe(band_search *p, budget *left, uint32_t *next, ds_buffer *out) {
    assert(*next < p->shape.probers);
    const uint32_t threads = pool_size(p->pool), size = p->crowded ? 1 : PROBE_PIECE;
    probing job = {.search = p,
                   .first = *next,
                   .piece_size = size,
                   .most_matches = (size_t)MAX(left->matches, 1),
                   .left = left};
    for (uint32_t thread = 0; thread < threads; thread++) p->states[thread].cut_at = UINT32_MAX;
    size_t pieces = (p->shape.probers - *next + size - 1) / size, done;
    TRY(pool_run_until(p->pool, pieces, probe_piece, &job, &job.enough, &done));
    const uint32_t uncut = *next = (uint32_t)MIN(*next + done * size, p->shape.probers);
    for (uint32_t thread = 0; thread < threads; thread++)
        *next = MIN(*next, p->states[thread].cut_at);
    p->crowded = p->crowded ? done < PROBE_PIECE * threads : *next < uncut;
    for (uint32_t thread = 0; thread < threads; thread++)
        TRY(take_matches(p, *next, &p->states[thread].matches, out));
    return DS_OK;
}
