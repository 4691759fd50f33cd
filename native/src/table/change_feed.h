/* Tells one reader which of a table's users have changed. A table has a chain of them.
 *
 * The reader may pin a user, who then keeps their slot and name even when they hold nothing. */
#pragma once

#include <stdatomic.h>

#include "base/bytes.h"

typedef struct change_feed {
    struct change_feed *next;
    ds_buffer changed; /* each user once */
    ds_buffer marks;   /* a byte for each user */
    bool has_gaps;     /* memory ran out, so anyone may have changed */
    atomic_int owners; /* the table and the reader, until each lets go */
} change_feed;

/* Puts a new feed at the head of the chain. NULL if memory has run out. */
change_feed *feed_new(change_feed **chain);

/* The second call frees it. The reader may make its call from any thread. */
void feed_let_go(change_feed *feed);

static inline bool feed_has_reader(change_feed *feed) { return atomic_load(&feed->owners) > 1; }

static inline size_t feed_count(const change_feed *feed) {
    return feed->changed.size / sizeof(uint32_t);
}

/* There must be one. */
uint32_t feed_take(change_feed *feed);

/* `marks` must reach this user. */
void feed_set_pinned(change_feed *feed, uint32_t user, bool pinned);

void feeds_note(change_feed *chain, uint32_t user);
bool feeds_pin(const change_feed *chain, uint32_t user);
