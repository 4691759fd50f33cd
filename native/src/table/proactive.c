#include "table/proactive.h"

#include <stdlib.h>

#define NO_NODE UINT32_MAX
#define UNLINKED UINT8_MAX

ds_status proactive_new(const ds_config *config, const ds_plan *plan, proactive **out) {
    proactive *index = calloc(1, sizeof *index);
    if (!index) return DS_NO_MEMORY;
    index->config = *config;
    index->first_free = NO_SIGNATURE;
    ds_status status = matcher_init(&index->matcher, plan);
    if (status == DS_OK) *out = index;
    else proactive_free(index);
    return status;
}

void proactive_free(proactive *index) {
    if (!index) return;
    matcher_free(&index->matcher);
    free(index->signatures);
    free(index->nodes);
    free(index->buckets);
    free(index);
}

size_t proactive_bytes(const proactive *index) {
    if (!index) return 0;
    return index->signature_capacity * sizeof(signature) +
           index->bucket_count * (sizeof(band_node) + sizeof *index->buckets);
}

static uint32_t *bucket_of(const proactive *index, unsigned level, uint32_t band,
                           uint32_t band_key) {
    uint64_t hash = hash_avalanche((uint64_t)band_key << 32 | band << 8 | level) >> 32;
    return &index->buckets[hash * index->bucket_count >> 32];
}

static void link_node(proactive *index, uint32_t at, uint32_t band, uint32_t band_key) {
    uint32_t node = at * index->matcher.plan.bands + band;
    uint32_t *bucket = bucket_of(index, index->signatures[at].level, band, band_key);
    index->nodes[node] = (band_node){band_key, NO_NODE, *bucket};
    if (*bucket != NO_NODE) index->nodes[*bucket].previous = node;
    *bucket = node;
}

static void unlink_node(proactive *index, uint32_t at, uint32_t band) {
    band_node node = index->nodes[at * index->matcher.plan.bands + band];
    if (node.next != NO_NODE) index->nodes[node.next].previous = node.previous;
    if (node.previous != NO_NODE) index->nodes[node.previous].next = node.next;
    else *bucket_of(index, index->signatures[at].level, band, node.band_key) = node.next;
}

static void unlink_signature(proactive *index, uint32_t at) {
    if (index->signatures[at].level == UNLINKED) return;
    for (uint32_t band = 0; band < index->matcher.plan.bands; band++) unlink_node(index, at, band);
    index->signatures[at].level = UNLINKED;
}

/* Makes room for one user's longest chain, so that an update cannot fail half way. */
static ds_status reserve(proactive *index) {
    if (index->signature_count + MAX_LEVEL < index->signature_capacity) return DS_OK;
    const uint32_t bands = index->matcher.plan.bands;
    size_t capacity = (size_t)index->signature_capacity * 3 / 2 + MAX_LEVEL + 1,
           nodes = capacity * bands;
    if (nodes >= NO_NODE) return DS_NO_MEMORY;
    signature *more_signatures = realloc(index->signatures, capacity * sizeof(signature));
    if (more_signatures) index->signatures = more_signatures;
    band_node *more_nodes = realloc(index->nodes, nodes * sizeof(band_node));
    if (more_nodes) index->nodes = with_huge_pages(more_nodes, nodes * sizeof(band_node));
    uint32_t *buckets = more_signatures && more_nodes ? malloc(nodes * sizeof *buckets) : NULL;
    if (!buckets) return DS_NO_MEMORY;
    free(index->buckets);
    index->buckets =
        memset(with_huge_pages(buckets, nodes * sizeof *buckets), 0xff, nodes * sizeof *buckets);
    index->bucket_count = (uint32_t)nodes;
    index->signature_capacity = (uint32_t)capacity;
    for (uint32_t at = 0; at < index->signature_count; at++)
        for (uint32_t band = 0; index->signatures[at].level != UNLINKED && band < bands; band++)
            link_node(index, at, band, index->nodes[at * bands + band].band_key);
    return DS_OK;
}

static uint32_t new_signature(proactive *index, uint32_t user) {
    uint32_t at = index->first_free;
    if (at == NO_SIGNATURE) at = index->signature_count++;
    else index->first_free = index->signatures[at].next;
    assert(at < index->signature_capacity);
    index->signatures[at] = (signature){.user = user, .next = NO_SIGNATURE, .level = UNLINKED};
    return at;
}

void proactive_remove(proactive *index, uint32_t *first) {
    while (*first != NO_SIGNATURE) {
        uint32_t at = *first;
        unlink_signature(index, at);
        *first = index->signatures[at].next;
        index->signatures[at].next = index->first_free;
        index->first_free = at;
    }
}

