/* Each allocation fails in turn. The call must say so, leak nothing, and leave the table whole. */
#include "check.h"

static const ds_plan plan = {JACCARD,          .slope = 0.6, .max_difference = -1,
                             .band_hashes = 2, .bands = 40,  .verify = true};
static const ds_plan listed = {JACCARD,        .slope = 1,        .bands = 1,
                               .verify = true, .use_lists = true, .top_k = 3};

/* Sends the event until it is applied, with a later allocation failing each time. */
static long apply_despite_failures(ds_table *table, int64_t user, int64_t item, ds_op op,
                                   int64_t time) {
    for (long failures = 0;; failures++) {
        size_t applied = 0;
        allocations_until_failure = failures;
        ds_status status = apply_one(table, user, item, op, time, &applied);
        allocations_until_failure = -1;
        CHECK(status == DS_OK ? applied == 1 : status == DS_NO_MEMORY);
        if (applied) return failures;
    }
}

static ds_status read_everything(ds_table *table, const ds_config *config, ds_buffer states,
                                 ds_buffer samples) {
    ds_buffer out = {0}, found = {0};
    ds_table *copy = NULL;
    ds_join *join = NULL;
    size_t count;
    ds_status status = ds_table_new(config, &plan, &copy);
    if (!status) status = ds_table_import(copy, states.data, states.size, true);
    if (!status) status = ds_table_settle(copy, 0);
    if (!status) status = ds_table_neighbors(copy, samples.data, samples.size, true, &plan, &found);
    if (!status)
        status = ds_table_neighbors(copy, samples.data, samples.size, true, &listed, &found);
    if (!status)
        status = ds_table_neighbors_of_each(copy, samples.data, samples.size, &listed, 9,
                                            &(uint32_t){0}, &found);
    if (!status) status = count_matches(samples, &samples, &listed, 2, &count);
    if (!status) status = count_matches(samples, NULL, &plan, 2, &count);
    if (!status) status = count_matches(samples, &samples, &plan, 1, &count);
    if (!status) status = ds_table_sketch(table, (const uint8_t *)"1", 1, &out);
    if (!status) status = compare_with_empty(config, out);
    if (!status) status = ds_table_names(table, NULL, 0, &out);
    if (!status)
        status = ds_table_export(table, DS_EXPORT_CHANGED, 1, SIZE_MAX, &(uint32_t){0}, &out);
    if (!status) status = ds_table_samples(table, SIZE_MAX, &(uint32_t){0}, &(uint32_t){0}, &out);
    if (!status) status = ds_join_of_table(table, &plan, 2, &join);
    ds_join_free(join);
    ds_buffer_free(&out);
    ds_buffer_free(&found);
    ds_table_free(copy);
    return status;
}

static void check_reads(ds_table *table, const ds_config *config) {
    ds_buffer states = export_all(table), samples = all_samples(table);
    long failing = 0;
    for (bool reached = true; reached; failing++) {
        allocations_until_failure = failing;
        ds_status status = read_everything(table, config, states, samples);
        reached = allocations_until_failure < 0;
        allocations_until_failure = -1;
        CHECK(status == (reached ? DS_NO_MEMORY : DS_OK));
    }
    CHECK(failing > 50 && same_bytes(states, export_all(table)));
    ds_buffer_free(&samples);
}

static void check_updates(const ds_config *config) {
    ds_table *troubled, *calm;
    OK(ds_table_new(config, &plan, &troubled));
    OK(ds_table_new(config, NULL, &calm));
    long failures = 0;
    for (int64_t step = 0; step < 6000; step++) {
        int64_t user = step % 6, item = step / 6 % 500;
        ds_op op = step < 3000 ? DS_ADD : DS_REMOVE;
        if (op == DS_REMOVE && item < 10) continue;
        failures += apply_despite_failures(troubled, user, item, op, step);
        OK(apply_one(calm, user, item, op, step, NULL));
        if (step == 2999) {
            OK(ds_table_settle(troubled, step));
            check_reads(troubled, config);
        }
    }
    /* A row that had no memory to peel tries again at its user's next event. */
    for (int64_t step = 0; step < 60; step++) {
        OK(apply_one(troubled, step % 6, 1000 + step / 6, DS_ADD, 6000, NULL));
        OK(apply_one(calm, step % 6, 1000 + step / 6, DS_ADD, 6000, NULL));
    }
    OK(ds_table_settle(troubled, 6000));
    OK(ds_table_settle(calm, 6000));
    CHECK(failures > 50 && ds_table_counts(troubled).users == 6);
    for (uint8_t name = '0'; name < '6'; name++) {
        ds_buffer a = {0}, b = {0};
        OK(ds_table_sample(troubled, &name, 1, &a));
        OK(ds_table_sample(calm, &name, 1, &b));
        CHECK(same_bytes(a, b));
    }
    ds_table_free(troubled);
    ds_table_free(calm);
}

void test_failed_allocations(void) {
    check_updates(&(ds_config){.sample_size = 32, .level_capacity = 32});
    check_updates(&(ds_config){
        .sample_size = 32, .level_capacity = 32, .min_count = 1, .expire_after = 4000});
}
