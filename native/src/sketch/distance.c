/* The size of a symmetric difference, with a relative error: subtract the rows, and peel. */
#include <math.h>
#include <stdlib.h>

#include "simd/kernels.h"
#include "sketch/sketch.h"

#define FALSE_ALARM 1e-5

struct ds_comparison {
    ds_config config;
    ds_buffer sketches;
};

/* Of the items that only one profile holds, how many are in exact rows and in peeled ones. */
typedef struct {
    uint32_t exact, peeled;
} surplus;

static uint32_t exact_from_level(const sketch *s, unsigned level) {
    return keys_from_level(s->exact.keys, s->exact.count, level);
}

/* The size of the profile if its stream was legal. Repeated events make it wrong. */
static uint64_t counted_size(const sketch *s, const ds_config *config) {
    uint64_t counted = s->exact.count;
    for (unsigned level = 0; level < s->exact.level; level++)
        counted += sketch_row(s, config, level)->net;
    return counted;
}

/* Whether that size agrees with the exact keys, to five standard deviations. */
static bool size_is_plausible(const sketch *s, uint64_t counted) {
    double expected = ldexp((double)counted, -s->exact.level);
    return fabs(expected - s->exact.count) <= 5 * sqrt(expected);
}

/* An item that truly differs lies in the exact rows with chance `share`. A repeated add never shows
 * there, and its removal shows only there. This is Chernoff's bound on so uneven a split. */
static bool surplus_is_plausible(surplus s, double share) {
    const double total = (double)s.exact + s.peeled, expected = total * share;
    double surprise = s.peeled ? s.peeled * log(s.peeled / (total - expected)) : 0;
    if (s.exact) surprise += s.exact * log(s.exact / expected);
    return exp(-surprise) > FALSE_ALARM;
}

static void add_row(folded_row *sum, const sketch *s, const ds_config *config, unsigned level,
                    int64_t sign) {
    const uint32_t cells = folded_cells(config);
    if (level < s->exact.level) {
        const folded_row *row = sketch_row(s, config, level);
        for (uint32_t i = 0; i < cells; i++) sum->cells[i] += row->cells[i] * (uint64_t)sign;
        return;
    }
    for (uint32_t i = exact_from_level(s, level + 1), end = exact_from_level(s, level); i < end;
         i++)
        folded_add(sum, cells, key_at(s->exact.keys, i), sign);
}

/* Peels the difference of each row below `*level`, which it lowers, until one does not peel. */
static ds_status peel_rows(const sketch *a, const sketch *b, const ds_config *config,
                           folded_row *scratch, uint32_t *level, surplus sides[2], bool *repeats) {
    const uint32_t cells = folded_cells(config);
    ds_buffer keys = {0};
    ds_status status = DS_OK;
    for (bool peeled = true; peeled && *level && status == DS_OK; *level -= peeled) {
        memset(scratch, 0, folded_bytes(cells));
        add_row(scratch, a, config, *level - 1, 1);
        add_row(scratch, b, config, *level - 1, -1);
        folded_recount(scratch, cells);
        keys.size = 0;
        status = folded_peel(scratch, cells, *level - 1, &keys, &peeled);
        for (size_t i = 0; i < keys.size / sizeof(peeled_key); i++) {
            const int64_t times = ((const peeled_key *)keys.data)[i].times;
            sides[times < 0].peeled++;
            *repeats |= times != 1 && times != -1;
        }
    }
    ds_buffer_free(&keys);
    return status;
}

/* The size of `s` by exact keys alone. It is reckoned from the other profile's, if that is better
 * known, so that the two sizes fit their difference. */
static uint64_t estimated_size(const sketch *s, const sketch *other) {
    const unsigned level = s->exact.level;
    const uint64_t own = (uint64_t)s->exact.count << level;
    if (level <= other->exact.level) return own;
    const uint64_t known = (uint64_t)other->exact.count << other->exact.level;
    const uint64_t seen = (uint64_t)exact_from_level(other, level) << level;
    return own + known > seen ? own + known - seen : own;
}

