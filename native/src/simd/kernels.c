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

/* Sixteen bytes, which every processor's own vectors can hold. */
typedef uint8_t byte_vector __attribute__((vector_size(16), aligned(1), may_alias));

static void add_bitmaps_portable(const uint8_t *const *bitmaps, size_t count, size_t first_block,
                                 size_t end_block, uint8_t *counters) {
    for (size_t at = first_block * BLOCK_BYTES; at < end_block * BLOCK_BYTES; at += 16) {
        byte_vector sums[4] = {{0}}; /* of bit b in the low half of a byte, and b + 4 in the high */
        for (size_t i = 0; i < count; i++)
            for (int b = 0; b < 4; b++)
                sums[b] += *(const byte_vector *)(bitmaps[i] + at) >> b & 0x11;
        uint8_t *own = counters + at / BLOCK_BYTES * BLOCK_USERS + at % BLOCK_BYTES;
        for (int b = 0; b < 4; b++) {
            *(byte_vector *)(own + b * BLOCK_BYTES) += sums[b] & 15;
            *(byte_vector *)(own + (b + 4) * BLOCK_BYTES) += sums[b] >> 4;
        }
    }
}

/* The place of the first count that is at least its bar, or else 16. */
static inline uint32_t first_at_least(const uint8_t *counts, byte_vector bars) {
    const byte_vector enough = (byte_vector)(*(const byte_vector *)counts >= bars);
    uint64_t halves[2];
    memcpy(halves, &enough, sizeof halves);
    if (halves[0]) return (uint32_t)__builtin_ctzll(halves[0]) / 8;
    return halves[1] ? 8 + (uint32_t)__builtin_ctzll(halves[1]) / 8 : 16;
}

static uint32_t find_count_portable(const uint8_t *counters, uint32_t first, uint32_t end,
                                    uint8_t least) {
    for (uint32_t at; first < end; first += 16)
        if ((at = first_at_least(counters + first, (byte_vector){0} + least)) < 16)
            return MIN(first + at, end);
    return end;
}

static uint32_t find_need_portable(const uint8_t *counters, const uint8_t *needs, uint32_t first,
                                   uint32_t end) {
    for (uint32_t at; first < end; first += 16)
        if ((at = first_at_least(counters + first, *(const byte_vector *)(needs + first))) < 16)
            return MIN(first + at, end);
    return end;
}

const kernel_set portable_kernels = {
    "portable",           minhash_portable,    intersect_scalar,  mask_distances_portable,
    add_bitmaps_portable, find_count_portable, find_need_portable};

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
