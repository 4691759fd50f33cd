/* For each key, the users whose sample holds it. The lists do not change once they are built.
 *
 * They hold positions, in an order of the users by level, then size, then name. A key's low bits
 * choose a part, and each part is one block of memory. In it, a long list has a slot in a hash
 * table, and is an array or a bitmap. Short lists share buckets, at five bytes for each position.
 */
#pragma once

#include "base/thread_pool.h"
#include "simd/kernels.h"
#include "sketch/sample.h"

/* The users that lists are made of, by their owner's own numbers. */
typedef struct {
    const void *owner;
    sample (*sample_of)(const void *owner, uint32_t user);
    bool (*precedes)(const void *owner, uint32_t a, uint32_t b); /* NULL: numbers follow names */
    bool (*has_changed)(const void *owner, uint32_t user);       /* NULL: none ever does */
} user_source;

typedef struct {
    uint32_t least_listed; /* a key of fewer users is left out */
    uint32_t keys_per_bucket;
    uint32_t least_long;            /* users in a long list */
    uint32_t bitmap_bytes_per_user; /* the most that a bitmap may cost for each user in it */
} list_layout;

typedef struct {
    uint32_t rest;   /* of the key, after the bits that chose the part */
    uint32_t length; /* 0 in a free slot */
    uint32_t start;  /* in words, from the start of the block */
} long_list;

typedef struct {
    uint32_t *block; /* NULL if the part has no key */
    long_list *slots;
    uint32_t *buckets; /* where each starts in `entries`, and then the end */
    uint8_t *entries;
    uint32_t slot_count, bucket_bits;
} list_part;

/* A zeroed one is empty. */
typedef struct {
    uint32_t *users, *shapes; /* by position */
    uint32_t count, position_bits;
    list_part *parts;
    list_layout layout;
    uint32_t part_bits, least_in_bitmap;
    uint64_t keys;
    atomic_size_t bytes;
    _Atomic uint64_t work; /* to count for every listed user, in list entries or their equal */
} posting_lists;

/* A shape is a sample's level and size, as one number that ascends with the positions. */
static inline uint32_t shape_of(unsigned level, uint32_t count) { return level << 24 | count; }
static inline unsigned shape_level(uint32_t shape) { return shape >> 24; }
static inline uint32_t shape_count(uint32_t shape) { return shape & 0xffffff; }

static inline size_t blocks_for(size_t users) { return (users + BLOCK_USERS - 1) / BLOCK_USERS; }

static inline uint32_t home_slot(uint32_t rest, uint32_t slot_count) {
    return (uint32_t)((uint64_t)(rest * 0x9E3779B1u) * slot_count >> 32);
}

/* The slot of the key's list, or the free one where it would go. */
static inline long_list *part_slot(const list_part *part, uint32_t rest) {
    for (uint32_t at = home_slot(rest, part->slot_count);;
         at = at + 1 < part->slot_count ? at + 1 : 0)
        if (part->slots[at].rest == rest || !part->slots[at].length) return &part->slots[at];
}

static inline uint32_t *part_bucket(const list_part *part, uint32_t rest) {
    return &part->buckets[rest & ((1u << part->bucket_bits) - 1)];
}

/* What a short list's entries hold above their positions. */
static inline uint64_t entry_tag(const posting_lists *lists, const list_part *part, uint32_t rest) {
    return (uint64_t)(rest >> part->bucket_bits) << lists->position_bits;
}

/* How many of these ascending values are less than `bound`. */
static inline uint32_t values_below(const uint32_t *values, uint32_t count, uint32_t bound) {
    const uint32_t *low = values;
    for (; count > 1; count -= count / 2) low += low[count / 2 - 1] < bound ? count / 2 : 0;
    return (uint32_t)(low - values) + (count && *low < bound);
}

/* Lists these users, who are in order of name, into a zeroed struct. Free it after an error too. */
ds_status lists_build(posting_lists *lists, const user_source *source, const uint32_t *users,
                      uint32_t count, list_layout layout, thread_pool *pool);
void lists_free(posting_lists *lists);
