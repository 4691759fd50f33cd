#define _POSIX_C_SOURCE 200809L
#include "base/thread_pool.h"

#include <pthread.h>
#include <sched.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/bytes.h"

typedef struct {
    _Alignas(64) atomic_size_t next;
    size_t end;
} stretch;

typedef struct {
    piece_function function;
    void *context;
    memory_guard guard; /* the caller's, which holds for the helpers too */
    atomic_bool *enough;
    atomic_int status;
    uint32_t stretch_count;
    stretch stretches[DS_MAX_THREADS];
} job;

struct thread_pool {
    uint32_t size, started;
    pid_t process;
    pthread_t helpers[DS_MAX_THREADS];
    atomic_uint numbered;

    /* The fields below change only under the lock. */
    pthread_mutex_t lock;
    pthread_cond_t changed;
    job *open; /* NULL once it is too late to join in */
    atomic_uint posts, working;
    bool ending;
};

static void work(job *j, uint32_t thread) {
    for (uint32_t turn = 0; turn < j->stretch_count; turn++) {
        stretch *s = &j->stretches[(thread + turn) % j->stretch_count];
        for (size_t piece; j->status == DS_OK && !*j->enough && (piece = s->next++) < s->end;) {
            ds_status status = j->function(j->context, piece, thread);
            if (status != DS_OK) j->status = status;
        }
    }
}

/* Returns with the lock held, when the counter is no longer `old`. */
static void await_change(thread_pool *t, const atomic_uint *counter, unsigned old) {
    for (int i = 0; i < YIELDS_BEFORE_SLEEP && *counter == old; i++) sched_yield();
    pthread_mutex_lock(&t->lock);
    while (*counter == old) pthread_cond_wait(&t->changed, &t->lock);
}

static void announce_and_unlock(thread_pool *t) {
    pthread_mutex_unlock(&t->lock);
    pthread_cond_broadcast(&t->changed);
}

static void *help(void *argument) {
    thread_pool *t = argument;
    const uint32_t thread = ++t->numbered;
    for (unsigned seen = 0;;) {
        await_change(t, &t->posts, seen);
        seen = t->posts;
        job *j = t->open;
        const bool ending = t->ending;
        t->working += j != NULL;
        pthread_mutex_unlock(&t->lock);
        if (ending) return NULL;
        if (!j) continue;
        ds_set_memory_guard(j->guard);
        work(j, thread);
        pthread_mutex_lock(&t->lock);
        t->working--;
        announce_and_unlock(t);
    }
}

static void post(thread_pool *t, job *j) {
    pthread_mutex_lock(&t->lock);
    t->open = j;
    t->ending = !j;
    t->posts++;
    announce_and_unlock(t);
}

/* A forked child has none of the helpers, and one of them may have held the lock. */
static bool is_inherited(const thread_pool *t) { return t->process != getpid(); }

static ds_status run(thread_pool *t, job *j, size_t count) {
    assert(j->stretch_count >= 1 && j->stretch_count <= t->size);
    for (uint32_t i = 0; i < j->stretch_count; i++) {
        j->stretches[i].next = count * i / j->stretch_count;
        j->stretches[i].end = count * (i + 1) / j->stretch_count;
    }
    if (is_inherited(t)) {
        work(j, 0);
        return (ds_status)j->status;
    }
    /* A thread that cannot start, or wakes late, leaves its share to the others. */
    while (t->started + 1 < MIN(t->size, count) &&
           pthread_create(&t->helpers[t->started], NULL, help, t) == 0)
        t->started++;
    j->guard = own_memory_guard();
    post(t, j);
    work(j, 0);
    pthread_mutex_lock(&t->lock);
    t->open = NULL;
    for (unsigned working; (working = t->working);) {
        pthread_mutex_unlock(&t->lock);
        await_change(t, &t->working, working);
    }
    pthread_mutex_unlock(&t->lock);
    return (ds_status)j->status;
}

ds_status pool_run(thread_pool *t, size_t count, piece_function function, void *context) {
    atomic_bool never = false;
    job j = {.function = function, .context = context, .enough = &never, .stretch_count = t->size};
    return run(t, &j, count);
}

ds_status pool_run_until(thread_pool *t, size_t count, piece_function function, void *context,
                         atomic_bool *enough, size_t *done) {
    job j = {.function = function, .context = context, .enough = enough, .stretch_count = 1};
    ds_status status = run(t, &j, count);
    *done = MIN(j.stretches[0].next, count);
    return status;
}

ds_status pool_new(uint32_t size, thread_pool **out) {
    if (size < 1 || size > DS_MAX_THREADS) return DS_BAD_ARGUMENT;
    thread_pool *t = calloc(1, sizeof *t);
    if (!t) return DS_NO_MEMORY;
    t->size = size;
    t->process = getpid();
    if (pthread_mutex_init(&t->lock, NULL) == 0) {
        if (pthread_cond_init(&t->changed, NULL) == 0) {
            *out = t;
            return DS_OK;
        }
        pthread_mutex_destroy(&t->lock);
    }
    free(t);
    return DS_NO_MEMORY;
}

void pool_free(thread_pool *t) {
    if (t && !is_inherited(t)) {
        post(t, NULL);
        while (t->started) pthread_join(t->helpers[--t->started], NULL);
        pthread_cond_destroy(&t->changed);
        pthread_mutex_destroy(&t->lock);
    }
    free(t);
}

uint32_t pool_size(const thread_pool *t) { return t->size; }
