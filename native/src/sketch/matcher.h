/* What a plan asks of a pair of samples: their signatures, their test, and their score. */
#pragma once

#include <math.h>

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

/* Whether two samples that share no key can be a match. */
static inline bool matcher_scores_strangers(const matcher *m) {
    return m->plan.measure.y > 0 || m->plan.measure.z > 0;
}

/* The test at one level. A hot loop takes a copy, which stays in registers. */
typedef struct {
    ds_formula formula;
    double slope, offset;
} level_test;

static inline level_test matcher_test(const matcher *m, unsigned level) {
    return (level_test){m->plan.measure.formula, m->plan.slope, m->offsets[level]};
}

/* The most keys in which two samples of these sizes may differ. */
static inline double allowance(level_test test, uint32_t count_a, uint32_t count_b) {
    if (test.formula == DS_RATIONAL) return test.slope * (count_a + count_b) + test.offset;
    const double size =
        test.formula == DS_COSINE ? sqrt((double)count_a * count_b) : MIN(count_a, count_b);
    return count_a + count_b - 2 * MAX(test.slope * size, 1) + test.offset;
}

static inline bool matcher_passes(const matcher *m, uint32_t shared, uint32_t count_a,
                                  uint32_t count_b, unsigned level) {
    return count_a + count_b - 2 * shared <= allowance(matcher_test(m, level), count_a, count_b);
}

static inline double rational_score(const ds_measure *measure, double shared, double different) {
    double agreement = measure->x * shared;
    if (measure->y) agreement += measure->y * MAX(measure->universe - shared - different, 0);
    const double total = agreement + measure->z_prime * different;
    return total > 0 ? (agreement + measure->z * different) / total : 1;
}

/* Every search ranks by this one function, so that all of them see the same ties. */
static inline double matcher_score(const matcher *m, uint32_t shared, uint32_t count_a,
                                   uint32_t count_b, unsigned level) {
    const ds_measure *measure = &m->plan.measure;
    const double scale = (double)(1ll << level), both = shared;
    double score = 0;
    if (measure->formula == DS_RATIONAL)
        score = rational_score(measure, both * scale, (count_a + count_b - 2 * shared) * scale);
    else if (shared && measure->formula == DS_COSINE) /* the root comes last, to keep ties equal */
        score = sqrt(both * both / ((double)count_a * count_b));
    else if (shared) score = both / MIN(count_a, count_b);
    return measure->root == 1 ? score : 1 - pow(1 - score, measure->root);
}

static inline bool matcher_sizes_fit(const matcher *m, uint32_t count_a, uint32_t count_b,
                                     unsigned level) {
    return MAX(count_a, count_b) - MIN(count_a, count_b) <=
           allowance(matcher_test(m, level), count_a, count_b);
}

/* Compares two samples of one level. If they match, it fills in all but the users. */
static inline bool matcher_accepts(const matcher *m, sample a, sample b, ds_match *match) {
    assert(a.level == b.level);
    const uint32_t shared = kernels()->intersect(a.keys, a.count, b.keys, b.count);
    if (m->plan.verify && !matcher_passes(m, shared, a.count, b.count, a.level)) return false;
    match->score = matcher_score(m, shared, a.count, b.count, a.level);
    match->level = a.level;
    match->together = a.count + b.count - shared;
    return true;
}
