/* The join of blocks of samples. A pair is compared at the higher of its two levels, so each level
 * has a pass, in which its residents probe, and users from lower levels visit. Two blocks need a
 * pass for each one's residents. A cursor is a pass number and a prober. */
#include <math.h>
#include <stdlib.h>

#include "msgpack.h"
#include "pass.h"

#define PASSES (2 * (MAX_LEVEL + 1))
#define MAX_USERS (1u << 30)

typedef struct {
    const uint8_t *record, *keys;
    uint32_t count;
} joined_user;

typedef struct {
    uint32_t first, end;
} user_range;

struct ds_join {
    matcher matcher;
    uint32_t threads;
    ds_buffer users, levels;
    user_range sides[2];
    bool two_blocks;
    uint64_t levels_present;
    pass pass;
    uint64_t built_for; /* the cursor that `pass` is ready to go on from */
};

static sample sample_of_user(const ds_join *join, uint32_t index) {
    const joined_user *u = (const joined_user *)join->users.data + index;
    return (sample){u->keys, u->count, join->levels.data[index]};
}

static ds_status read_block(ds_join *join, reader in, user_range *range) {
    range->first = (uint32_t)join->levels.size;
    while (in.left) {
        const uint8_t *record = in.at;
        id name;
        sample s;
        TRY(sample_read(&in, &name, &s));
        if (join->levels.size == MAX_USERS) return DS_NO_MEMORY;
        TRY(buffer_append(&join->users, &(joined_user){record, s.keys, s.count},
                          sizeof(joined_user)));
        TRY(buffer_append(&join->levels, &(uint8_t){(uint8_t)s.level}, 1));
        join->levels_present |= 1ull << s.level;
    }
    range->end = (uint32_t)join->levels.size;
    return DS_OK;
}

ds_status ds_join_new(const uint8_t *left, size_t left_size, const uint8_t *right,
                      size_t right_size, const ds_plan *plan, uint32_t threads, ds_join **out) {
    if (threads < 1 || threads > DS_MAX_THREADS) return DS_BAD_ARGUMENT;
    ds_join *join = calloc(1, sizeof *join);
    if (!join) return DS_NO_MEMORY;
    join->threads = threads;
    join->two_blocks = right != NULL;
    ds_status status = matcher_init(&join->matcher, plan);
    if (status == DS_OK) status = read_block(join, reader_of(left, left_size), &join->sides[0]);
    if (status == DS_OK && right)
        status = read_block(join, reader_of(right, right_size), &join->sides[1]);
    if (status == DS_OK) *out = join;
    else ds_join_free(join);
    return status;
}

void ds_join_free(ds_join *join) {
    if (!join) return;
    pass_free(&join->pass);
    matcher_free(&join->matcher);
    ds_buffer_free(&join->users);
    ds_buffer_free(&join->levels);
    free(join);
}

uint64_t ds_join_largest_profile(const ds_join *join) {
    uint64_t largest = 0;
    for (uint32_t index = 0; index < join->levels.size; index++) {
        sample s = sample_of_user(join, index);
        double surely =
            s.level ? ldexp(fmax(s.count - 6 * sqrt(s.count), 0), (int)s.level) : s.count;
        largest = MAX(largest, (uint64_t)surely);
    }
    return largest;
}

/* Returns the size of the smallest. */
static uint32_t add_residents(ds_join *join, user_range range) {
    pass *p = &join->pass;
    uint32_t smallest = UINT32_MAX;
    for (uint32_t index = range.first; index < range.end; index++) {
        sample s = sample_of_user(join, index);
        if (s.level != p->level || !matcher_admits(&join->matcher, s)) continue;
        p->members[p->shape.members++] = (member){s.keys, s.count, index};
        smallest = MIN(smallest, s.count);
    }
    return smallest;
}

static void add_visitors(ds_join *join, user_range range, uint32_t smallest_resident) {
    pass *p = &join->pass;
    for (uint32_t index = range.first; p->level && index < range.end; index++) {
        sample s = sample_of_user(join, index);
        if (s.level >= p->level || !matcher_admits(&join->matcher, s)) continue;
        s = sample_at_level(s, p->level);
        if (s.count >= smallest_resident ||
            matcher_sizes_fit(&join->matcher, s.count, smallest_resident, s.level))
            p->members[p->shape.members++] = (member){s.keys, s.count, index};
    }
}

/* A pass that can find nothing is left with no probers. */
static ds_status open_pass(ds_join *join, uint32_t number) {
    const unsigned level = number / 2, side = number % 2;
    pass *p = &join->pass;
    pass_free(p);
    if (!(join->levels_present >> level & 1) || (side && !join->two_blocks)) return DS_OK;
    *p = (pass){.matcher = &join->matcher,
                .threads = join->threads,
                .level = level,
                .shape.mutual = !join->two_blocks,
                .members = malloc(join->levels.size * sizeof(member))};
    if (!p->members) return DS_NO_MEMORY;
    uint32_t smallest = add_residents(join, join->sides[side]), probers = p->shape.members;
    if (probers == 0) return DS_OK;
    if (join->two_blocks && side == 0) add_residents(join, join->sides[1]);
    add_visitors(join, join->sides[join->two_blocks && side == 0], smallest);
    if (p->shape.members == (join->two_blocks ? probers : 1)) return DS_OK;
    p->shape.probers = probers;
    return pass_build(p);
}

ds_status ds_join_next(ds_join *join, size_t limit, uint64_t *cursor, bool *finished,
                       ds_buffer *out) {
    uint32_t number = (uint32_t)(*cursor >> 32), prober = (uint32_t)*cursor;
    ds_status status = DS_OK;
    if (number < PASSES && (prober == 0 || join->built_for != *cursor))
        status = open_pass(join, number);
    while (status == DS_OK && number < PASSES && prober >= join->pass.shape.probers) {
        prober = 0;
        if (++number < PASSES) status = open_pass(join, number);
    }
    if (status == DS_OK && number < PASSES) status = pass_probe(&join->pass, limit, &prober, out);
    join->built_for = 0;
    TRY(status);
    join->built_for = *cursor = (uint64_t)number << 32 | prober;
    *finished = number >= PASSES;
    return DS_OK;
}

ds_status ds_join_names(const ds_join *join, const uint32_t *indexes, size_t count,
                        ds_buffer *buffer) {
    writer out = {buffer, DS_OK};
    msgpack_close(&out, msgpack_open(&out, MSGPACK_ARRAY32), count);
    for (size_t i = 0; i < count; i++) {
        if (indexes[i] >= join->levels.size) return DS_BAD_ARGUMENT;
        const joined_user *u = (const joined_user *)join->users.data + indexes[i];
        reader in = reader_of(u->record, (size_t)(u->keys - u->record) + u->count * KEY_BYTES);
        id name;
        sample s;
        TRY(sample_read(&in, &name, &s));
        id_write_msgpack(&out, name);
    }
    return out.status;
}
