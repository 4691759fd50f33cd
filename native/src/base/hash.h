/* XXH64, after Yann Collet's specification. The steps are inline for the sake of integer ids. */
#pragma once

#include "dynsim.h"

#define PRIME1 0x9E3779B185EBCA87ull
#define PRIME2 0xC2B2AE3D27D4EB4Full
#define PRIME3 0x165667B19E3779F9ull
#define PRIME4 0x85EBCA77C2B2AE63ull
#define PRIME5 0x27D4EB2F165667C5ull

static inline uint64_t rotate_left(uint64_t value, unsigned bits) {
    return value << bits | value >> (64 - bits);
}

static inline uint64_t hash_round(uint64_t state, uint64_t word) {
    return rotate_left(state + word * PRIME2, 31) * PRIME1;
}

static inline uint64_t hash_absorb(uint64_t state, uint64_t word) {
    return rotate_left(state ^ hash_round(0, word), 27) * PRIME1 + PRIME4;
}

static inline uint64_t hash_avalanche(uint64_t state) {
    state = (state ^ state >> 33) * PRIME2;
    state = (state ^ state >> 29) * PRIME3;
    return state ^ state >> 32;
}

/* XXH64 of the word's eight little-endian bytes. */
static inline uint64_t hash_word(uint64_t word, uint64_t seed) {
    return hash_avalanche(hash_absorb(seed + PRIME5 + 8, word));
}
