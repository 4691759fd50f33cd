/* The loops that have vector forms. Every form gives the same output. */
#pragma once

#include "base/key.h"

#define LANES 16
#define MASK_WORDS 8

/* A bitmap has a block of 32 bytes for each 256 users. One bit of every byte then stands for 32
 * users in a row, whose counters a vector can raise at once. */
#define BLOCK_USERS 256
#define BLOCK_BYTES 32
#define MAX_BITMAPS_AT_ONCE 15 /* their sum fits in half a byte */

static inline void bitmap_set(uint8_t *bitmap, uint32_t user) {
    bitmap[user / BLOCK_USERS * BLOCK_BYTES + user % BLOCK_BYTES] |=
        (uint8_t)(1 << user % BLOCK_USERS / BLOCK_BYTES);
}

/* One bit for each key of a sample. Two masks differ in no more bits than their samples do. */
typedef struct {
    uint64_t words[MASK_WORDS];
} key_mask;

typedef struct {
    const char *name;
    /* For each of vectors * LANES multipliers, the least product with a key's low 32 bits. */
    void (*minhash)(const uint8_t *keys, uint32_t count, const uint32_t *multipliers,
                    uint32_t vectors, uint32_t *minima);
    /* How many keys two ascending runs share. */
    uint32_t (*intersect)(const uint8_t *a, uint32_t count_a, const uint8_t *b, uint32_t count_b);
    /* In how many bits `own` differs from each of the chosen masks. */
    void (*mask_distances)(const key_mask *own, const key_mask *masks, const uint32_t *chosen,
                           size_t count, uint32_t *bits);
    /* Adds these blocks of the bitmaps to their users' counters, none of which may overflow. */
    void (*add_bitmaps)(const uint8_t *const *bitmaps, size_t count, size_t first_block,
                        size_t end_block, uint8_t *counters);
    /* The first counter from `first` that is at least `least`, or else `end`. It may read
     * BLOCK_USERS counters past the end. */
    uint32_t (*find_count)(const uint8_t *counters, uint32_t first, uint32_t end, uint8_t least);
    /* The same, with a least count for each counter. */
    uint32_t (*find_need)(const uint8_t *counters, const uint8_t *needs, uint32_t first,
                          uint32_t end);
} kernel_set;

const kernel_set *kernels(void);

extern const kernel_set portable_kernels, avx2_kernels, avx512_kernels;

static inline uint32_t intersect_scalar(const uint8_t *a, uint32_t count_a, const uint8_t *b,
                                        uint32_t count_b) {
    uint32_t shared = 0;
    for (size_t i = 0, j = 0; i < count_a && j < count_b;) {
        uint64_t left = key_at(a, i), right = key_at(b, j);
        shared += left == right;
        i += left <= right;
        j += right <= left;
    }
    return shared;
}

/* Both vector sets use these. */
void add_bitmaps_avx2(const uint8_t *const *bitmaps, size_t count, size_t first_block,
                      size_t end_block, uint8_t *counters);
uint32_t find_count_avx2(const uint8_t *counters, uint32_t first, uint32_t end, uint8_t least);
uint32_t find_need_avx2(const uint8_t *counters, const uint8_t *needs, uint32_t first,
                        uint32_t end);
void mask_distances_avx2(const key_mask *own, const key_mask *masks, const uint32_t *chosen,
                         size_t count, uint32_t *bits);
