/* Builds new posting lists while the old ones serve. Their owner copies its samples in, a few at a
 * time, and a thread of its own then builds from the copy. */
#pragma once

#include "base/sorting.h"
#include "postings/changes.h"
#include "postings/list_search.h"

/* Lists of the samples as they once were, and the users who have changed since. */
typedef struct {
    posting_lists lists;
    list_search search;
    changes changed;
} listing;

typedef struct rebuild rebuild;

void listing_free(listing *l);

/* Sorts `users` by name, and lists them in a table's layout. Free the lists after an error too. */
ds_status list_compactly(posting_lists *lists, const user_source *source, name_function name_of,
                         uint32_t *users, uint32_t count);

/* NULL if there is no room for about so many keys. */
rebuild *rebuild_new(uint64_t keys, uint32_t users);

/* Users come in order, from 0, and with none left out. */
ds_status rebuild_copy(rebuild *r, id name, sample s);

/* The next user to copy. Once it has been launched, NO_USER. */
uint32_t rebuild_cursor(const rebuild *r);

/* Call it for each change of a sample. */
ds_status rebuild_note(rebuild *r, uint32_t user, sample now);
void rebuild_launch(rebuild *r);

typedef enum { REBUILD_RUNNING, REBUILD_DONE, REBUILD_FAILED } rebuild_state;
rebuild_state rebuild_state_of(const rebuild *r);

/* It must be done. It takes the old listing, to be freed with it, and leaves the new one there. */
void rebuild_swap(rebuild *r, listing *served);

/* It never waits: a thread that is still building frees it at the end. */
void rebuild_free(rebuild *r);
