/* The join of blocks of samples, by bands or by posting lists. */
#include <stdlib.h>

#include "base/msgpack.h"
#include "join/band_join.h"
#include "join/list_join.h"

struct ds_join {
    matcher matcher;
    thread_pool *pool;
    join_input users;
    band_join by_bands;
    list_join by_lists;
};

static ds_status join_new(const ds_plan *plan, uint32_t threads, ds_join **join) {
    if (!(*join = calloc(1, sizeof **join))) return DS_NO_MEMORY;
    TRY(pool_new(threads, &(*join)->pool));
    return matcher_init(&(*join)->matcher, plan);
}

static ds_status hand_over(ds_join *join, ds_status status, ds_join **out) {
    if (status == DS_OK) {
        join->by_bands =
            (band_join){.matcher = &join->matcher, .pool = join->pool, .users = &join->users};
        if (join->matcher.plan.use_lists)
            status = list_join_start(&join->by_lists, &join->matcher, join->pool, &join->users);
    }
    if (status == DS_OK) *out = join;
    else ds_join_free(join);
    return status;
}

ds_status ds_join_new(const uint8_t *left, size_t left_size, const uint8_t *right,
                      size_t right_size, bool within_left, const ds_plan *plan, uint32_t threads,
                      ds_join **out) {
    ds_join *join;
    ds_status status = join_new(plan, threads, &join);
    if (status == DS_OK)
        status = input_read(&join->users, reader_of(left, left_size), reader_of(right, right_size),
                            within_left);
    return hand_over(join, status, out);
}

ds_status ds_join_of_table(ds_table *table, const ds_plan *plan, uint32_t threads, ds_join **out) {
    ds_join *join;
    ds_status status = join_new(plan, threads, &join);
    if (status == DS_OK) status = input_copy(&join->users, table, join->pool);
    return hand_over(join, status, out);
}

void ds_join_free(ds_join *join) {
    if (!join) return;
    band_search_free(&join->by_bands.search);
    list_join_free(&join->by_lists);
    pool_free(join->pool);
    matcher_free(&join->matcher);
    input_free(&join->users);
    free(join);
}

uint64_t ds_join_largest_profile(const ds_join *join) {
    uint64_t largest = 0;
    for (uint32_t index = 0; index < input_size(&join->users); index++) {
        sample s = input_sample(&join->users, index);
        double surely =
            s.level ? ldexp(fmax(s.count - 6 * sqrt(s.count), 0), (int)s.level) : s.count;
        largest = MAX(largest, (uint64_t)surely);
    }
    return largest;
}

ds_status ds_join_next(ds_join *join, size_t limit, uint64_t *cursor, bool *finished,
                       ds_buffer *out) {
    return join->matcher.plan.use_lists
               ? list_join_next(&join->by_lists, limit, cursor, finished, out)
               : band_join_next(&join->by_bands, limit, cursor, finished, out);
}

double ds_join_progress(const ds_join *join) {
    return join->matcher.plan.use_lists ? join->by_lists.progress
                                        : band_join_progress(&join->by_bands);
}

ds_status ds_join_names(const ds_join *join, const uint32_t *indexes, size_t count,
                        ds_buffer *buffer) {
    writer out = {buffer, DS_OK};
    if (!indexes) count = input_size(&join->users);
    msgpack_close(&out, msgpack_open(&out, MSGPACK_ARRAY32), count);
    for (size_t i = 0; i < count; i++) {
        const uint32_t number = indexes ? indexes[i] : (uint32_t)i;
        if (number >= input_size(&join->users)) return DS_BAD_ARGUMENT;
        const uint32_t *by_name = join->by_lists.by_name;
        id_write_msgpack(&out, input_name(&join->users, by_name ? by_name[number] : number));
    }
    return out.status;
}
