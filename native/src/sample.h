/* A user's sample: the keys at `level` and above, ascending. It borrows its name and keys. */
#ifndef DS_SAMPLE_H
#define DS_SAMPLE_H

#include "id.h"
#include "sketch.h"

#define SAMPLE_FORMAT 1

typedef struct {
    const uint8_t *keys;
    uint32_t count;
    unsigned level;
} sample;

static inline sample sample_at_level(sample s, unsigned level) {
    return level > s.level ? (sample){s.keys, keys_from_level(s.keys, s.count, level), level} : s;
}

/* `scratch` holds the keys, and needs sample_scratch_bytes. */
static inline sample sample_of(const sketch *s, const ds_config *config, uint8_t *scratch) {
    sample taken = {.keys = scratch};
    taken.count = sketch_sample(s, config, scratch, &taken.level);
    return taken;
}

static inline size_t sample_scratch_bytes(const ds_config *config) {
    return (config->sample_size + 1) * KEY_BYTES;
}

/* No less than what sample_write writes. */
static inline size_t sample_most_bytes(id name, const sketch *s, const ds_config *config) {
    return 16 + name.length + MIN(s->exact.count, config->sample_size) * KEY_BYTES;
}

void sample_write(writer *out, id name, const sketch *s, const ds_config *config);

/* The order of the keys is not checked: a wrong one can miscount, but reads nothing else. */
ds_status sample_read(reader *in, id *name, sample *out);

#endif
