#define _POSIX_C_SOURCE 200809L
#include "postings/rebuild.h"

#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#define PEAK_BYTES_PER_KEY 20
#define BYTES_PER_NAME 64 /* as a rule */

struct rebuild {
    ds_buffer samples, starts; /* stored samples, and where each user's begins */
    listing made;
    uint32_t cursor;
    pid_t process; /* that launched it */
    _Atomic rebuild_state state;
    atomic_int owners;
};

void listing_free(listing *l) {
    lists_free(&l->lists);
    list_search_free(&l->search);
    changes_free(&l->changed);
}

ds_status list_compactly(posting_lists *lists, const user_source *source, name_function name_of,
                         uint32_t *users, uint32_t count) {
    const list_layout compact = {1, TABLE_KEYS_PER_BUCKET, TABLE_LEAST_LONG_LIST,
                                 TABLE_BITMAP_BYTES_PER_USER};
    thread_pool *pool;
    TRY(sort_by_name(users, count, name_of, source->owner));
    TRY(pool_new(1, &pool));
    const ds_status status = lists_build(lists, source, users, count, compact, pool);
    pool_free(pool);
    return status;
}

/* The copy gets its room at once, as growing could move all of it within one call. */
rebuild *rebuild_new(uint64_t keys, uint32_t users) {
    rebuild *r = ds_claim_memory(keys * PEAK_BYTES_PER_KEY) ? calloc(1, sizeof *r) : NULL;
    if (!r) return NULL;
    r->made.changed = changes_for(keys);
    r->owners = 1;
    (void)buffer_reserve(&r->samples, keys * KEY_BYTES + users * (size_t)BYTES_PER_NAME);
    (void)buffer_reserve(&r->starts, users * sizeof(size_t));
    return r;
}

ds_status rebuild_copy(rebuild *r, id name, sample s) {
    TRY(buffer_reserve(&r->samples, sample_most_bytes(name, s)));
    TRY(buffer_append(&r->starts, &r->samples.size, sizeof(size_t)));
    sample_write(&(writer){&r->samples, DS_OK}, name, s);
    r->cursor++;
    return DS_OK;
}

uint32_t rebuild_cursor(const rebuild *r) { return r->cursor; }

ds_status rebuild_note(rebuild *r, uint32_t user, sample now) {
    return user < r->cursor ? changes_note(&r->made.changed, user, now) : DS_OK;
}

static sample read_copy(const rebuild *r, uint32_t user, id *name) {
    const size_t start = ((const size_t *)r->starts.data)[user];
    reader in = reader_of(r->samples.data + start, r->samples.size - start);
    sample s;
    (void)sample_read(&in, name, &s);
    return s;
}

static sample copied_sample(const void *r, uint32_t user) { return read_copy(r, user, &(id){0}); }

static id copied_name(const void *r, uint32_t user) {
    id name;
    read_copy(r, user, &name);
    return name;
}

static ds_status build(rebuild *r) {
    const size_t copied = r->starts.size / sizeof(size_t);
    uint32_t *users = allocate(copied * sizeof *users), count = 0;
    if (!users) return DS_NO_MEMORY;
    for (uint32_t user = 0; user < copied; user++)
        if (copied_sample(r, user).count) users[count++] = user;
    const user_source source = {.owner = r, .sample_of = copied_sample};
    const ds_status status = list_compactly(&r->made.lists, &source, copied_name, users, count);
    free(users);
    return status;
}

static void free_the_copy(rebuild *r) {
    ds_buffer_free(&r->samples);
    ds_buffer_free(&r->starts);
}

static void *let_go(void *argument) {
    rebuild *r = argument;
    if (--r->owners) return NULL;
    free_the_copy(r);
    listing_free(&r->made);
    free(r);
    return NULL;
}

static void *build_and_let_go(void *argument) {
    rebuild *r = argument;
    const ds_status status = build(r);
    free_the_copy(r);
    r->state = status == DS_OK ? REBUILD_DONE : REBUILD_FAILED;
    return let_go(r);
}

static void run_aside(void *(*work)(void *), rebuild *r) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, work, r) == 0) pthread_detach(thread);
    else work(r);
}

void rebuild_launch(rebuild *r) {
    r->cursor = NO_USER;
    r->process = getpid();
    r->owners++;
    run_aside(build_and_let_go, r);
}

/* A forked child has no builder, whose share of the memory then stays. */
rebuild_state rebuild_state_of(const rebuild *r) {
    return r->cursor == NO_USER && r->process != getpid() ? REBUILD_FAILED : r->state;
}

void rebuild_swap(rebuild *r, listing *served) {
    assert(r->state == REBUILD_DONE);
    const listing old = *served;
    *served = r->made;
    r->made = old;
}

void rebuild_free(rebuild *r) {
    if (r) run_aside(let_go, r); /* giving back large lists takes milliseconds */
}
