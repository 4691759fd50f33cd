/* Usage: native-tests [FUZZ_ROUNDS [SEED]] */
#include "check.h"

uint64_t random_state = 1;
_Atomic long allocations_until_failure = -1;

uint64_t random_below(uint64_t bound) {
    random_state++;
    return ds_xxh64((const uint8_t *)&random_state, sizeof random_state, 0) % bound;
}

static bool allocation_fails(void) { return allocations_until_failure-- == 0; }

/* The linker sends the library's allocations here. */
void *__real_malloc(size_t), *__real_calloc(size_t, size_t), *__real_realloc(void *, size_t);
void *__real_aligned_alloc(size_t, size_t);
void *__wrap_malloc(size_t size) { return allocation_fails() ? NULL : __real_malloc(size); }
void *__wrap_calloc(size_t count, size_t size) {
    return allocation_fails() ? NULL : __real_calloc(count, size);
}
void *__wrap_realloc(void *old, size_t size) {
    return allocation_fails() ? NULL : __real_realloc(old, size);
}
void *__wrap_aligned_alloc(size_t alignment, size_t size) {
    return allocation_fails() ? NULL : __real_aligned_alloc(alignment, size);
}

ds_status apply_one(ds_table *table, int64_t user, int64_t item, ds_op op, int64_t time,
                    size_t *applied) {
    ds_events events = {1,    {.numbers = &user}, {.numbers = &item}, &(int8_t){(int8_t)op}, &time,
                        false};
    return ds_table_apply(table, &events, applied ? applied : &(size_t){0});
}

ds_buffer export_all(ds_table *table) {
    ds_buffer out = {0};
    OK(ds_table_export(table, DS_EXPORT_ALL, 0, SIZE_MAX, &(uint32_t){0}, &out));
    return out;
}

ds_buffer all_samples(ds_table *table) {
    ds_buffer out = {0};
    OK(ds_table_samples(table, SIZE_MAX, &(uint32_t){0}, &(uint32_t){0}, &out));
    return out;
}

bool same_bytes(ds_buffer a, ds_buffer b) {
    bool same = a.size == b.size && (a.size == 0 || memcmp(a.data, b.data, a.size) == 0);
    ds_buffer_free(&a);
    ds_buffer_free(&b);
    return same;
}

ds_status count_matches(ds_buffer left, const ds_buffer *right, const ds_plan *plan,
                        uint32_t threads, size_t *count) {
    ds_join *join = NULL;
    ds_buffer matches = {0}, names = {0};
    ds_status status =
        ds_join_new(left.data, left.size, right ? right->data : NULL, right ? right->size : 0,
                    !right || threads > 1, plan, threads, &join);
    uint64_t cursor = 0;
    for (bool finished = false; status == DS_OK && !finished;)
        status = ds_join_next(join, 5, &cursor, &finished, &matches);
    *count = matches.size / sizeof(ds_match);
    if (status == DS_OK && *count)
        status = ds_join_names(join, &((ds_match *)matches.data)->b, 1, &names);
    ds_buffer_free(&matches);
    ds_buffer_free(&names);
    ds_join_free(join);
    return status;
}

ds_status compare_with_empty(const ds_config *config, ds_buffer sketch) {
    ds_comparison *comparison = NULL;
    ds_buffer out = {0};
    ds_status status = ds_comparison_new(config, &comparison);
    if (!status) status = ds_comparison_add(comparison, sketch.data, sketch.size);
    if (!status) status = ds_comparison_add(comparison, NULL, 0);
    if (!status) status = ds_comparison_next(comparison, 0, SIZE_MAX, &out);
    CHECK(status || out.size == sizeof(ds_difference));
    ds_buffer_free(&out);
    ds_comparison_free(comparison);
    return status;
}

int main(int count, char **arguments) {
    void (*const tests[])(void) = {test_sketches, test_lists,       test_items,
                                   test_watch,    test_thread_pool, test_failed_allocations};
    const char *const paths[] = {"avx2", "avx512"};
    int passed = 0, skipped = 0;
    for (size_t i = 0; i < sizeof tests / sizeof *tests; i++, passed++) tests[i]();
    for (size_t i = 0; i < sizeof paths / sizeof *paths; i++) {
        if (ds_simd_choose(paths[i]) == DS_OK) {
            test_kernels();
            passed++;
        } else {
            printf("SKIPPED: %s cannot run here; make test-emulated runs it\n", paths[i]);
            skipped++;
        }
    }
    if (count > 2) random_state = strtoull(arguments[2], NULL, 10) << 32;
    fuzz_decoders(count > 1 ? atol(arguments[1]) : 30000);
    printf("native: %d passed, %d skipped\n", passed + 1, skipped);
    return 0;
}
