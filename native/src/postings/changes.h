/* The users whose samples have changed since the lists were built. Each has a slot.
 *
 * The first slots are also in a filter: for each cell of keys, a bitmap of the slots whose user has
 * held one. It counts no fewer keys than a user shares, so most users need no closer look. */
#pragma once

#include "postings/posting_lists.h"

typedef struct {
    uint32_t user, shape;
} changed_user;

typedef struct {
    ds_buffer slots;   /* of changed_user */
    ds_buffer slot_of; /* for each user, their slot plus one, or 0 */
    uint8_t *filter;
    size_t cells, filtered_blocks; /* a power of two; of BLOCK_USERS slots */
} changes;

/* For lists of this many keys. */
changes changes_for(uint64_t keys);

static inline size_t changes_count(const changes *c) {
    return c->slots.size / sizeof(changed_user);
}

static inline bool changes_hold(const changes *c, uint32_t user) {
    return user < c->slot_of.size / sizeof(uint32_t) && ((const uint32_t *)c->slot_of.data)[user];
}

/* Records the user's present sample. */
ds_status changes_note(changes *c, uint32_t user, sample now);

/* For each slot of a filtered block, no fewer than the keys that its user shares with `asked`. */
void changes_bound_shared(const changes *c, size_t block, sample asked, uint32_t most[BLOCK_USERS]);

size_t changes_bytes(const changes *c);
void changes_free(changes *c);
