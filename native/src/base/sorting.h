/* Puts users in order, by a number or by name. Names sort as their text does, so 10 is before 9. */
#pragma once

#include "base/id.h"

typedef struct {
    uint64_t by;
    uint32_t user;
} sort_entry;

/* It is stable. `scratch` has room for as many entries. */
void sort_entries(sort_entry *entries, sort_entry *scratch, size_t count);

/* It counts from 1, and is 0 if there are fewer values. `scratch` has room for twice as many. */
uint64_t kth_largest(const uint64_t *values, size_t count, size_t k, uint64_t *scratch);

/* Finds a hash among ascending ones, which lie `stride` numbers apart. Returns its place, or else
 * their count. It takes no branch that could be missed, so several searches overlap. */
static inline size_t find_sorted(const uint64_t *hashes, size_t count, size_t stride,
                                 uint64_t hash) {
    size_t at = 0;
    for (size_t left = count; left > 1; left -= left / 2)
        at += hashes[(at + left / 2) * stride] <= hash ? left / 2 : 0;
    return count && hashes[at * stride] == hash ? at : count;
}

typedef id (*name_function)(const void *owner, uint32_t user);

ds_status sort_by_name(uint32_t *users, uint32_t count, name_function name_of, const void *owner);
bool name_precedes(id a, id b);
