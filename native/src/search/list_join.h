/* A join by posting lists. A round lists one block's users, and takes the other's samples past the
 * lists, or the same block's. Two blocks need a second round if each user ranks their own matches.
 * A cursor is the number of a round, and of a sample in it. */
#ifndef DS_LIST_JOIN_H
#define DS_LIST_JOIN_H

#include "lists/list_search.h"
#include "search/join_input.h"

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
    struct asking_thread *threads;
} list_join;

/* It starts a zeroed join, and borrows the rest. Free the join after an error too. */
ds_status list_join_start(list_join *join, const matcher *m, thread_pool *pool,
                          const join_input *input);

/* As ds_join_next. */
ds_status list_join_next(list_join *join, size_t limit, uint64_t *cursor, bool *finished,
                         ds_buffer *out);
void list_join_free(list_join *join);

#endif
