#include "table/expiry_schedule.h"

#include <stdlib.h>

static void take_lesser_child(int64_t *times, size_t node) {
    times[node] = MIN(times[2 * node], times[2 * node + 1]);
}

ds_status schedule_reserve(schedule *s, uint32_t users) {
    size_t groups = MAX(s->groups, 1);
    while (groups * GROUP_USERS < users) groups *= 2;
    if (groups == s->groups) return DS_OK;
    int64_t *times = malloc(2 * groups * sizeof *times);
    if (!times) return DS_NO_MEMORY;
    for (size_t group = 0; group < groups; group++)
        times[groups + group] = group < s->groups ? s->times[s->groups + group] : INT64_MAX;
    for (size_t node = groups - 1; node; node--) take_lesser_child(times, node);
    free(s->times);
    *s = (schedule){times, (uint32_t)groups};
    return DS_OK;
}

void schedule_free(schedule *s) { free(s->times); }

size_t schedule_bytes(const schedule *s) { return 2 * sizeof *s->times * s->groups; }

void schedule_set(schedule *s, uint32_t user, int64_t time) {
    uint32_t node = s->groups + user / GROUP_USERS;
    s->times[node] = time;
    while (node /= 2) take_lesser_child(s->times, node);
}

bool schedule_due(const schedule *s, int64_t now, uint32_t *first_user) {
    if (!s->groups || s->times[1] > now) return false;
    size_t node = 1;
    while (node < s->groups) node = 2 * node + (s->times[2 * node] > now);
    *first_user = (uint32_t)(node - s->groups) * GROUP_USERS;
    return true;
}
