/* The users of a table, and the index that finds them by name. */
#pragma once

#include "base/sorting.h"
#include "items/catalog.h"
#include "postings/rebuild.h"
#include "table/activity.h"
#include "table/change_feed.h"
#include "table/expiry_schedule.h"
#include "table/proactive.h"

#define MAX_USERS (1u << 30)

/* It fills one cache line. */
typedef struct {
    _Alignas(64) sketch sketch;
    union {
        int64_t number;
        uint8_t short_text[8];
        uint8_t *text;
        uint32_t next_free;
    } name;
    uint64_t position; /* this user has had every batch before it */
    activity *activity;
    uint32_t signatures; /* see proactive.h */
    uint16_t name_length;
    bool in_use : 1;
    bool changed : 1;
    bool stored : 1;   /* such a user stays, though empty, until the deletion is exported */
    bool stale : 1;    /* listed in the table's `stale` */
    bool unmerged : 1; /* listed in its `unmerged`, as this slot stays when the user goes */
    bool unlisted : 1; /* in its postings' `unnoted`, which also outlasts the user */
} user;

typedef struct {
    uint32_t hash, user;
} index_slot;

typedef struct {
    listing served;
    rebuild *next; /* NULL unless new lists are on their way */
    bool rebuild_failed;
    ds_buffer unnoted;    /* users whose latest change is not yet in `served.changed` */
    uint64_t detour_work; /* spent so far on comparing changed users */
    uint64_t paid_work;   /* as much of that as a rebuild's copying has kept pace with */
    uint64_t unasked;     /* events since the last search */
} table_postings;

struct ds_table {
    ds_config config;
    ds_counts counts;
    void *user_block; /* `users` is its aligned part */
    user *users;
    uint32_t user_count, user_capacity, first_free, purge_cursor;
    index_slot *index;
    uint32_t index_mask, indexed;
    int64_t wall_clock, settled_at, purged_at;
    schedule changes; /* when users' activity records next change their sketches */
    proactive *proactive;
    table_postings *postings;                       /* NULL until a search needs it */
    void (*follow)(ds_table *table, size_t events); /* NULL unless it is kept steady */
    change_feed *feeds;                             /* one for each watch */
    ds_buffer stale;    /* the users whose signatures may be out of date */
    ds_buffer unmerged; /* those whose exact keys may have a log */
    catalog items;      /* empty without `keep_items` */
};

static inline bool name_is_allocated(const user *u) { return u->name_length > sizeof u->name; }

/* It may point into the user, and so holds only until the table next grows. */
static inline id user_name(const user *u) {
    const uint8_t *text = name_is_allocated(u) ? u->name.text : u->name.short_text;
    return u->name_length ? (id){.text = text, .length = u->name_length}
                          : id_of_number(u->name.number);
}

static inline bool user_has_state(const user *u) {
    return u->activity || !sketch_is_empty(&u->sketch);
}

static inline void table_mark_changed(ds_table *table, user *u) {
    table->counts.changed += !u->changed;
    u->changed = true;
}

/* Almost always the user with this hash, and without touching any user. */
static inline uint32_t table_guess(const ds_table *table, uint64_t hash) {
    for (uint32_t at = (uint32_t)hash;; at++) {
        index_slot slot = table->index[at & table->index_mask];
        if (slot.hash == (uint32_t)hash || slot.user == NO_USER) return slot.user;
    }
}

id table_name_of(const void *table, uint32_t index); /* a name_function */
uint32_t table_find(const ds_table *table, id name, uint64_t hash);
uint32_t table_find_text(const ds_table *table, const uint8_t *text, size_t size);
ds_status table_find_or_add(ds_table *table, id name, uint64_t hash, uint32_t *index);

/* Returns false for a user who holds nothing. The logs must be merged. */
bool table_write_sample(const ds_table *table, uint32_t index, writer *out);

/* Appends the hash of each of the user's kept items. */
ds_status table_write_held(const ds_table *table, uint32_t user, ds_buffer *out);

void table_drop_postings(ds_table *table);

/* Tells the postings and the feeds that this user's sample may have changed. It cannot fail. */
void table_note_new_sample(ds_table *table, user *u);

/* Gives the user this sketch in place of the old one. The table then owns it. */
void table_set_sketch(ds_table *table, user *u, sketch replacement);
void table_clear_user(ds_table *table, uint32_t index);
void table_drop_if_empty(ds_table *table, uint32_t index);

/* Call it before updating a sketch. Its log must then be merged before a read of its keys. */
static inline ds_status table_mark_unmerged(ds_table *table, uint32_t index) {
    if (table->users[index].unmerged) return DS_OK;
    TRY(buffer_append(&table->unmerged, &index, sizeof index));
    table->users[index].unmerged = true;
    return DS_OK;
}

/* ---- In table_settle.c, which builds on the above ---- */

/* Call it before changing a sample. table_refresh then updates the band tables. */
ds_status table_mark_stale(ds_table *table, uint32_t index);
ds_status table_refresh(ds_table *table);
ds_status table_merge_logs(ds_table *table);
ds_status table_purge(ds_table *table);
