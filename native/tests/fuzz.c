/* Feeds each decoder damaged copies of real input, and uses whatever it accepts. The sanitizers
 * are the judges of memory; the statuses are checked here. */
#include "base/bytes.h"
#include "check.h"

static const ds_config configs[] = {
    {.sample_size = 8, .level_capacity = 8},
    {.sample_size = 8, .level_capacity = 8, .min_count = 2, .expire_after = 500},
    {.sample_size = 8, .level_capacity = 8, .keep_items = true},
};
enum { PLANS = 5 };
static const ds_plan plans[PLANS] = {
    {JACCARD, .slope = 0.6, .max_difference = -1, .band_hashes = 2, .bands = 5, .verify = true},
    {JACCARD, .offset = 30, .max_difference = 30, .band_hashes = 1, .bands = 3, .verify = true},
    {JACCARD, .slope = 0.6, .bands = 1, .verify = true, .use_lists = true},
    {JACCARD, .slope = 1, .bands = 1, .verify = true, .use_lists = true, .top_k = 2},
    {{DS_COSINE, .root = 0.5}, .bands = 1, .verify = true, .use_lists = true, .directed = true},
};

/* Eight ids: each width of integer, and short and long text. */
static const uint8_t id_column[] = "\x98\x07\xff\xcd\x01\x02\xd3\x80\0\0\0\0\0\0\0\xa3"
                                   "ada\xd9\x02"
                                   "42\xda\0\x09"
                                   "-00000000\xce\0\0\1\0";

static void fill(ds_table *table, int events) {
    for (int i = 0; i < events; i++)
        OK(apply_one(table, (int64_t)random_below(5) * (i % 2), (int64_t)random_below(60),
                     i % 5 ? DS_ADD : DS_REMOVE, i, NULL));
    OK(ds_table_settle(table, events));
}

static ds_status use_table(ds_table *table, ds_status status) {
    fill(table, 10);
    ds_buffer samples = all_samples(table), states = export_all(table);
    OK(count_matches(samples, NULL, &plans[random_below(PLANS)], 1, &(size_t){0}));
    ds_recommender *recommender;
    const ds_question question = {.model = {.kind = DS_RIDGE, .voters = 2, .penalty = 1},
                                  .top_k = 3};
    OK(ds_recommender_new(1, &recommender));
    ds_descriptions *described;
    OK(ds_descriptions_new(0, &described));
    OK(ds_table_recommend(table, described, recommender, &question,
                          (const uint8_t *)"\x92\xa1"
                                           "0\xa1"
                                           "1",
                          5, &states));
    ds_recommender_free(recommender);
    ds_descriptions_free(described);
    ds_buffer_free(&samples);
    ds_buffer_free(&states);
    return status;
}

static ds_events events_of(ds_buffer ids) {
    static const int8_t ops[8] = {1, 1, -1, 1, 2, 1, 1, 1};
    static const int64_t times[8] = {0, 1, 2, 3, 4, 5, 6, DS_MAX_TIME};
    /* The items are the same bytes, cut up as Arrow's strings. A short input ends among them. */
    static const int64_t offsets[9] = {0, 1, 3, 4, 7, 7, 9, 12, 16};
    ds_ids users = {NULL, ids.data, ids.size, NULL}, items = users;
    if (ids.size % 2) items.offsets = offsets;
    return (ds_events){8, users, items, ops, times, ids.size % 3 == 0};
}

enum { STATES, PACKED, COLUMNS, OF_USER, SAMPLES, SKETCH, FLAT_JSON, DECODERS };

static const char two_events[] =
    "{\"u\": -17, \"i\":\"blur\"}\0 {\"i\":0,\"u\":\"ada\",\"t\":12}\n";

static ds_status read_flat_json(ds_table *table, ds_buffer input) {
    const ds_vocabulary words = {{(const uint8_t *)"u", 1}, {(const uint8_t *)"i", 1},
                                 {(const uint8_t *)"o", 1}, &(ds_word){0},
                                 &(int8_t){DS_ADD},         1};
    ds_buffer users = {0}, items = {0};
    int8_t ops[2];
    const ds_status status =
        ds_events_of_flat_json(input.data, input.size, 2, &words, &users, &items, ops);
    const ds_events events = {2,
                              {.packed = users.data, .packed_size = users.size},
                              {.packed = items.data, .packed_size = items.size},
                              ops,
                              NULL,
                              false};
    if (!status) OK(ds_table_apply(table, &events, &(size_t){0}));
    ds_buffer_free(&users);
    ds_buffer_free(&items);
    return status;
}

