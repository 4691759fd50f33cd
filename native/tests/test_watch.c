/* Live lists against fresh searches, under the sanitizers, and with allocations that fail. */
#include "base/msgpack.h"
#include "check.h"

enum { USERS = 400, TOP_K = 3, SHARDS = 2 };

typedef struct {
    int users[TOP_K];
    double scores[TOP_K];
} list;

static const ds_plan plan = {JACCARD,        .slope = 1,        .bands = 1,
                             .verify = true, .use_lists = true, .top_k = TOP_K};

static int read_name(reader *in) {
    const msgpack_value text = msgpack_read(in);
    char name[16] = {0};
    CHECK(text.kind == VALUE_TEXT && text.number < sizeof name);
    return atoi(memcpy(name, text.data, text.number));
}

static void read_lists(ds_buffer written, list *lists) {
    reader in = reader_of(written.data, written.size);
    read_bytes(&in, MSGPACK_HEADER_BYTES);
    while (in.left) {
        list *known = &lists[read_name(&in)], read;
        memset(&read, 0, sizeof read);
        for (uint32_t i = 0, count = msgpack_read_array(&in); i < count; i++) {
            read_bytes(&in, sizeof "-user");
            read.users[i] = read_name(&in);
            read_bytes(&in, sizeof "-similarity");
            const uint64_t bits = __builtin_bswap64(read_little_endian(&in, sizeof bits));
            memcpy(&read.scores[i], &bits, sizeof bits);
            read_bytes(&in, sizeof "-exact");
        }
        CHECK(!in.failed && memcmp(known, &read, sizeof read));
        memcpy(known, &read, sizeof read);
    }
}

/* Returns whether it has finished. */
static bool take_a_part(ds_watch *watch, list *lists, bool with_failures) {
    ds_buffer written = {0};
    bool finished = false;
    allocations_until_failure = with_failures ? (long)random_below(60) : -1;
    const ds_status status = ds_watch_next(watch, 300, &finished, &written);
    CHECK(status == DS_OK || (status == DS_NO_MEMORY && with_failures));
    allocations_until_failure = -1;
    if (status == DS_OK) read_lists(written, lists);
    ds_buffer_free(&written);
    return finished;
}

static void check_list(ds_table *table, int user, const list *known) {
    char name[16];
    ds_buffer sample = {0}, found = {0}, names = {0};
    OK(ds_table_sample(table, (const uint8_t *)name, (size_t)sprintf(name, "%d", user), &sample));
    if (sample.size) OK(ds_table_neighbors(table, sample.data, sample.size, true, &plan, &found));
    for (size_t i = 0; i < TOP_K; i++) {
        const ds_match *match = i < found.size / sizeof *match ? (ds_match *)found.data + i : NULL;
        CHECK(known->scores[i] == (match ? match->score : 0));
        if (!match) continue;
        names.size = 0;
        OK(ds_table_names(table, &match->b, 1, &names));
        reader in = reader_of(names.data, names.size);
        CHECK(msgpack_read_array(&in) == 1 && read_name(&in) == known->users[i]);
    }
    ds_buffer_free(&sample);
    ds_buffer_free(&found);
    ds_buffer_free(&names);
}

/* A few users need wide counters, or a level. */
static void change_a_user(ds_table *table) {
    const int64_t user = (int64_t)random_below(USERS);
    if (!random_below(4)) OK(apply_one(table, user, 0, DS_CLEAR, 0, NULL));
    for (uint64_t left = random_below(user % 20 ? 6 : 900); left; left--)
        OK(apply_one(table, user, (int64_t)random_below(1 + random_below(user % 20 ? 150 : 3000)),
                     DS_ADD, 0, NULL));
}

void test_watch(void) {
    static list lists[USERS];
    ds_table *table;
    ds_watch *watches[SHARDS];
    OK(ds_table_new(&(ds_config){.sample_size = 300, .level_capacity = UINT32_MAX}, NULL, &table));
    for (int i = 0; i < SHARDS; i++) {
        OK(ds_watch_new(table, &plan, SHARDS, &watches[i]));
        OK(ds_watch_keep(watches[i], (bool[SHARDS]){i == 0, i == 1}));
    }
    for (int round = 0; round < 150; round++) {
        for (int change = 0; change < (round % 50 ? 4 : 2 * USERS); change++) {
            change_a_user(table);
            if (change < 4) take_a_part(watches[change % SHARDS], lists, round % 5 == 0);
        }
        for (int i = 0; i < SHARDS; i++)
            while (!take_a_part(watches[i], lists, false)) continue;
        for (int user = 0; round % 3 == 0 && user < USERS; user++)
            check_list(table, user, &lists[user]);
    }
    CHECK(ds_watch_counts_of(watches[0]).walks > 200);
    ds_watch_free(watches[0]);
    OK(ds_table_settle(table, 0));
    ds_table_free(table);
    ds_watch_free(watches[1]);
}
