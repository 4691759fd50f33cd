/* A pool runs each piece once, also in a forked child, which has none of its threads. */
#define _POSIX_C_SOURCE 200809L
#include <sys/wait.h>
#include <unistd.h>

#include "base/thread_pool.h"
#include "check.h"

#define PIECES 1000

static ds_status count_visit(void *visits, size_t piece, uint32_t thread) {
    (void)thread;
    ((int *)visits)[piece]++;
    return DS_OK;
}

static void run_each_once(thread_pool *t) {
    int visits[PIECES] = {0};
    OK(pool_run(t, PIECES, count_visit, visits));
    for (int piece = 0; piece < PIECES; piece++) CHECK(visits[piece] == 1);
}

void test_thread_pool(void) {
    thread_pool *t;
    OK(pool_new(4, &t));
    for (int round = 0; round < 100; round++) run_each_once(t);
    const pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        alarm(60);
        run_each_once(t);
        pool_free(t);
        _exit(0);
    }
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    pool_free(t);
}
