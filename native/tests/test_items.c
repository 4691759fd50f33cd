/* Kept items against a matrix of flags, with allocations that fail. */
#include "base/sorting.h"
#include "check.h"
#include "items/set_samples.h"

enum { USERS = 12, ITEMS = 200 };

static const ds_model models[] = {{DS_VOTES, 5, 1, 0.5, 0, 2, 0, 0, 0, 0},
                                  {DS_RIDGE, 600, 2, 0.5, 0.2, 0, 0.25, 0.25, 2, 50},
                                  {DS_ITEM_COSINE, 2000, 2, 0, 0, 0, 0, 0, 0, 0},
                                  {DS_POPULAR, 1, 1, 0, 0, 0, 0, 0, 0, 0}};
static ds_descriptions *described;

/* Each item from "10" to "99" has the tags "a" and its last digit, and a title. A tenth is hidden.
 */
static ds_status describe(int item) {
    const uint8_t tens = (uint8_t)('0' + item / 10), ones = (uint8_t)('0' + item % 10);
    const uint8_t row[] = {0x91,
                           0x94,
                           0xa2,
                           tens,
                           ones,
                           0x92,
                           0xa1,
                           'a',
                           0xa1,
                           ones,
                           0xa1,
                           'T',
                           ones == '0' ? 0xc3 : 0xc2};
    return ds_describe(described, row, sizeof row);
}

/* Rows that fail for want of memory, or are cut short, must leave the rest whole. */
static void describe_again_and_again(void) {
    OK(ds_descriptions_new(0, &described));
    for (int step = 0; step < 9000; step++) {
        allocations_until_failure = step < 8000 ? (long)random_below(30) : -1;
        const ds_status status = describe(10 + step % 90);
        allocations_until_failure = -1;
        CHECK(status == DS_OK || (status == DS_NO_MEMORY && step < 8000));
    }
    CHECK(ds_descriptions_count(described).bytes < 40000);
    ds_buffer all = {0};
    OK(ds_descriptions_read(described, NULL, &all));
    for (size_t size = 0; size < all.size; size += 7)
        CHECK(ds_describe(described, all.data, size) == DS_CORRUPT);
    const ds_description_counts counts = ds_descriptions_count(described);
    CHECK(counts.items == 90 && counts.titles == 90);
    ds_buffer_free(&all);
}

static void check_holders(const ds_table *table, bool held[USERS][ITEMS]) {
    for (uint64_t item = 0; item < ITEMS; item++) {
        uint64_t hash = id_hash(id_of_number((int64_t)item), 0), holders, expected = 0;
        for (int user = 0; user < USERS; user++) expected += held[user][item];
        ds_table_holders(table, &hash, 1, &holders);
        CHECK(holders == expected);
    }
}

/* For the user 1, under each model, with no tag, a common one and a rare one. */
static ds_status recommend(ds_table *table, ds_recommender *r, ds_buffer *out) {
    static const uint8_t users[] = {0x91, 0xa1, '1'};
    const uint64_t tags[] = {ds_xxh64((const uint8_t *)"a", 1, 0), id_hash(id_of_number(3), 0)};
    for (size_t i = 0; i < 12; i++) {
        const ds_question q = {
            models[i % 4], 4, {tags + 1, 1}, .tags = {tags, i / 4}, .explain = true};
        TRY(ds_table_recommend(table, described, r, &q, users, sizeof users, out));
    }
    return DS_OK;
}

static int compare_numbers(const void *a, const void *b) {
    return (*(const uint64_t *)a > *(const uint64_t *)b) -
           (*(const uint64_t *)a < *(const uint64_t *)b);
}

