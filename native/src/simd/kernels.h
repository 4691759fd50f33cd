/* The loops that have vector forms. Every form gives the same output. */
#ifndef DS_KERNELS_H
#define DS_KERNELS_H

#include "base/key.h"

#define LANES 16
#define MASK_WORDS 8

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

/* Both vector sets use this one. */
void mask_distances_avx2(const key_mask *own, const key_mask *masks, const uint32_t *chosen,
                         size_t count, uint32_t *bits);

#endif
