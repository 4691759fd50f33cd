/* Spreads numbered pieces of work over threads. */
#ifndef DS_PARALLEL_H
#define DS_PARALLEL_H

#include <stdatomic.h>

#include "dynsim.h"

typedef ds_status (*piece_function)(void *context, size_t piece, uint32_t thread);

/* Runs pieces from 0 in order of starting, until `count`, an error, or `enough` (if not NULL) is
 * set. Every piece that started has finished on return; `done`, if not NULL, says how many. */
ds_status parallel_run(uint32_t threads, size_t count, piece_function function, void *context,
                       atomic_bool *enough, size_t *done);

#endif
