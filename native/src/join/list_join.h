/* A join by posting lists. A round lists some users, and takes the samples of its askers past the
 * lists. If a pair is kept for either user's sake, two blocks need a second round. A cursor is the
 * number of a round, and of an asker in it. */
#pragma once

#include "join/join_input.h"
#include "join/mutual_search.h"

typedef struct {
    const matcher *matcher;
    thread_pool *pool;
    const join_input *input;
    uint32_t *by_name; /* the input's index of each user, who is numbered in order of name */
    double progress;

    /* These are of the round that is open. */
    uint32_t rounds_opened; /* its number plus one, or 0 */
    user_source source;
    posting_lists lists;
    uint32_t *askers, asker_count;
    uint32_t looking_ahead; /* this many askers are the listed users, and look only at later ones */
    struct asking_thread *threads;
    mutual_search mutual; /* if it is in use, the askers only write out what it found */
} list_join;

/* It starts a zeroed join, and borrows the rest. Free the join after an error too. */
ds_status list_join_start(list_join *join, const matcher *m, thread_pool *pool,
                          const join_input *input);

/* As ds_join_next. */
ds_status list_join_next(list_join *join, size_t limit, uint64_t *cursor, bool *finished,
                         ds_buffer *out);
void list_join_free(list_join *join);
