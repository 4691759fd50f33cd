/* Hashed events, read a few at a time from columns or from a packed batch. */
#ifndef DS_EVENTS_H
#define DS_EVENTS_H

#include "base/id.h"

#define TIME_BYTES ((size_t)6)

typedef struct {
    id user;
    uint64_t user_hash, key;
    int64_t time;
    ds_op op;
    bool in_order;
} event;

typedef struct {
    const ds_events *columns; /* NULL for a packed batch */
    reader users, items, packed;
    uint64_t seed;
    size_t taken;
    ds_status status;
} event_source;

event_source events_from_columns(const ds_events *columns, uint64_t seed);
event_source events_from_packed(const uint8_t *data, size_t size, uint64_t seed);

/* Returns how many it wrote. It stops before a bad event, and sets the source's status.
 * With no chunk, columns are only checked. */
size_t events_next(event_source *source, event chunk[EVENT_CHUNK]);

#endif
