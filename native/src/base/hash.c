#include "base/hash.h"

#include "base/bytes.h"

static uint64_t hash_stripes(reader *in, uint64_t seed) {
    static const unsigned rotations[4] = {1, 7, 12, 18};
    uint64_t lanes[4] = {seed + PRIME1 + PRIME2, seed + PRIME2, seed, seed - PRIME1};
    while (in->left >= 32)
        for (int i = 0; i < 4; i++) lanes[i] = hash_round(lanes[i], read_little_endian(in, 8));
    uint64_t state = 0;
    for (int i = 0; i < 4; i++) state += rotate_left(lanes[i], rotations[i]);
    for (int i = 0; i < 4; i++) state = (state ^ hash_round(0, lanes[i])) * PRIME1 + PRIME4;
    return state;
}

uint64_t ds_xxh64(const uint8_t *data, size_t size, uint64_t seed) {
    reader in = reader_of(data, size);
    uint64_t state = (size >= 32 ? hash_stripes(&in, seed) : seed + PRIME5) + size;
    while (in.left >= 8) state = hash_absorb(state, read_little_endian(&in, 8));
    if (in.left >= 4)
        state = rotate_left(state ^ read_little_endian(&in, 4) * PRIME1, 23) * PRIME2 + PRIME3;
    while (in.left) state = rotate_left(state ^ read_byte(&in) * PRIME5, 11) * PRIME1;
    return hash_avalanche(state);
}
