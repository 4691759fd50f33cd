/* Posting lists against a scan, under the sanitizers, while the table changes. */
#include "check.h"
#include "postings/changes.h"

enum { USERS = 3000 };

/* Most users are small, and a few need wide counters or a level. Low items are the popular ones. */
static void add_items(ds_table *table, int64_t user) {
    for (uint64_t left = 1 + random_below(user % 15 ? 25 : 1500); left; left--)
        OK(apply_one(table, user, (int64_t)random_below(1 + random_below(1 + random_below(4000))),
                     DS_ADD, 0, NULL));
}

static int by_partner(const void *a, const void *b) {
    return (int)((const ds_match *)a)->b - (int)((const ds_match *)b)->b;
}

static ds_buffer neighbors(ds_table *table, ds_buffer sample, ds_plan plan, bool use_lists) {
    ds_buffer found = {0};
    plan.use_lists = use_lists;
    OK(ds_table_neighbors(table, sample.data, sample.size, true, &plan, &found));
    if (found.size) qsort(found.data, found.size / sizeof(ds_match), sizeof(ds_match), by_partner);
    return found;
}

static size_t check_user(ds_table *table, const ds_plan *plan, int user) {
    char name[16];
    ds_buffer sample = {0};
    OK(ds_table_sample(table, (const uint8_t *)name, (size_t)sprintf(name, "%d", user), &sample));
    if (!sample.size) return 0;
    const ds_buffer listed = neighbors(table, sample, *plan, true);
    CHECK(same_bytes(listed, neighbors(table, sample, *plan, false)));
    ds_buffer_free(&sample);
    return listed.size / sizeof(ds_match);
}

static void check_join(ds_table *table, ds_plan plan) {
    ds_buffer samples = all_samples(table);
    size_t scanned, listed, directed;
    OK(count_matches(samples, NULL, &plan, 1, &scanned));
    plan.use_lists = true;
    OK(count_matches(samples, NULL, &plan, 3, &listed));
    plan.directed = true;
    OK(count_matches(samples, NULL, &plan, 2, &directed));
    CHECK(scanned > 0 && listed == scanned && directed == 2 * scanned);
    ds_buffer_free(&samples);
}

void test_lists(void) {
    const ds_plan plans[] = {
        {JACCARD, .slope = 0.8, .bands = 1, .verify = true},
        {{DS_COSINE, .root = 1}, .slope = 0.2, .bands = 1, .verify = true},
    };
    ds_table *table;
    OK(ds_table_new(&(ds_config){.sample_size = 300, .level_capacity = UINT32_MAX}, NULL, &table));
    for (int64_t user = 0; user < USERS; user++) add_items(table, user);
    ds_survey survey;
    OK(ds_table_survey(table, &survey));
    CHECK(survey.keys > FILTER_BLOCK_BYTES); /* or changed users would get no filter */
    size_t found = 0;
    for (int round = 0; round < 700; round++) {
        for (int change = 0; change < 3; change++) {
            const int64_t changed = (int64_t)random_below(round % 2 ? USERS + 50 : 100);
            if (random_below(3)) add_items(table, changed);
            else OK(apply_one(table, changed, 0, DS_CLEAR, 0, NULL));
        }
        found += check_user(table, &plans[round % 2], (int)random_below(USERS));
    }
    CHECK(found > 1000 && ds_table_counts(table).list_builds > 1);
    for (int64_t user = 500; user < USERS; user++) OK(apply_one(table, user, 0, DS_CLEAR, 0, NULL));
    for (int i = 0; i < 2; i++) check_join(table, plans[i]);
    ds_table_free(table);
}
