/* The users of a join, numbered from 0: where each one's stored sample lies, and its level. */
#ifndef DS_ROSTER_H
#define DS_ROSTER_H

#include "sample.h"
#include "team.h"

typedef struct {
    const uint8_t *keys;
    uint32_t count;
    uint16_t header_bytes; /* from the start of the stored sample to its keys */
    uint8_t level;
} roster_entry;

/* A zeroed roster is empty. */
typedef struct {
    ds_buffer entries;
    uint8_t *copies; /* the samples, if they are not borrowed */
} roster;

static inline uint32_t roster_size(const roster *r) {
    return (uint32_t)(r->entries.size / sizeof(roster_entry));
}

static inline sample roster_sample(const roster *r, uint32_t index) {
    const roster_entry *entry = (const roster_entry *)r->entries.data + index;
    return (sample){entry->keys, entry->count, entry->level};
}

id roster_name(const roster *r, uint32_t index);

/* Adds a block of stored samples, which it borrows. */
ds_status roster_read(roster *r, reader block);

/* Fills an empty roster with copies of a table's samples. */
ds_status roster_copy(roster *r, ds_table *table, team *workers);

void roster_free(roster *r);

#endif
