#include "parallel.h"

#include <pthread.h>

#include "bytes.h"

typedef struct {
    piece_function function;
    void *context;
    size_t count;
    atomic_bool *enough;
    atomic_size_t next_piece;
    atomic_uint next_thread;
    atomic_int status;
} job;

static void *work(void *argument) {
    job *shared = argument;
    uint32_t thread = shared->next_thread++;
    while (shared->status == DS_OK && !(shared->enough && *shared->enough)) {
        size_t piece = shared->next_piece++;
        if (piece >= shared->count) break;
        ds_status status = shared->function(shared->context, piece, thread);
        if (status != DS_OK) shared->status = status;
    }
    return NULL;
}

ds_status parallel_run(uint32_t threads, size_t count, piece_function function, void *context,
                       atomic_bool *enough, size_t *done) {
    job shared = {function, context, count, enough, 0, 0, DS_OK};
    pthread_t helpers[DS_MAX_THREADS];
    uint32_t started = 0;
    /* A thread that cannot start leaves its share to the others. */
    while (started + 1 < MIN(threads, count) &&
           pthread_create(&helpers[started], NULL, work, &shared) == 0)
        started++;
    work(&shared);
    while (started) pthread_join(helpers[--started], NULL);
    if (done) *done = MIN(shared.next_piece, count);
    return (ds_status)shared.status;
}
