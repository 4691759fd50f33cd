/* The portable kernels, and the choice of a set at run time. */
#include "simd/kernels.h"

static void minhash_portable(const uint8_t *keys, uint32_t count, const uint32_t *multipliers,
                             uint32_t vectors, uint32_t *minima) {
    for (uint32_t vector = 0; vector < vectors; vector++, multipliers += LANES) {
        uint32_t least[LANES];
        memset(least, 0xff, sizeof least);
        for (uint32_t i = 0; i < count; i++) {
            uint32_t bits = key_low_bits(keys, i);
            for (int lane = 0; lane < LANES; lane++)
                least[lane] = MIN(least[lane], bits * multipliers[lane]);
        }
        memcpy(minima + vector * LANES, least, sizeof least);
    }
}

static void mask_distances_portable(const key_mask *own, const key_mask *masks,
                                    const uint32_t *chosen, size_t count, uint32_t *bits) {
    for (size_t i = 0; i < count; i++) {
        uint32_t total = 0;
        for (int w = 0; w < MASK_WORDS; w++)
            total += (uint32_t)__builtin_popcountll(own->words[w] ^ masks[chosen[i]].words[w]);
        bits[i] = total;
    }
}

const kernel_set portable_kernels = {"portable", minhash_portable, intersect_scalar,
                                     mask_distances_portable};

static const kernel_set *chosen = &portable_kernels;

const kernel_set *kernels(void) { return chosen; }

const char *ds_simd_path(void) { return chosen->name; }

ds_status ds_simd_choose(const char *path) {
    if (strcmp(path, "portable") == 0) chosen = &portable_kernels;
#ifdef __x86_64__
    else if (strcmp(path, "avx2") == 0 && __builtin_cpu_supports("avx2")) chosen = &avx2_kernels;
    else if (strcmp(path, "avx512") == 0 && __builtin_cpu_supports("avx512bw"))
        chosen = &avx512_kernels;
#endif
    else return DS_BAD_ARGUMENT;
    return DS_OK;
}

__attribute__((constructor)) static void choose_the_best(void) {
#ifdef __x86_64__
    __builtin_cpu_init();
#endif
    if (ds_simd_choose("avx512") != DS_OK) (void)ds_simd_choose("avx2");
}
