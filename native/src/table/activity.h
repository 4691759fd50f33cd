/* The activity policy's records for one user. For each item they hold the latest `min_count`
 * times and the time of the latest removal, which is the same in any order of arrival. */
#pragma once

#include "events/events.h"
#include "sketch/sketch.h"

typedef struct {
    int64_t settled_until; /* the user's sketch is right before this time; 0 after an event */
    uint32_t count, capacity;
    uint8_t records[];
} activity;

/* In all of these, NULL is a user with no records. The owner frees the log with free(). */
ds_status activity_note(activity **log, const ds_config *config, const event *next);

/* Builds the sketch of the items that are in the profile at `now`. */
ds_status activity_settle(activity *log, const ds_config *config, int64_t now, sketch *out);

/* Whether the item is in the profile at `now`. If not, only another add can bring it in. */
bool activity_holds(const activity *log, const ds_config *config, uint64_t key, int64_t now);

/* Drops the records that cannot count at `now` or later, whatever events still come. */
ds_status activity_purge(activity **log, const ds_config *config, int64_t now, bool *changed);

size_t activity_bytes(const activity *log, const ds_config *config);
void activity_write(writer *out, const activity *log, const ds_config *config);
ds_status activity_read(reader *in, const ds_config *config, activity **log);