static void check_steps(ds_table *table, ds_recommender *r, ds_question q) {
    ds_buffer held = {0}, voters = {0}, rows = {0}, entries = {0}, hashes = {0}, scored = {0},
              asked = {0};
    uint64_t users[600], holders[ITEMS];
    OK(ds_table_held(table, (const uint8_t *)"1", 1, &(bool){0}, &held));
    const ds_numbers own = {(const uint64_t *)held.data, held.size / sizeof(uint64_t)};
    OK(ds_choose_asked(r, own, (ds_numbers){own.numbers, 1}, &asked));
    CHECK(asked.size == own.count * sizeof(ds_asked));
    OK(ds_table_voters(table, r, &q.model, (const uint8_t *)"1", 1, (const ds_asked *)asked.data,
                       own.count, &voters));
    const size_t count = voters.size / sizeof(ds_voter);
    for (size_t i = 0; i < count; i++) users[i] = ((const ds_voter *)voters.data)[i].user;
    qsort(users, count, sizeof *users, compare_numbers);
    OK(ds_table_holdings(table, r, (ds_numbers){users, count}, true, &rows, &entries, &hashes));
    CHECK(count > 3 && rows.size == count * sizeof(ds_holding));
    const ds_numbers items = {(const uint64_t *)hashes.data, hashes.size / sizeof(uint64_t)};
    ds_table_holders(table, items.numbers, items.count, holders);
    ds_gathered all = {(const ds_holding *)rows.data,
                       (const uint32_t *)entries.data,
                       count,
                       entries.size / sizeof(uint32_t),
                       items,
                       holders,
                       NULL,
                       NULL};
    q.model = models[0]; /* the hashes are not in order, and only votes can do without any */
    OK(ds_rank_gathered(r, &q, &all, (const ds_voter *)voters.data, count, NULL, 0, &scored));
    CHECK(scored.size >= q.top_k * sizeof(ds_scored));
    all.entry_count--;
    CHECK(ds_rank_gathered(r, &q, &all, (const ds_voter *)voters.data, count, NULL, 0, &scored) ==
          DS_CORRUPT);
    ds_buffer *used[] = {&held, &voters, &rows, &entries, &hashes, &scored, &asked};
    for (size_t i = 0; i < sizeof used / sizeof *used; i++) ds_buffer_free(used[i]);
}

/* A call that fails must leave no count behind, or the next answer would differ. */
static void check_copy(ds_table *table, const ds_config *config, bool held[USERS][ITEMS]) {
    ds_buffer states = export_all(table), expected = {0}, found = {0};
    ds_table *copy;
    ds_recommender *r;
    OK(ds_recommender_new(2, &r));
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
        status = recommend(copy, r, &found);
    }
    allocations_until_failure = -1;
    check_holders(copy, held);
    ds_recommender_free(r);
    OK(ds_recommender_new(1, &r));
    OK(recommend(copy, r, &expected));
    check_steps(copy, r, (ds_question){.model = models[1], .top_k = 4});
    ds_recommender_free(r);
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

/* Each read of a sample must give the members whose lot is under the bound, and no other. */
static void check_sample(const catalog *c, member_set set) {
    ds_buffer all = {0}, sampled = {0};
    OK(samples_read(c, set, 0, &all));
    OK(samples_read(c, set, set.count, &sampled));
    uint64_t sum = 0;
    for (const uint32_t *m = (uint32_t *)all.data; m < (uint32_t *)(all.data + all.size); m++) {
        const uint64_t hash =
            set.key & 1 ? catalog_item_at(c, *m)->hash : catalog_user_at(c, *m)->hash;
        if (lot_of(hash) >> 32 < ((uint64_t)set.limit << 32) / set.count) sum += hash_word(*m, 0);
    }
    for (size_t i = 0; i < sampled.size / sizeof(uint32_t); i++)
        sum -= hash_word(((uint32_t *)sampled.data)[i], 0);
    CHECK(all.size == set.count * sizeof(uint32_t) && !sum);
    ds_buffer_free(&all);
    ds_buffer_free(&sampled);
}

/* The item 0 and the user 0 grow large and shrink, twice. */
static void check_samples(void) {
    catalog c = {0};
    const uint64_t popular = id_hash(id_of_number(0), 0);
    size_t most_kept = 0;
    for (int step = 0; step < 120000; step++) {
        const uint32_t other = (uint32_t)random_below(9000), user = step % 2 ? other : 0;
        const id item = id_of_number(step % 2 ? 0 : other);
        allocations_until_failure = random_below(50) ? -1 : (long)random_below(3);
        if (random_below(10) < (step / 30000 % 2 ? 1 : 9))
            catalog_add(&c, user, hash_word(user, 1), item, id_hash(item, 0), &(bool){0});
        else catalog_remove(&c, user, id_hash(item, 0));
        allocations_until_failure = -1;
        if (step == 75000) catalog_clear(&c, 0);
        most_kept = MAX(most_kept, c.sample_places.count);
        if (step % 500 != 499) continue;
        check_sample(&c, holder_set(&c, catalog_find(&c, popular)));
        check_sample(&c, item_set(&c, 0));
    }
    for (uint32_t user = 0; user < 9000; user++) catalog_clear(&c, user);
    CHECK(most_kept == 2 && !c.sample_places.count);
    catalog_free(&c);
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
    check_samples();
    describe_again_and_again();
    churn(&(ds_config){.sample_size = 256, .level_capacity = 256, .keep_items = true});
    churn(&(ds_config){.sample_size = 8, .level_capacity = 8, .min_count = 1, .keep_items = true});
    ds_descriptions_free(described);
}
