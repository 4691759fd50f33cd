/* Posting lists against a scan, under the sanitizers, while the table changes. */
#include "check.h"
#include "join/mutual_search.h"
#include "neighbors/table_postings.h"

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

/* It is judged by one search for each user. The users' numbers must follow their names. */
static void check_mutual(ds_table *table, ds_plan plan, uint32_t top_k, uint32_t threads) {
    plan.top_k = top_k;
    table_drop_postings(table);
    OK(ds_table_prepare_lists(table));
    const user_source source = {.owner = table, .sample_of = postings_source(table).sample_of};
    uint32_t users[USERS];
    for (uint32_t user = 0; user < table->user_count; user++) users[user] = user;
    posting_lists lists = {0};
    matcher m;
    mutual_search mutual = {.matcher = &m, .source = &source, .lists = &lists};
    OK(matcher_init(&m, &plan));
    OK(pool_new(threads, &mutual.pool));
    OK(lists_build(&lists, &source, users, table->user_count, (list_layout){2, 2, 4, threads},
                   mutual.pool));
    OK(mutual_start(&mutual));
    while (!mutual_is_done(&mutual)) OK(mutual_advance(&mutual));
    list_search alone = {0};
    ds_buffer expected = {0}, found = {0};
    for (uint32_t user = 0; user < table->user_count; user++) {
        ranking_start(&alone.best, &source, top_k);
        OK(list_search_run(&alone, &table->postings->served.lists, &m, table_sample(table, user),
                           user, 0));
        OK(ranking_write(&alone.best, user, true, &expected));
        OK(mutual_write(&mutual, user, &found));
    }
    CHECK(found.size && same_bytes(expected, found));
    thread_pool *pool = mutual.pool;
    mutual_free(&mutual);
    pool_free(pool);
    list_search_free(&alone);
    lists_free(&lists);
    matcher_free(&m);
}

/* About every third user is in one of a few equal crowds. */
static void test_counting_each_pair_once(const ds_plan plans[2]) {
    ds_table *table;
    OK(ds_table_new(&(ds_config){.sample_size = 300, .level_capacity = UINT32_MAX}, NULL, &table));
    for (int64_t user = 1000; user < 2200; user++) {
        if (user % 3 || user % 15 == 0) add_items(table, user);
        for (int64_t item = 0; user % 3 == 0 && item <= user % 4; item++)
            OK(apply_one(table, user, item, DS_ADD, 0, NULL));
    }
    check_mutual(table, plans[0], 1, 1);
    check_mutual(table, plans[1], 32, 3);
    check_mutual(table, (ds_plan){JACCARD, .slope = 1, .bands = 1, .verify = true}, 5, 2);
    check_mutual(table, (ds_plan){{DS_OVERLAP, .root = 1}, .bands = 1, .verify = true}, 3, 16);
    ds_table_free(table);
}

/* Answers stay right while new lists are copied and built, and a table may end during either. */
static void test_building_aside(const ds_plan *plan, int rounds) {
    ds_table *table;
    OK(ds_table_new(&(ds_config){.sample_size = 300, .level_capacity = UINT32_MAX}, NULL, &table));
    ds_table_keep_steady(table);
    for (int64_t user = 0; user < USERS; user++) add_items(table, user);
    OK(ds_table_prepare_lists(table));
    table->postings->detour_work = UINT32_MAX;
    int round = 0;
    for (; round < rounds && ds_table_counts(table).list_builds == 1; round++) {
        add_items(table, (int64_t)random_below(USERS + 50));
        OK(apply_one(table, (int64_t)random_below(USERS), 0, DS_CLEAR, 0, NULL));
        OK(ds_table_prepare_lists(table));
        CHECK(table->postings->next || ds_table_counts(table).list_builds == 2);
        check_user(table, plan, (int)random_below(USERS));
    }
    CHECK(round > 1);
    for (int user = 0; round < rounds && user < USERS; user += 20) check_user(table, plan, user);
    ds_table_free(table);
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
    CHECK(changes_for(survey.keys).filtered_blocks); /* or changed users would get no filter */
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
    test_building_aside(&plans[1], 2);
    test_building_aside(&plans[1], 8);
    test_building_aside(&plans[1], INT32_MAX);
    test_counting_each_pair_once(plans);
}
