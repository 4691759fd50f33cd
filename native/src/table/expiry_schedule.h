/* When each group of users is next due, kept so that a due group is found without a scan. */
#pragma once

#include "base/bytes.h"

#define GROUP_USERS 16

/* A binary tree in an array. Node 1 is the root, a node holds the lesser time of its two children,
 * and group g is node `groups` + g. A zeroed schedule has no room, and nothing due. */
typedef struct {
    int64_t *times;
    uint32_t groups;
} schedule;

ds_status schedule_reserve(schedule *s, uint32_t users);
void schedule_free(schedule *s);
size_t schedule_bytes(const schedule *s);

/* Makes this user's group due at any time. */
static inline void schedule_now(schedule *s, uint32_t user) {
    assert(user / GROUP_USERS < s->groups);
    for (uint32_t node = s->groups + user / GROUP_USERS; node && s->times[node]; node /= 2)
        s->times[node] = 0;
}

void schedule_set(schedule *s, uint32_t user, int64_t time);

/* Finds the first user of a group that is due at `now`. It stays due until it is set. */
bool schedule_due(const schedule *s, int64_t now, uint32_t *first_user);
