/* Where ranking learns about items: from one table, or from what was gathered from several. */
#pragma once

#include "base/sorting.h"
#include "items/catalog.h"
#include "items/descriptions.h"

/* It has either the first two, or the last. */
typedef struct {
    const catalog *catalog;
    const ds_descriptions *descriptions;
    const ds_gathered *gathered;
} item_source;

/* An unknown item gets a number that no ballot has. */
static inline size_t source_find(item_source s, uint64_t hash) {
    if (s.catalog) return catalog_find(s.catalog, hash);
    return find_sorted(s.gathered->hashes.numbers, s.gathered->hashes.count, 1, hash);
}

static inline uint64_t source_hash(item_source s, uint32_t item) {
    return s.catalog ? catalog_item_at(s.catalog, item)->hash : s.gathered->hashes.numbers[item];
}

static inline uint32_t source_holders(item_source s, uint32_t item) {
    return s.catalog ? catalog_item_at(s.catalog, item)->count
                     : (uint32_t)MIN(s.gathered->holders[item], UINT32_MAX);
}

/* False if source_passes is sure to be true. */
static inline bool source_filters(item_source s, ds_numbers tags) {
    return s.catalog ? tags.count || s.descriptions->hidden_count : s.gathered->shown != NULL;
}

/* Whether the item is not hidden, and has the tags, which are the question's or none. */
static inline bool source_passes(item_source s, uint32_t item, ds_numbers tags) {
    if (!source_filters(s, tags)) return true;
    if (s.catalog) return descriptions_pass(s.descriptions, source_hash(s, item), tags);
    return (tags.count ? s.gathered->tagged : s.gathered->shown)[item / 8] >> item % 8 & 1;
}
