/* Kept items against a matrix of flags, with allocations that fail. */
#include "base/sorting.h"
#include "check.h"

enum { USERS = 12, ITEMS = 200 };

static const ds_model model = {0.5, 2, 5};

static void check_holders(const ds_table *table, bool held[USERS][ITEMS]) {
    for (uint64_t item = 0; item < ITEMS; item++) {
        uint64_t hash = id_hash(id_of_number((int64_t)item), 0), holders, expected = 0;
        for (int user = 0; user < USERS; user++) expected += held[user][item];
        ds_table_holders(table, &hash, 1, &holders);
        CHECK(holders == expected);
    }
}

static ds_status recommend(ds_table *table, ds_buffer *out) {
    return ds_table_recommend_each(table, &model, 4, 1, &(uint32_t){0}, out);
}

/* A call that fails must leave no count behind, or the next answer would differ. */
static void check_copy(ds_table *table, const ds_config *config, bool held[USERS][ITEMS]) {
    ds_buffer states = export_all(table), expected = {0}, found = {0};
    ds_table *copy;
    OK(ds_table_new(config, NULL, &copy));
    ds_status status = DS_NO_MEMORY;
    for (long failing = 0; status; failing += 1 + failing / 8) {
        allocations_until_failure = failing;
        status = ds_table_import(copy, states.data, states.size, false);
    }
    status = DS_NO_MEMORY;
    for (long failing = 0; status; failing++) {
        allocations_until_failure = failing;
        found.size = 0;
        status = recommend(copy, &found);
    }
    allocations_until_failure = -1;
    check_holders(copy, held);
    OK(recommend(copy, &expected));
    CHECK(found.size > 50 && same_bytes(found, expected));
    ds_buffer_free(&states);
    ds_table_free(copy);
}

static void churn(const ds_config *config) {
    bool held[USERS][ITEMS] = {0};
    ds_table *table;
    OK(ds_table_new(config, NULL, &table));
    for (int step = 1; step <= 20000; step++) {
        const uint64_t user = random_below(USERS), item = random_below(1 + random_below(ITEMS));
        const bool adds = random_below(10) < (step / 4000 % 2 ? 1 : 8);
        const ds_op op = !random_below(900) ? DS_CLEAR : adds ? DS_ADD : DS_REMOVE;
        size_t applied = 0;
        allocations_until_failure = (long)random_below(12);
        apply_one(table, (int64_t)user, (int64_t)item, op, 0, &applied);
        allocations_until_failure = -1;
        if (applied && op == DS_CLEAR) memset(held[user], 0, sizeof *held);
        else if (applied) held[user][item] = op == DS_ADD;
        if (step % 100 == 0) check_holders(table, held);
        if (step % 8000 == 3000) check_copy(table, config, held);
    }
    ds_table_free(table);
}

static void check_kth_largest(void) {
    for (int round = 0; round < 2000; round++) {
        uint64_t values[300], scratch[600];
        const size_t count = 1 + random_below(300), k = 1 + random_below(1 + random_below(count));
        for (size_t i = 0; i < count; i++) values[i] = random_below(round % 2 ? 5 : UINT64_MAX);
        const uint64_t found = kth_largest(values, count, k, scratch);
        size_t above = 0, equal = 0;
        for (size_t i = 0; i < count; i++) above += values[i] > found, equal += values[i] == found;
        CHECK(above < k && k <= above + equal);
    }
}

void test_items(void) {
    check_kth_largest();
    churn(&(ds_config){.sample_size = 256, .level_capacity = 256, .keep_items = true});
    churn(&(ds_config){.sample_size = 8, .level_capacity = 8, .min_count = 1, .keep_items = true});
}
