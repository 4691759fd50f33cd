/* Hashed events, read a few at a time from columns, a packed batch, or one user's items. */
#pragma once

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
    const ds_events *columns; /* NULL for the other two kinds */
    event model;              /* of one user's events; otherwise its op is 0 */
    reader users, items, packed;
    uint64_t seed;
    id *names; /* if it is set, it gets each chunk's items, and packed events must have them */
    size_t taken;
    ds_status status;
} event_source;

event_source events_from_columns(const ds_events *columns, uint64_t seed);
event_source events_from_packed(const uint8_t *data, size_t size, uint64_t seed);

/* The events of one user and one op: see ds_table_apply_to_user. They are all checked first. */
event_source events_of_user(const uint8_t *data, size_t size, ds_op op, uint64_t seed);

/* Returns how many it wrote. It stops before a bad event, and sets the source's status.
 * With no chunk, columns are only checked. */
size_t events_next(event_source *source, event chunk[EVENT_CHUNK]);