static inline __attribute__((always_inline)) void prefetch_node(const proactive *index,
                                                                uint32_t node) {
    __builtin_prefetch(&index->nodes[node == NO_NODE ? 0 : node]);
}

static inline __attribute__((always_inline)) void prefetch_links(const proactive *index,
                                                                 uint32_t at, uint32_t band) {
    const band_node node = index->nodes[at * index->matcher.plan.bands + band];
    prefetch_node(index, node.next);
    prefetch_node(index, node.previous);
    __builtin_prefetch(bucket_of(index, index->signatures[at].level, band, node.band_key));
}

static void sign_again_if_changed(proactive *index, uint32_t at, sample s) {
    signature *p = &index->signatures[at];
    uint64_t fingerprint = ds_xxh64(s.keys, s.count * KEY_BYTES, 0);
    if (p->level == s.level && p->fingerprint == fingerprint) return;
    if (p->level != s.level) unlink_signature(index, at);
    bool linked = p->level != UNLINKED;
    p->level = (uint8_t)s.level;
    p->fingerprint = fingerprint;
    const uint32_t bands = index->matcher.plan.bands;
    uint32_t band_keys[DS_MAX_BANDS];
    matcher_sign(&index->matcher, s, band_keys);
    index->signatures_computed++;
    uint32_t moving[DS_MAX_BANDS], count = 0;
    for (uint32_t band = 0; band < bands; band++) {
        moving[count] = band;
        count += !linked || index->nodes[at * bands + band].band_key != band_keys[band];
    }
    /* A move touches up to five scattered places, so they are all asked for first. */
    for (uint32_t i = 0; i < count; i++) {
        __builtin_prefetch(bucket_of(index, s.level, moving[i], band_keys[moving[i]]));
        if (linked) prefetch_links(index, at, moving[i]);
    }
    for (uint32_t i = 0; i < count; i++)
        prefetch_node(index, *bucket_of(index, s.level, moving[i], band_keys[moving[i]]));
    for (uint32_t i = 0; i < count; i++) {
        if (linked) unlink_node(index, at, moving[i]);
        link_node(index, at, moving[i], band_keys[moving[i]]);
    }
}

/* A sample above level 0 has about sample_size / 2 keys or more. One under this is searched by
 * a scan, so that smaller users need no signatures at its level. */
static uint32_t smallest_covered(const proactive *index) { return index->config.sample_size / 4; }

static bool may_match_at(const proactive *index, sample s) {
    uint32_t smallest = smallest_covered(index);
    return s.count >= smallest || matcher_sizes_fit(&index->matcher, s.count, smallest, s.level);
}

ds_status proactive_update(proactive *index, uint32_t user, const sketch *s, uint32_t *first) {
    TRY(reserve(index));
    sample taken = sample_of(s, &index->config);
    for (bool wanted = taken.count; wanted; first = &index->signatures[*first].next) {
        if (*first == NO_SIGNATURE) *first = new_signature(index, user);
        sign_again_if_changed(index, *first, taken);
        taken = sample_at_level(taken, taken.level + 1);
        wanted = taken.count && taken.level <= MAX_LEVEL && may_match_at(index, taken);
    }
    proactive_remove(index, first);
    return DS_OK;
}

bool proactive_covers(const proactive *index, const ds_plan *plan, sample asked) {
    const ds_plan *kept = &index->matcher.plan;
    /* Only MinHash plans need a shared item, which is what lets signatures stop at an empty sample.
     */
    return plans_share_bands(plan, kept) && plan->measure.formula == DS_RATIONAL &&
           plan->band_hashes && plan->max_difference < 0 && plan->slope <= kept->slope &&
           plan->slope < 1 && plan->offset <= kept->offset &&
           (asked.level == 0 || asked.count >= smallest_covered(index));
}

ds_status proactive_candidates(const proactive *index, sample asked, ds_buffer *users) {
    const uint32_t bands = index->matcher.plan.bands;
    for (; index->buckets && asked.count && asked.level <= MAX_LEVEL;
         asked = sample_at_level(asked, asked.level + 1)) {
        uint32_t band_keys[DS_MAX_BANDS];
        matcher_sign(&index->matcher, asked, band_keys);
        for (uint32_t band = 0; band < bands; band++) {
            uint32_t node = *bucket_of(index, asked.level, band, band_keys[band]);
            for (; node != NO_NODE; node = index->nodes[node].next)
                if (index->nodes[node].band_key == band_keys[band])
                    TRY(buffer_append(users, &index->signatures[node / bands].user,
                                      sizeof(uint32_t)));
        }
    }
    return DS_OK;
}
