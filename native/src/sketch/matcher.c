#include "sketch/matcher.h"

#include <math.h>
#include <stdlib.h>

/* Keeps a pair that is exactly at the threshold, whichever way the arithmetic rounded. */
#define TIE_MARGIN 1e-9

static uint32_t vectors_for(uint32_t bands) { return (bands + LANES - 1) / LANES; }

static bool plan_is_valid(const ds_plan *plan) {
    return plan->band_hashes <= DS_MAX_BAND_HASHES && plan->bands >= 1 &&
           plan->bands <= DS_MAX_BANDS && isfinite(plan->slope) && isfinite(plan->offset) &&
           isfinite(plan->max_difference) && plan->measure.root > 0 &&
           (plan->verify || !plan->use_lists);
}

/* The share p for which (1 - p)^difference = 2^-hashes. */
static uint32_t share_for(double difference, uint32_t hashes) {
    if (difference < 1) return UINT32_MAX;
    return (uint32_t)(-expm1(-(double)hashes * log(2) / floor(difference)) * UINT32_MAX);
}

ds_status matcher_init(matcher *m, const ds_plan *plan) {
    *m = (matcher){.plan = *plan};
    if (!plan_is_valid(plan)) return DS_BAD_ARGUMENT;
    size_t count = (size_t)vectors_for(plan->bands) * LANES * MAX(plan->band_hashes, 1);
    if (!(m->multipliers = malloc(count * sizeof *m->multipliers))) return DS_NO_MEMORY;
    /* Keys are seeded hashes already, so a fixed odd multiplier is a good random permutation. */
    for (size_t i = 0; i < count; i++) m->multipliers[i] = (uint32_t)hash_word(i, 0) | 1;
    for (int level = 0; level <= MAX_LEVEL; level++) {
        m->offsets[level] = plan->offset / (double)(1ll << level) + TIE_MARGIN;
        if (plan->max_difference >= 0)
            m->shares[level] =
                share_for(ldexp(plan->max_difference, -level) + TIE_MARGIN, plan->band_hashes);
    }
    return DS_OK;
}

void matcher_free(matcher *m) {
    free(m->multipliers);
    m->multipliers = NULL;
}

static void sweep_minhashes(const matcher *m, sample s, uint32_t first, uint32_t vectors,
                            uint32_t *restrict band_keys) {
    const uint32_t hashes = m->plan.band_hashes;
    uint32_t minima[DS_MAX_BAND_HASHES * SWEEP_BANDS];
    kernels()->minhash(s.keys, s.count, m->multipliers + first * hashes, vectors * hashes, minima);
    const uint32_t *next = minima;
    for (uint32_t vector = 0; vector < vectors; vector++, band_keys += LANES)
        for (uint32_t hash = 0; hash < hashes; hash++, next += LANES)
            for (size_t lane = 0; lane < LANES; lane++)
                band_keys[lane] = (band_keys[lane] << 13 | band_keys[lane] >> 19) + next[lane];
}

static void sweep_shares(const matcher *m, sample s, uint32_t first, uint32_t vectors,
                         uint32_t *restrict band_keys) {
    const uint32_t share = m->shares[s.level], *multipliers = m->multipliers + first;
    for (uint32_t i = 0; i < s.count; i++) {
        uint32_t bits = key_low_bits(s.keys, i), mixed = (uint32_t)hash_avalanche(bits);
        for (size_t band = 0; band < vectors * LANES; band++)
            band_keys[band] += bits * multipliers[band] <= share ? mixed : 0;
    }
}

void matcher_sweep(const matcher *m, sample s, uint32_t first, uint32_t band_keys[SWEEP_BANDS]) {
    assert(first % SWEEP_BANDS == 0 && first < m->plan.bands);
    uint32_t vectors = vectors_for(MIN(SWEEP_BANDS, m->plan.bands - first));
    memset(band_keys, 0, SWEEP_BANDS * sizeof *band_keys);
    if (m->plan.band_hashes == 0) return;
    if (m->plan.max_difference < 0) sweep_minhashes(m, s, first, vectors, band_keys);
    else sweep_shares(m, s, first, vectors, band_keys);
}

void matcher_sign(const matcher *m, sample s, uint32_t *band_keys) {
    for (uint32_t first = 0; first < m->plan.bands; first += SWEEP_BANDS) {
        uint32_t swept[SWEEP_BANDS];
        matcher_sweep(m, s, first, swept);
        memcpy(band_keys + first, swept, MIN(SWEEP_BANDS, m->plan.bands - first) * sizeof *swept);
    }
}
