#include "watch/rankings.h"

#include <stdlib.h>

static uint32_t user_count(const rankings *r) { return (uint32_t)(r->bars.size / sizeof(double)); }

static ranked entry_of(ds_match match) {
    return (ranked){match.score, match.b, shape_of(match.level, match.together)};
}

/* The list's count, if the user is not in it. */
static uint32_t place_of(const user_list *list, uint32_t user) {
    uint32_t at = 0;
    while (at < list->count && list->entries[at].user != user) at++;
    return at;
}

static ds_status resize_entries(rankings *r, user_list *list, uint32_t capacity) {
    ranked *entries = realloc(list->entries, capacity * sizeof *entries);
    if (!entries) return DS_NO_MEMORY;
    r->bytes += (capacity - list->capacity) * sizeof *entries;
    list->entries = entries;
    list->capacity = capacity;
    return DS_OK;
}

static void tidy_holders(const rankings *r, uint32_t user) {
    user_list *held = list_of(r, user);
    uint32_t kept = 0;
    for (uint32_t i = 0; i < held->holder_count; i++) {
        user_list *holder = list_of(r, held->holders[i]);
        if (holder->is_counted || place_of(holder, user) == holder->count) continue;
        holder->is_counted = true;
        held->holders[kept++] = held->holders[i];
    }
    assert(kept == held->held_by);
    for (uint32_t i = 0; i < kept; i++) list_of(r, held->holders[i])->is_counted = false;
    held->holder_count = kept;
}

/* Call it just before the user enters the holder's list. */
static ds_status add_holder(rankings *r, uint32_t user, uint32_t holder) {
    user_list *held = list_of(r, user);
    if (held->holder_count == held->holder_capacity && held->held_by < held->holder_count / 3 * 2)
        tidy_holders(r, user);
    if (held->holder_count == held->holder_capacity) {
        const uint32_t more = held->holder_capacity / 2 + 6;
        uint32_t *holders = realloc(held->holders, (held->holder_capacity + more) * sizeof holder);
        if (!holders) return DS_NO_MEMORY;
        r->bytes += more * sizeof holder;
        held->holders = holders;
        held->holder_capacity += more;
    }
    held->holders[held->holder_count++] = holder;
    held->held_by++;
    return DS_OK;
}

ds_status rankings_cover(rankings *r, uint32_t users) {
    TRY(buffer_pad(&r->lists, users * sizeof(user_list)));
    const uint32_t covered = user_count(r);
    TRY(buffer_pad(&r->bars, users * sizeof(double)));
    for (uint32_t user = covered; user < users; user++) bars_of(r)[user] = NO_LIST;
    return DS_OK;
}

void rankings_drop(rankings *r, uint32_t user) {
    user_list *list = list_of(r, user);
    while (list->count) list_of(r, list->entries[--list->count].user)->held_by--;
    r->bytes -= list->capacity * sizeof(ranked);
    free(list->entries);
    list->entries = NULL;
    list->capacity = 0;
    bars_of(r)[user] = NO_LIST;
}

ds_status rankings_set(rankings *r, uint32_t user, const ds_match *best_first, uint32_t count) {
    user_list *list = list_of(r, user);
    assert(!list->count && (!r->room || count <= r->room));
    if (count) TRY(resize_entries(r, list, count));
    for (uint32_t i = 0; i < count; i++) {
        TRY(add_holder(r, best_first[i].b, user));
        list->entries[list->count++] = entry_of(best_first[i]);
    }
    bars_of(r)[user] = count && count == r->room ? best_first[count - 1].score : 0;
    return DS_OK;
}

ds_status rankings_offer(rankings *r, ds_match match) {
    user_list *list = list_of(r, match.a);
    double *bar = &bars_of(r)[match.a];
    const ranked next = entry_of(match);
    assert(next.score >= *bar && place_of(list, next.user) == list->count);
    uint32_t at = list->count;
    while (at && is_worse(&r->source, list->entries[at - 1], next)) at--;
    const bool is_full = r->room && list->count == r->room;
    /* At the bar and after every entry, it may also come after a match that the list lacks. */
    if (at == list->count && (is_full || next.score == *bar)) {
        *bar = next.score;
        return DS_OK;
    }
    if (!is_full && list->count == list->capacity) {
        const uint32_t capacity = list->capacity + list->capacity / 2 + 2;
        TRY(resize_entries(r, list, r->room ? MIN(capacity, r->room) : capacity));
    }
    TRY(add_holder(r, next.user, match.a));
    if (is_full) {
        const ranked last = list->entries[--list->count];
        list_of(r, last.user)->held_by--;
        *bar = last.score;
    }
    memmove(list->entries + at + 1, list->entries + at, (list->count++ - at) * sizeof next);
    list->entries[at] = next;
    return DS_OK;
}

bool rankings_withdraw(rankings *r, uint32_t user, uint32_t *holder) {
    user_list *held = list_of(r, user);
    while (held->held_by) {
        user_list *list = list_of(r, *holder = held->holders[--held->holder_count]);
        const uint32_t at = place_of(list, user);
        if (at == list->count) continue;
        memmove(list->entries + at, list->entries + at + 1, (--list->count - at) * sizeof(ranked));
        held->held_by--;
        return true;
    }
    held->holder_count = 0;
    return false;
}

size_t rankings_bytes(const rankings *r) { return r->bytes + r->lists.capacity + r->bars.capacity; }

void rankings_free(rankings *r) {
    for (uint32_t user = 0; user < user_count(r); user++) {
        free(list_of(r, user)->entries);
        free(list_of(r, user)->holders);
    }
    ds_buffer_free(&r->lists);
    ds_buffer_free(&r->bars);
}
