/* The paper's Algorithm 1 as printed, the MinHash step of its Algorithm 2, and its Vanilla-MH.
 * All hashes are multiply-add-shift, on 32-bit words, as the paper's own are. */
#include <stdint.h>
#include <string.h>

#define LEVELS 18

typedef struct {
    const int64_t *users, *items;
    const int8_t *ops;
    int64_t count;
} stream;

/* `hashes` holds a and b of h, and then of h1. Each user has LEVELS rows of 2^bucket_bits. */
void algorithm1(const stream *events, const uint32_t *hashes, int universe_bits, int bucket_bits,
                int32_t *counters, int32_t *sizes) {
    for (int64_t i = 0; i < events->count; i++) {
        uint32_t item = (uint32_t)events->items[i];
        uint32_t h = (hashes[0] * item + hashes[1]) >> (32 - universe_bits);
        uint32_t bucket = (hashes[2] * item + hashes[3]) >> (32 - bucket_bits);
        int level = __builtin_ctz(h | 1u << (LEVELS - 2)) + 1;
        int32_t *rows = counters + (events->users[i] * LEVELS << bucket_bits);
        rows[(level << bucket_bits) + bucket] += events->ops[i];
        rows[bucket] += events->ops[i];
        sizes[events->users[i]] += events->ops[i];
    }
}

static void lower_minima(uint32_t value, const uint32_t *restrict a, const uint32_t *restrict b,
                         int hash_count, uint32_t *restrict minima) {
    for (int h = 0; h < hash_count; h++) {
        uint32_t hashed = a[h] * value + b[h];
        minima[h] = hashed < minima[h] ? hashed : minima[h];
    }
}

/* The MinHashes of the buckets that are not zero, for each of these rows. */
void minhash_rows(const int32_t *rows, int64_t row_count, int buckets, const uint32_t *a,
                  const uint32_t *b, int hash_count, uint32_t *minima) {
    memset(minima, 0xff, row_count * hash_count * sizeof *minima);
    for (int64_t row = 0; row < row_count; row++)
        for (int bucket = 0; bucket < buckets; bucket++)
            if (rows[row * buckets + bucket])
                lower_minima(bucket, a, b, hash_count, minima + row * hash_count);
}

/* Vanilla-MH must keep every profile. A bitmap of `words` is the fastest way to. */
void vanilla_minhash(const stream *events, const uint32_t *a, const uint32_t *b, int hash_count,
                     int64_t words, uint64_t *profiles, uint32_t *signatures) {
    for (int64_t i = 0; i < events->count; i++) {
        uint32_t item = (uint32_t)events->items[i],
                 *minima = signatures + events->users[i] * hash_count;
        uint64_t *profile = profiles + events->users[i] * words;
        if (events->ops[i] > 0) {
            profile[item / 64] |= 1ull << item % 64;
            lower_minima(item, a, b, hash_count, minima);
            continue;
        }
        profile[item / 64] &= ~(1ull << item % 64);
        int hits = 0;
        for (int h = 0; h < hash_count; h++) hits += a[h] * item + b[h] == minima[h];
        if (!hits) continue;
        memset(minima, 0xff, hash_count * sizeof *minima);
        for (int64_t word = 0; word < words; word++)
            for (uint64_t bits = profile[word]; bits; bits &= bits - 1)
                lower_minima((uint32_t)(word * 64 + __builtin_ctzll(bits)), a, b, hash_count,
                             minima);
    }
}
