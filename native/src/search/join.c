/* The join of blocks of samples. A pair is compared at the higher of its two levels, so each level
 * has a band search, in which its residents probe, and users from lower levels visit. Two blocks
 * need a search for each one's residents. A cursor is the number of a search, and a prober. */
#include <limits.h>
#include <math.h>
#include <stdlib.h>

#include "base/msgpack.h"
#include "search/band_search.h"
#include "search/join_input.h"

#define SEARCHES (2 * (MAX_LEVEL + 1))

typedef struct {
    uint32_t first, end;
} user_range;

struct ds_join {
    matcher matcher;
    thread_pool *pool;
    join_input users;
    user_range sides[2];
    bool two_blocks;
    uint64_t levels_present;
    band_search search;
    uint64_t built_for; /* the cursor that `search` is ready to go on from */
};

static ds_status join_new(const ds_plan *plan, uint32_t threads, ds_join **join) {
    if (!(*join = calloc(1, sizeof **join))) return DS_NO_MEMORY;
    TRY(pool_new(threads, &(*join)->pool));
    return matcher_init(&(*join)->matcher, plan);
}

/* The users that the input has gained become this side. */
static void close_side(ds_join *join, unsigned side) {
    user_range range = {side ? join->sides[0].end : 0, input_size(&join->users)};
    uint64_t levels = 0;
    for (uint32_t index = range.first; index < range.end; index++)
        levels |= 1ull << input_sample(&join->users, index).level;
    join->sides[side] = range;
    join->two_blocks = side;
    join->levels_present |= levels;
}

static ds_status read_side(ds_join *join, unsigned side, reader block) {
    TRY(input_read(&join->users, block));
    close_side(join, side);
    return DS_OK;
}

static ds_status hand_over(ds_join *join, ds_status status, ds_join **out) {
    if (status == DS_OK) *out = join;
    else ds_join_free(join);
    return status;
}

ds_status ds_join_new(const uint8_t *left, size_t left_size, const uint8_t *right,
                      size_t right_size, const ds_plan *plan, uint32_t threads, ds_join **out) {
    ds_join *join;
    ds_status status = join_new(plan, threads, &join);
    if (status == DS_OK) status = read_side(join, 0, reader_of(left, left_size));
    if (status == DS_OK && right) status = read_side(join, 1, reader_of(right, right_size));
    return hand_over(join, status, out);
}

ds_status ds_join_of_table(ds_table *table, const ds_plan *plan, uint32_t threads, ds_join **out) {
    ds_join *join;
    ds_status status = join_new(plan, threads, &join);
    if (status == DS_OK) status = input_copy(&join->users, table, join->pool);
    if (status == DS_OK) close_side(join, 0);
    return hand_over(join, status, out);
}

void ds_join_free(ds_join *join) {
    if (!join) return;
    band_search_free(&join->search);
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

/* Returns the size of the smallest. */
static uint32_t add_residents(ds_join *join, user_range range) {
    band_search *p = &join->search;
    uint32_t smallest = UINT32_MAX;
    for (uint32_t index = range.first; index < range.end; index++) {
        sample s = input_sample(&join->users, index);
        if (s.level != p->level || !matcher_admits(&join->matcher, s)) continue;
        p->members[p->shape.members++] = (member){s.keys, s.count, index};
        smallest = MIN(smallest, s.count);
    }
    return smallest;
}

static void add_visitors(ds_join *join, user_range range, uint32_t smallest_resident) {
    band_search *p = &join->search;
    for (uint32_t index = range.first; p->level && index < range.end; index++) {
        sample s = input_sample(&join->users, index);
        if (s.level >= p->level || !matcher_admits(&join->matcher, s)) continue;
        s = sample_at_level(s, p->level);
        if (s.count >= smallest_resident ||
            matcher_sizes_fit(&join->matcher, s.count, smallest_resident, s.level))
            p->members[p->shape.members++] = (member){s.keys, s.count, index};
    }
}

/* A search that can find nothing is left with no probers. */
static ds_status open_search(ds_join *join, uint32_t number) {
    const unsigned level = number / 2, side = number % 2;
    band_search *p = &join->search;
    band_search_free(p);
    if (!(join->levels_present >> level & 1) || (side && !join->two_blocks)) return DS_OK;
    *p = (band_search){.matcher = &join->matcher,
                       .pool = join->pool,
                       .level = level,
                       .shape.mutual = !join->two_blocks,
                       .members = malloc(input_size(&join->users) * sizeof(member))};
    if (!p->members) return DS_NO_MEMORY;
    uint32_t smallest = add_residents(join, join->sides[side]), probers = p->shape.members;
    if (probers == 0) return DS_OK;
    if (join->two_blocks && side == 0) add_residents(join, join->sides[1]);
    add_visitors(join, join->sides[join->two_blocks && side == 0], smallest);
    if (p->shape.members == (join->two_blocks ? probers : 1)) return DS_OK;
    p->shape.probers = probers;
    return band_search_build(p);
}

static long long work_of_opening(const ds_join *join) {
    long long work = 0;
    for (uint32_t i = 0; i < join->search.shape.members; i++)
        work += join->search.members[i].count + join->matcher.plan.bands;
    return work;
}

ds_status ds_join_next(ds_join *join, size_t limit, uint64_t *cursor, bool *finished,
                       ds_buffer *out) {
    uint32_t number = (uint32_t)(*cursor >> 32), prober = (uint32_t)*cursor;
    budget left = {(long long)MIN(limit, LLONG_MAX), JOIN_WORK_PER_CALL * pool_size(join->pool)};
    bool open = prober && join->built_for == *cursor;
    join->built_for = 0;
    while (number < SEARCHES) {
        if (!open) {
            TRY(open_search(join, number));
            left.work -= work_of_opening(join);
        }
        if (prober < join->search.shape.probers)
            TRY(band_search_probe(&join->search, &left, &prober, out));
        if (prober >= join->search.shape.probers) {
            number++;
            prober = 0;
            open = false;
        }
        if (budget_is_spent(&left)) break;
    }
    join->built_for = *cursor = (uint64_t)number << 32 | prober;
    *finished = number >= SEARCHES;
    return DS_OK;
}

ds_status ds_join_names(const ds_join *join, const uint32_t *indexes, size_t count,
                        ds_buffer *buffer) {
    writer out = {buffer, DS_OK};
    msgpack_close(&out, msgpack_open(&out, MSGPACK_ARRAY32), count);
    for (size_t i = 0; i < count; i++) {
        if (indexes[i] >= input_size(&join->users)) return DS_BAD_ARGUMENT;
        id_write_msgpack(&out, input_name(&join->users, indexes[i]));
    }
    return out.status;
}
