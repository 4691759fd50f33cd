/* The users of a join, numbered from 0: where each one's stored sample lies, and its level. */
#pragma once

#include "base/thread_pool.h"
#include "sketch/sample.h"

typedef struct {
    const uint8_t *keys;
    uint32_t count;
    uint16_t header_bytes; /* from the start of the stored sample to its keys */
    uint8_t level;
} input_entry;

/* A zeroed input is empty. */
typedef struct {
    ds_buffer entries;
    uint32_t left_count; /* the rest are the right block's */
    bool within_left;    /* the left block's users are joined with each other too */
    uint8_t *copies;     /* the samples, if they are not borrowed */
} join_input;

static inline uint32_t input_size(const join_input *r) {
    return (uint32_t)(r->entries.size / sizeof(input_entry));
}

static inline bool input_has_right(const join_input *r) { return r->left_count < input_size(r); }

static inline sample input_sample(const join_input *r, uint32_t index) {
    assert(index < input_size(r));
    const input_entry *entry = (const input_entry *)r->entries.data + index;
    return (sample){entry->keys, entry->count, entry->level};
}

id input_name(const join_input *r, uint32_t index);

/* Fills an empty input with two blocks of stored samples, which it borrows. */
ds_status input_read(join_input *r, reader left, reader right, bool within_left);

/* Fills an empty input with copies of a table's samples. */
ds_status input_copy(join_input *r, ds_table *table, thread_pool *workers);

void input_free(join_input *r);