static ds_status difference(const sketch *a, const sketch *b, const ds_config *config,
                            folded_row *scratch, ds_difference *out) {
    const uint32_t exact_level = MAX(a->exact.level, b->exact.level);
    const uint32_t count_a = exact_from_level(a, exact_level),
                   count_b = exact_from_level(b, exact_level);
    const uint32_t shared = kernels()->intersect(a->exact.keys, count_a, b->exact.keys, count_b);
    surplus sides[2] = {{count_a - shared, 0}, {count_b - shared, 0}};
    out->size_a = counted_size(a, config);
    out->size_b = counted_size(b, config);
    out->different = sides[0].exact + sides[1].exact;
    out->level = exact_level;
    if (exact_level == 0) return DS_OK;

    bool repeats = !size_is_plausible(a, out->size_a) || !size_is_plausible(b, out->size_b);
    uint32_t level = exact_level;
    if (!repeats) TRY(peel_rows(a, b, config, scratch, &level, sides, &repeats));
    const double share = ldexp(1, (int)level - (int)exact_level);
    if (repeats || !surplus_is_plausible(sides[0], share) ||
        !surplus_is_plausible(sides[1], share)) {
        out->size_a = estimated_size(a, b);
        out->size_b = estimated_size(b, a);
    } else {
        out->different += sides[0].peeled + sides[1].peeled;
        out->level = level;
    }
    return DS_OK;
}

ds_status ds_comparison_new(const ds_config *config, ds_comparison **out) {
    if (!config_is_valid(config)) return DS_BAD_ARGUMENT;
    if (!(*out = calloc(1, sizeof **out))) return DS_NO_MEMORY;
    (*out)->config = *config;
    return DS_OK;
}

static uint32_t sketch_count(const ds_comparison *c) {
    return (uint32_t)(c->sketches.size / sizeof(sketch));
}

void ds_comparison_free(ds_comparison *c) {
    if (!c) return;
    for (uint32_t i = 0; i < sketch_count(c); i++) sketch_free((sketch *)c->sketches.data + i);
    ds_buffer_free(&c->sketches);
    free(c);
}

ds_status ds_comparison_add(ds_comparison *c, const uint8_t *data, size_t size) {
    reader in = reader_of(data, size);
    sketch read = {0};
    if (size) TRY(sketch_read(&in, &c->config, &read));
    ds_status status = in.left ? DS_CORRUPT : buffer_append(&c->sketches, &read, sizeof read);
    if (status != DS_OK) sketch_free(&read);
    return status;
}

static uint64_t work_of(const sketch *s, const ds_config *config) {
    return 1 + s->exact.count + (uint64_t)s->exact.level * folded_cells(config) * WORK_PER_CELL;
}

ds_status ds_comparison_next(const ds_comparison *c, uint64_t first, size_t limit, ds_buffer *out) {
    const sketch *sketches = (const sketch *)c->sketches.data;
    const uint32_t count = sketch_count(c);
    uint32_t a = 0;
    for (; a + 1 < count && first >= count - 1 - a; a++) first -= count - 1 - a;
    uint32_t b = a + 1 + (uint32_t)first;
    folded_row *scratch = malloc(folded_bytes(folded_cells(&c->config)));
    ds_status status = scratch ? DS_OK : DS_NO_MEMORY;
    for (uint64_t work = 0;
         a + 1 < count && limit && work < COMPARISON_WORK_PER_CALL && status == DS_OK; limit--) {
        ds_difference found = {.a = a, .b = b};
        status = difference(&sketches[a], &sketches[b], &c->config, scratch, &found);
        if (status == DS_OK) status = buffer_append(out, &found, sizeof found);
        work += work_of(&sketches[a], &c->config) + work_of(&sketches[b], &c->config);
        if (++b == count) b = ++a + 1;
    }
    free(scratch);
    return status;
}