static ds_status decode(int decoder, const ds_config *config, ds_table *table, ds_buffer input) {
    ds_buffer out = {0};
    ds_events events = events_of(input);
    ds_status status;
    switch (decoder) {
    case STATES:
        return use_table(table, ds_table_import(table, input.data, input.size, true));
    case PACKED:
        return use_table(table,
                         ds_table_apply_packed(table, input.data, input.size, 0, &(size_t){0}));
    case COLUMNS:
        return use_table(table, ds_table_apply(table, &events, &(size_t){0}));
    case OF_USER:
        return use_table(table, ds_table_apply_to_user(table, input.data, input.size, DS_ADD));
    case SAMPLES:
        fill(table, 40);
        TRY(ds_sample_items(input.data, input.size, &(uint64_t){0}));
        status = ds_table_neighbors(table, input.data, input.size, true,
                                    &plans[random_below(PLANS)], &out);
        if (!status)
            status =
                ds_table_neighbors_of_each(table, input.data, input.size,
                                           &plans[random_below(PLANS)], 99, &(uint32_t){0}, &out);
        ds_buffer_free(&out);
        return status ? status
                      : count_matches(input, random_below(2) ? &input : NULL,
                                      &plans[random_below(PLANS)], 1, &(size_t){0});
    case FLAT_JSON:
        return read_flat_json(table, input);
    default:
        return compare_with_empty(config, input);
    }
}

/* A copy of the exact size, so that one byte too far is caught. */
static ds_buffer damaged(ds_buffer seed) {
    static const uint8_t edges[] = {0, 1, 0x27, 0x28, 0x7f, 0x80, 0xc0, 0xc6, 0xdb, 0xdd, 0xff};
    size_t size = random_below(4) ? seed.size : random_below(seed.size + 1);
    ds_buffer copy = {memcpy(malloc(size + !size), seed.data, size), size, size};
    for (uint64_t changes = 1 + random_below(3); size && changes; changes--) {
        size_t at = random_below(random_below(2) || size < 32 ? size : 32),
               run = 1 + random_below(size - at < 10 ? size - at : 10);
        switch (random_below(4)) {
        case 0:
            copy.data[at] ^= (uint8_t)(1 << random_below(8));
            break;
        case 1:
            copy.data[at] = (uint8_t)random_below(256);
            break;
        case 2:
            memset(copy.data + at, edges[random_below(sizeof edges)], run);
            break;
        default:
            memcpy(copy.data + at, seed.data + random_below(seed.size - run + 1), run);
        }
    }
    return copy;
}

static void fuzz_with(const ds_config *config, long rounds) {
    ds_table *table;
    OK(ds_table_new(config, NULL, &table));
    fill(table, 400);
    ds_buffer seeds[DECODERS] = {[STATES] = export_all(table), [SAMPLES] = all_samples(table)};
    seeds[COLUMNS].size = sizeof id_column - 1;
    seeds[COLUMNS].data = memcpy(malloc(sizeof id_column), id_column, sizeof id_column);
    OK(buffer_append(&seeds[OF_USER], "\x92\x07", 2));
    OK(buffer_append(&seeds[OF_USER], id_column, sizeof id_column - 1));
    OK(buffer_append(&seeds[FLAT_JSON], two_events, sizeof two_events - 1));
    ds_events events = events_of(seeds[COLUMNS]);
    OK(ds_events_pack(&events, 0, config->keep_items, 1, &seeds[PACKED]));
    OK(ds_table_sketch(table, (const uint8_t *)"0", 1, &seeds[SKETCH]));
    ds_table_free(table);

    for (int decoder = 0; decoder < DECODERS; decoder++) {
        long accepted = 0, tries = rounds / DECODERS;
        for (long round = 0; round < tries; round++) {
            ds_buffer input = damaged(seeds[decoder]);
            OK(ds_table_new(config, round % 4 ? NULL : &plans[0], &table));
            ds_status status = decode(decoder, config, table, input);
            CHECK(status != DS_NO_MEMORY);
            accepted += status == DS_OK;
            ds_table_free(table);
            ds_buffer_free(&input);
        }
        CHECK(accepted > 0 && accepted < tries);
        ds_buffer_free(&seeds[decoder]);
    }
}

void fuzz_decoders(long rounds) {
    for (int i = 0; i < 3; i++) fuzz_with(&configs[i], rounds / 3);
}
