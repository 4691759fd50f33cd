/* The users of a table who are similar to one sample. A scan and the band tables put candidates
 * to the same test as the join's bands do, so all three agree. */
#include <stdlib.h>

#include "neighbors/by_postings.h"

typedef struct {
    ds_table *table;
    matcher matcher;
    sample asked;
    uint32_t self;
    unsigned signed_level; /* of `signature`, which is the asked sample's */
    uint32_t signature[DS_MAX_BANDS];
} search;

static bool share_a_band(search *s, sample asked, sample other) {
    if (s->matcher.plan.band_hashes == 0) return true;
    if (s->signed_level != asked.level) matcher_sign(&s->matcher, asked, s->signature);
    s->signed_level = asked.level;
    for (uint32_t first = 0; first < s->matcher.plan.bands; first += SWEEP_BANDS) {
        uint32_t swept[SWEEP_BANDS];
        matcher_sweep(&s->matcher, other, first, swept);
        for (uint32_t band = first; band < MIN(first + SWEEP_BANDS, s->matcher.plan.bands); band++)
            if (swept[band - first] == s->signature[band]) return true;
    }
    return false;
}

static ds_status consider(search *s, uint32_t index, ds_buffer *out) {
    sample other = sample_of(&s->table->users[index].sketch, &s->table->config);
    if (index == s->self || !matcher_admits(&s->matcher, other)) return DS_OK;
    sample asked = sample_at_level(s->asked, other.level);
    other = sample_at_level(other, asked.level);
    ds_match match = {.b = index};
    bool found = matcher_sizes_fit(&s->matcher, asked.count, other.count, asked.level) &&
                 matcher_accepts(&s->matcher, asked, other, &match) &&
                 share_a_band(s, asked, other);
    return found ? buffer_append(out, &match, sizeof match) : DS_OK;
}

static ds_status scan(search *s, ds_buffer *out) {
    for (uint32_t index = 0; index < s->table->user_count; index++) {
        if (index + PREFETCH_USERS < s->table->user_count)
            keyset_prefetch_start(&s->table->users[index + PREFETCH_USERS].sketch.exact);
        TRY(consider(s, index, out));
    }
    return DS_OK;
}

static ds_status look_up(search *s, ds_buffer *out) {
    ds_buffer candidates = {0};
    uint8_t *seen = calloc(s->table->user_count / 8 + 1, 1);
    ds_status status =
        seen ? proactive_candidates(s->table->proactive, s->asked, &candidates) : DS_NO_MEMORY;
    for (size_t i = 0; i < candidates.size / sizeof(uint32_t) && status == DS_OK; i++) {
        uint32_t index = ((uint32_t *)candidates.data)[i];
        if (!(seen[index / 8] >> index % 8 & 1)) status = consider(s, index, out);
        seen[index / 8] |= (uint8_t)(1 << index % 8);
    }
    free(seen);
    ds_buffer_free(&candidates);
    return status;
}

static ds_status find_by_bands(ds_table *table, search *s, ds_buffer *out) {
    const bool covered =
        table->proactive && proactive_covers(table->proactive, &s->matcher.plan, s->asked);
    table->counts.band_lookups += covered;
    return covered ? look_up(s, out) : scan(s, out);
}

static ds_status start_search(search *s, ds_table *table, const ds_plan *plan) {
    s->table = table;
    TRY(matcher_init(&s->matcher, plan));
    if (plan->use_lists && matcher_scores_strangers(&s->matcher)) return DS_BAD_ARGUMENT;
    return table_merge_logs(table);
}

static ds_status find_for_next_sample(search *s, reader *in, bool is_a_user, ds_buffer *out) {
    ds_table *table = s->table;
    id name;
    TRY(sample_read(in, &name, &s->asked));
    s->signed_level = MAX_LEVEL + 1;
    s->self = is_a_user ? table_find(table, name, id_hash(name, table->config.seed)) : NO_USER;
    if (!s->asked.count) return DS_OK;
    return s->matcher.plan.use_lists
               ? neighbors_by_postings(table, &s->matcher, s->asked, s->self, out)
               : find_by_bands(table, s, out);
}

ds_status ds_table_neighbors(ds_table *table, const uint8_t *data, size_t size, bool is_a_user,
                             const ds_plan *plan, ds_buffer *out) {
    search s; /* its signature is large, and is not read before it is made */
    reader in = reader_of(data, size);
    ds_status status = start_search(&s, table, plan);
    if (status == DS_OK) status = find_for_next_sample(&s, &in, is_a_user, out);
    matcher_free(&s.matcher);
    return status;
}

ds_status ds_table_neighbors_of_each(ds_table *table, const uint8_t *data, size_t size,
                                     const ds_plan *plan, size_t limit, uint32_t *served,
                                     ds_buffer *out) {
    search s;
    reader in = reader_of(data, size);
    const size_t start = out->size;
    ds_status status = start_search(&s, table, plan);
    for (*served = 0; status == DS_OK && in.left;) {
        size_t at = out->size;
        status = find_for_next_sample(&s, &in, true, out);
        for (; at < out->size; at += sizeof(ds_match)) ((ds_match *)(out->data + at))->a = *served;
        ++*served;
        if ((out->size - start) / sizeof(ds_match) >= limit) break;
    }
    matcher_free(&s.matcher);
    return status;
}
