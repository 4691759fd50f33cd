/* Each user's best matches, in order, and for each user the lists that hold them.
 *
 * A list is the start of the user's whole ranking: every match that it lacks comes after all of its
 * entries, and scores no more than the user's bar. So a list with a bar of 0 lacks nothing. */
#pragma once

#include <math.h>

#include "postings/ranking.h"

#define NO_LIST INFINITY /* the bar of a user whose list is unknown, which no score reaches */

typedef struct {
    ranked *entries;
    uint32_t *holders; /* some may have dropped this user since, and some may repeat */
    uint32_t count, capacity;
    uint32_t holder_count, holder_capacity;
    uint32_t held_by; /* the true number of holders */
    bool is_counted;  /* only while someone's holders are being tidied */
} user_list;

/* Start it zeroed, and set the first two fields. */
typedef struct {
    user_source source;
    uint32_t room; /* in one list. 0 is no limit. */
    ds_buffer lists, bars;
    size_t bytes; /* of the entries and the holders */
} rankings;

static inline user_list *list_of(const rankings *r, uint32_t user) {
    return (user_list *)r->lists.data + user;
}

static inline double *bars_of(const rankings *r) { return (double *)r->bars.data; }

/* For a list that will be read soon. */
static inline void rankings_prefetch(const rankings *r, uint32_t user) {
    const user_list *list = list_of(r, user);
    for (uint32_t at = 0; at < MIN(list->count, 16); at += 4)
        __builtin_prefetch(list->entries + at);
}

/* New users have no list. */
ds_status rankings_cover(rankings *r, uint32_t users);

/* Makes the user's list unknown. */
void rankings_drop(rankings *r, uint32_t user);

/* Sets an unknown list to all of the user's best `room` matches. After an error, drop it. */
ds_status rankings_set(rankings *r, uint32_t user, const ds_match *best_first, uint32_t count);

/* Offers `b`, who is not in it and reaches its bar, to the list of `a`. */
ds_status rankings_offer(rankings *r, ds_match match);

/* Takes the user out of one list that holds them, and says whose. False if none is left. */
bool rankings_withdraw(rankings *r, uint32_t user, uint32_t *holder);

size_t rankings_bytes(const rankings *r);
void rankings_free(rankings *r);
