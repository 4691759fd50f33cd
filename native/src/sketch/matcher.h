/* What a plan asks of a pair of samples: their signatures, and the test that they must pass. */
#ifndef DS_MATCHER_H
#define DS_MATCHER_H

#include "simd/kernels.h"
#include "sketch/sample.h"

/* Signatures are computed this many bands at a time, or fewer. */
#define SWEEP_BANDS (2 * LANES)

typedef struct {
    ds_plan plan;
    uint32_t *multipliers;
    double offsets[MAX_LEVEL + 1];
    uint32_t
        shares[MAX_LEVEL + 1]; /* of the universe, out of 2^32, for bands that bound a difference */
} matcher;

ds_status matcher_init(matcher *m, const ds_plan *plan);
void matcher_free(matcher *m);

/* Writes the keys of up to SWEEP_BANDS bands from `first`, which is a multiple of that. */
void matcher_sweep(const matcher *m, sample s, uint32_t first, uint32_t band_keys[SWEEP_BANDS]);

/* Writes the key of every band. */
void matcher_sign(const matcher *m, sample s, uint32_t *band_keys);

static inline bool plans_share_bands(const ds_plan *a, const ds_plan *b) {
    return a->band_hashes == b->band_hashes && a->bands == b->bands &&
           a->max_difference == b->max_difference;
}

static inline bool matcher_admits(const matcher *m, sample s) {
    return s.count && sample_items(s) >= m->plan.min_items;
}

static inline double matcher_allowance(const matcher *m, uint32_t count_a, uint32_t count_b,
                                       unsigned level) {
    return m->plan.slope * (count_a + count_b) + m->offsets[level];
}

static inline bool matcher_sizes_fit(const matcher *m, uint32_t count_a, uint32_t count_b,
                                     unsigned level) {
    return MAX(count_a, count_b) - MIN(count_a, count_b) <=
           matcher_allowance(m, count_a, count_b, level);
}

/* Compares two samples of one level, and fills in the match's counts. */
static inline bool matcher_accepts(const matcher *m, sample a, sample b, ds_match *match) {
    assert(a.level == b.level);
    match->shared = kernels()->intersect(a.keys, a.count, b.keys, b.count);
    match->different = a.count + b.count - 2 * match->shared;
    match->level = a.level;
    return !m->plan.verify || match->different <= matcher_allowance(m, a.count, b.count, a.level);
}

#endif
