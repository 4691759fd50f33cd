/* What the C tests share: a check, a seeded generator, and allocations that fail on demand. */
#ifndef DS_TEST_CHECK_H
#define DS_TEST_CHECK_H

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dynsim.h"

#define CHECK(condition)                                                                           \
    do {                                                                                           \
        if (!(condition)) {                                                                        \
            fprintf(stderr, "%s:%d: failed: %s\n", __FILE__, __LINE__, #condition);                \
            abort();                                                                               \
        }                                                                                          \
    } while (0)

#define JACCARD {.x = 1, .z_prime = 1, .root = 1}

#define OK(call) CHECK((call) == DS_OK)

extern uint64_t random_state;
uint64_t random_below(uint64_t bound);

/* The allocation after this many more fails, once. Negative: none does. */
extern _Atomic long allocations_until_failure;

ds_status apply_one(ds_table *table, int64_t user, int64_t item, ds_op op, int64_t time,
                    size_t *applied);
ds_buffer export_all(ds_table *table);
ds_buffer all_samples(ds_table *table);
bool same_bytes(ds_buffer a, ds_buffer b); /* frees both */

/* Joins to the end, and counts the matches. */
ds_status count_matches(ds_buffer left, const ds_buffer *right, const ds_plan *plan,
                        uint32_t threads, size_t *count);

ds_status compare_with_empty(const ds_config *config, ds_buffer sketch);

void test_sketches(void);
void test_lists(void);
void test_items(void);
void test_watch(void);
void test_kernels(void);
void test_thread_pool(void);
void test_failed_allocations(void);
void fuzz_decoders(long rounds);

#endif
