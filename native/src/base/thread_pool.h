/* Threads that share out numbered pieces of work. They last from one run to the next, because to
 * start or wake a thread can take as long as a short run. */
#pragma once

#include <stdatomic.h>

#include "dynsim.h"

typedef struct thread_pool thread_pool;

/* `thread` is less than the pool's size, and no two pieces run at once with the same one. */
typedef ds_status (*piece_function)(void *context, size_t piece, uint32_t thread);

/* The size counts the caller's thread. The others start when there is first work for them. */
ds_status pool_new(uint32_t size, thread_pool **out);
void pool_free(thread_pool *t);
uint32_t pool_size(const thread_pool *t);

/* Runs `count` pieces, or stops at an error. Each thread starts with a stretch of its own, so that
 * two rarely write to one page. */
ds_status pool_run(thread_pool *t, size_t count, piece_function function, void *context);

/* Starts pieces in order, until `count`, an error, or `enough` is set. Every piece that started has
 * finished on return, and `done` says how many. */
ds_status pool_run_until(thread_pool *t, size_t count, piece_function function, void *context,
                         atomic_bool *enough, size_t *done);
