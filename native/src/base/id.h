/* The id of a user or item. Text that spells a 64-bit integer in the usual way is that integer:
 * 7 and "7" are one id, and "007" is another. */
#pragma once

#include "base/bytes.h"
#include "base/hash.h"

typedef struct {
    union {
        int64_t number;
        const uint8_t *text; /* borrowed */
    };
    uint32_t length; /* 0 for a number */
} id;

static inline id id_of_number(int64_t number) { return (id){.number = number}; }

/* False if the text is empty or too long. */
bool id_of_text(const uint8_t *text, uint64_t length, id *out);

/* Numbers take another seed, or each would collide with some eight-byte text. */
static inline uint64_t id_hash(id value, uint64_t seed) {
    return value.length ? ds_xxh64(value.text, value.length, seed)
                        : hash_word((uint64_t)value.number, ~seed);
}

/* The high bits pick the shard, which leaves the low ones even for its user index. */
static inline uint32_t shard_of_hash(uint64_t hash, uint32_t shard_count) {
    return (uint32_t)((hash >> 32) * shard_count >> 32);
}

static inline bool id_equal(id a, id b) {
    if (a.length != b.length) return false;
    return a.length ? memcmp(a.text, b.text, a.length) == 0 : a.number == b.number;
}

/* Points the id at a copy of its text, which id_free gives back. */
ds_status id_own(id *value);
void id_free(id owned);

#define DECIMAL_BYTES 20

/* The id as text, which may lie in `decimal`. */
id id_as_text(id value, uint8_t decimal[DECIMAL_BYTES]);

void id_write(writer *out, id value);
id id_read(reader *in);
void id_write_msgpack(writer *out, id value);
