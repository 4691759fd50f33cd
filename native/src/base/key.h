/* An item's key is the top 40 bits of its hash, and its level is the count of leading zeros in
 * that. So in a sorted run of keys, the items at level k and above are a prefix. */
#pragma once

#include "base/bytes.h"

#define KEY_BITS 40
#define KEY_BYTES ((size_t)5)
#define MAX_LEVEL 39
#define NO_KEY ((1ull << KEY_BITS) - 1)

static inline uint64_t key_of_hash(uint64_t hash) { return MIN(hash >> 24, NO_KEY - 1); }

static inline unsigned key_level(uint64_t key) { return (unsigned)__builtin_clzll(key | 1) - 24; }

/* Keys at `level` and above are less than this. */
static inline uint64_t level_bound(unsigned level) {
    assert(level <= KEY_BITS);
    return NO_KEY / (1ull << level) + (level > 0);
}

static inline uint32_t key_low_bits(const uint8_t *keys, size_t index) {
    uint32_t low;
    memcpy(&low, keys + index * KEY_BYTES, 4);
    return low;
}

static inline uint64_t key_at(const uint8_t *keys, size_t index) {
    return key_low_bits(keys, index) | (uint64_t)keys[index * KEY_BYTES + 4] << 32;
}

static inline void key_put(uint8_t *keys, size_t index, uint64_t key) {
    assert(key <= NO_KEY);
    uint32_t low = (uint32_t)key;
    memcpy(keys + index * KEY_BYTES, &low, 4);
    keys[index * KEY_BYTES + 4] = (uint8_t)(key >> 32);
}

static inline void keys_prefetch(const uint8_t *keys, size_t count) {
    for (size_t at = 0; at < MIN(count * KEY_BYTES, 512); at += 64) __builtin_prefetch(keys + at);
}

/* How many of these ascending keys are less than `bound`. */
static inline uint32_t keys_below(const uint8_t *keys, uint32_t count, uint64_t bound) {
    uint32_t low = 0;
    while (low < count) {
        uint32_t middle = low + (count - low) / 2;
        if (key_at(keys, middle) < bound) low = middle + 1;
        else count = middle;
    }
    return low;
}

/* How many of these ascending keys are at `level` and above. */
static inline uint32_t keys_from_level(const uint8_t *keys, uint32_t count, unsigned level) {
    return keys_below(keys, count, level_bound(level));
}
