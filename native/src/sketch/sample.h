/* A user's sample: the keys at `level` and above, ascending. It borrows its name and keys. */
#pragma once

#include "base/id.h"
#include "sketch/sketch.h"

#define SAMPLE_FORMAT 1

typedef struct {
    const uint8_t *keys;
    uint32_t count;
    unsigned level;
} sample;

static inline uint64_t sample_items(sample s) { return (uint64_t)s.count << s.level; }

static inline sample sample_at_level(sample s, unsigned level) {
    return level > s.level ? (sample){s.keys, keys_from_level(s.keys, s.count, level), level} : s;
}

/* The sample is good until the sketch changes. */
static inline sample sample_of(const sketch *s, const ds_config *config) {
    assert(!s->exact.logged);
    sample whole = {s->exact.keys, s->exact.count, s->exact.level};
    if (whole.count <= config->sample_size) return whole;
    return sample_at_level(whole, key_level(key_at(whole.keys, config->sample_size)) + 1);
}

/* No less than what sample_write writes. */
static inline size_t sample_most_bytes(id name, sample s) {
    return 16 + name.length + s.count * KEY_BYTES;
}

void sample_write(writer *out, id name, sample s);

/* The order of the keys is not checked: a wrong one can miscount, but reads nothing else. */
ds_status sample_read(reader *in, id *name, sample *out);

/* The name in a stored sample that sample_read has accepted. */
id sample_name(const uint8_t *stored, size_t size);
