/* The size of a symmetric difference, with a relative error: subtract the rows, and peel. */
#include <math.h>
#include <stdlib.h>

#include "kernels.h"
#include "sketch.h"

static ds_status read_whole(reader in, const ds_config *config, sketch *out) {
    if (in.left) TRY(sketch_read(&in, config, out));
    return in.left ? DS_CORRUPT : DS_OK;
}

static uint32_t exact_from_level(const sketch *s, unsigned level) {
    return keys_from_level(s->exact.keys, s->exact.count, level);
}

/* The rows' counters are exact for a legal stream. Repeated events inflate them, so they are
 * believed only while they agree with the exact keys, to five standard deviations. */
static uint64_t profile_size(const sketch *s, const ds_config *config) {
    const keyset *exact = &s->exact;
    uint64_t counted = exact->count;
    for (unsigned level = 0; level < exact->level; level++)
        counted += sketch_row(s, config, level)->net;
    double expected = ldexp((double)counted, -exact->level);
    bool plausible = fabs(expected - exact->count) <= 5 * sqrt(expected);
    return plausible ? counted : (uint64_t)exact->count << exact->level;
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

static ds_status difference(const sketch *a, const sketch *b, const ds_config *config,
                            folded_row *scratch, ds_difference *out) {
    const uint32_t cells = folded_cells(config);
    out->level = MAX(a->exact.level, b->exact.level);
    uint32_t count_a = exact_from_level(a, out->level), count_b = exact_from_level(b, out->level);
    out->different = count_a + count_b -
                     2 * kernels()->intersect(a->exact.keys, count_a, b->exact.keys, count_b);
    ds_buffer keys = {0};
    ds_status status = DS_OK;
    for (bool peeled = true; peeled && out->level && status == DS_OK;) {
        memset(scratch, 0, folded_bytes(cells));
        add_row(scratch, a, config, out->level - 1, 1);
        add_row(scratch, b, config, out->level - 1, -1);
        folded_recount(scratch, cells);
        keys.size = 0;
        status = folded_peel(scratch, cells, out->level - 1, &keys, &peeled);
        out->different += (uint32_t)(keys.size / sizeof(peeled_key));
        out->level -= peeled;
    }
    ds_buffer_free(&keys);
    return status;
}

ds_status ds_compare(const ds_config *config, const uint8_t *sketches, const uint64_t *lengths,
                     size_t count, uint64_t *sizes, ds_difference *differences) {
    if (!config_is_valid(config)) return DS_BAD_ARGUMENT;
    sketch *profiles = calloc(count + 1, sizeof *profiles);
    folded_row *scratch = malloc(folded_bytes(folded_cells(config)));
    ds_status status = profiles && scratch ? DS_OK : DS_NO_MEMORY;
    for (size_t i = 0, start = 0; i < count && status == DS_OK; start += lengths[i++]) {
        status = read_whole(reader_of(sketches + start, lengths[i]), config, &profiles[i]);
        if (status == DS_OK) sizes[i] = profile_size(&profiles[i], config);
    }
    for (size_t i = 0; i < count; i++)
        for (size_t j = i + 1; j < count && status == DS_OK; j++)
            status = difference(&profiles[i], &profiles[j], config, scratch, differences++);
    for (size_t i = 0; profiles && i < count; i++) sketch_free(&profiles[i]);
    free(profiles);
    free(scratch);
    return status;
}
