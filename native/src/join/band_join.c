#include "join/band_join.h"

#include <limits.h>
#include <stdlib.h>

#define SEARCHES (2 * (MAX_LEVEL + 1))

typedef struct {
    uint32_t first, end;
} user_range;

static user_range side_of(const band_join *join, unsigned side) {
    const uint32_t middle = join->users->left_count;
    return side ? (user_range){middle, input_size(join->users)} : (user_range){0, middle};
}

static uint64_t levels_of(const join_input *users) {
    uint64_t levels = 0;
    for (uint32_t index = 0; index < input_size(users); index++)
        levels |= 1ull << input_sample(users, index).level;
    return levels;
}

static bool takes_part(const band_join *join, sample s) {
    return join->matcher->plan.directed ? s.count > 0 : matcher_admits(join->matcher, s);
}

/* Returns the size of the smallest. */
static uint32_t add_residents(band_join *join, user_range range) {
    band_search *p = &join->search;
    uint32_t smallest = UINT32_MAX;
    for (uint32_t index = range.first; index < range.end; index++) {
        sample s = input_sample(join->users, index);
        if (s.level != p->level || !takes_part(join, s)) continue;
        p->members[p->shape.members++] = (member){s.keys, s.count, index};
        smallest = MIN(smallest, s.count);
    }
    return smallest;
}

static void add_visitors(band_join *join, user_range range, uint32_t smallest_resident) {
    band_search *p = &join->search;
    for (uint32_t index = range.first; p->level && index < range.end; index++) {
        sample s = input_sample(join->users, index);
        if (s.level >= p->level || !takes_part(join, s)) continue;
        s = sample_at_level(s, p->level);
        if (s.count >= smallest_resident ||
            matcher_sizes_fit(join->matcher, s.count, smallest_resident, s.level))
            p->members[p->shape.members++] = (member){s.keys, s.count, index};
    }
}

/* A search that can find nothing is left with no probers. */
static ds_status open_search(band_join *join, uint32_t number) {
    const unsigned level = number / 2, side = number % 2;
    band_search *p = &join->search;
    band_search_free(p);
    if (!(join->levels_present >> level & 1) || (side && !input_has_right(join->users)))
        return DS_OK;
    const bool mutual = side == 0 && join->users->within_left;
    *p = (band_search){.matcher = join->matcher,
                       .pool = join->pool,
                       .level = level,
                       .shape.mutual = mutual,
                       .members = allocate(input_size(join->users) * sizeof(member))};
    if (!p->members) return DS_NO_MEMORY;
    uint32_t smallest = add_residents(join, side_of(join, side)), probers = p->shape.members;
    if (probers == 0) return DS_OK;
    if (side == 0) add_residents(join, side_of(join, 1));
    add_visitors(join, side_of(join, !side), smallest);
    if (mutual) add_visitors(join, side_of(join, 0), smallest);
    if (p->shape.members == (mutual ? 1 : probers)) return DS_OK;
    p->shape.probers = probers;
    return band_search_build(p);
}

static long long work_of_opening(const band_join *join) {
    long long work = 0;
    for (uint32_t i = 0; i < join->search.shape.members; i++)
        work += join->search.members[i].count + join->matcher->plan.bands;
    return work;
}

static bool is_wanted(const band_join *join, uint32_t from, uint32_t to) {
    return from < join->users->left_count &&
           matcher_admits(join->matcher, input_sample(join->users, to));
}

/* Replaces each match from `start` on by those of its two directions that are wanted. */
static ds_status add_both_directions(const band_join *join, size_t start, ds_buffer *out) {
    const size_t size = out->size - start;
    TRY(buffer_reserve(out, size));
    ds_match *kept = (ds_match *)(out->data + start);
    const ds_match *found = memcpy(out->data + out->size, kept, size);
    for (size_t i = 0; i < size / sizeof *found; i++) {
        const ds_match m = found[i];
        if (is_wanted(join, m.a, m.b)) *kept++ = m;
        if (is_wanted(join, m.b, m.a)) *kept++ = (ds_match){m.b, m.a, m.score, m.level, m.together};
    }
    out->size = (size_t)((uint8_t *)kept - out->data);
    return DS_OK;
}

ds_status band_join_next(band_join *join, size_t limit, uint64_t *cursor, bool *finished,
                         ds_buffer *out) {
    uint32_t number = (uint32_t)(*cursor >> 32), prober = (uint32_t)*cursor;
    budget left = {(long long)MIN(limit, LLONG_MAX), JOIN_WORK_PER_CALL * pool_size(join->pool)};
    bool open = prober && join->built_for == *cursor;
    const size_t start = out->size;
    join->built_for = 0;
    if (!join->levels_present) join->levels_present = levels_of(join->users);
    while (number < SEARCHES) {
        if (!open) {
            TRY(open_search(join, number));
            left.work -= work_of_opening(join);
        }
        if (prober < join->search.shape.probers)
            TRY(band_search_probe(&join->search, &left, &prober, out));
        if (prober >= join->search.shape.probers) {
            join->probed += join->search.shape.probers;
            number++;
            prober = 0;
            open = false;
        }
        if (budget_is_spent(&left)) break;
    }
    join->built_for = *cursor = (uint64_t)number << 32 | prober;
    *finished = number >= SEARCHES;
    return join->matcher->plan.directed ? add_both_directions(join, start, out) : DS_OK;
}

double band_join_progress(const band_join *join) {
    /* At the lowest level, which most users have, the right block has no visitors to probe for. */
    const double probed = join->probed + (double)(uint32_t)join->built_for;
    return MIN(probed / MAX(join->users->left_count, 1), 1);
}
