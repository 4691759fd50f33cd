#include "neighbors/bar_filter.h"

#define SCALE 512      /* so a byte tells bars apart up to a half */
#define MOST_JUDGED 16 /* any higher count is let through */

/* For some users of like size: a count must be at least `least`, and scores at most `slope` each.
 */
typedef struct {
    uint16_t least, slope;
} count_test;

static uint8_t coarse(double bar) { return (uint8_t)MIN(bar * SCALE, UINT8_MAX); }

ds_status filter_prepare(bar_filter *f, const ds_table *table, const double *bars) {
    if (f->build == table->counts.list_builds) return DS_OK;
    const posting_lists *lists = &table->postings->served.lists;
    f->bars.size = f->positions.size = 0;
    TRY(buffer_pad(&f->bars, lists->count));
    TRY(buffer_pad(&f->positions, table->user_count * sizeof(uint32_t)));
    for (uint32_t at = 0; at < lists->count; at++) {
        ((uint32_t *)f->positions.data)[lists->users[at]] = at + 1;
        f->bars.data[at] = coarse(bars[lists->users[at]]);
    }
    f->build = table->counts.list_builds;
    return DS_OK;
}

void filter_note(bar_filter *f, uint32_t user, double bar) {
    const uint32_t *positions = (const uint32_t *)f->positions.data;
    if (user < f->positions.size / sizeof *positions && positions[user])
        f->bars.data[positions[user] - 1] = coarse(bar);
}

/* It holds for this shape, and for larger ones of its level, which score no more for a count. */
static count_test test_for(const matcher *m, sample asked, uint32_t shape) {
    const sample own = sample_at_level(asked, shape_level(shape));
    const uint32_t smallest = own.level == shape_level(shape) ? shape_count(shape) : 0;
    count_test test = {MOST_JUDGED + 1, 0};
    for (uint32_t shared = MIN(own.count, MOST_JUDGED); shared; shared--) {
        const uint32_t other = MAX(smallest, shared);
        if (!matcher_passes(m, shared, own.count, other, own.level)) continue;
        const double slope = SCALE * matcher_score(m, shared, own.count, other, own.level) / shared;
        test = (count_test){(uint16_t)shared, MAX(test.slope, (uint16_t)(slope + 1))};
    }
    return test;
}

static inline bool may_reach(count_test test, uint16_t count, uint8_t bar) {
    return (count > MOST_JUDGED) |
           ((count >= test.least) & ((uint16_t)(count * test.slope) >= bar));
}

static void filter_narrow(uint8_t *restrict counts, const uint8_t *restrict bars, size_t first,
                          size_t end, count_test test) {
    for (size_t at = first; at < end; at++) counts[at] &= -may_reach(test, counts[at], bars[at]);
}

static void filter_wide(uint32_t *restrict counts, const uint8_t *restrict bars, size_t first,
                        size_t end, count_test test) {
    for (size_t at = first; at < end; at++)
        counts[at] &=
            -((counts[at] > MOST_JUDGED) | may_reach(test, (uint8_t)counts[at], bars[at]));
}

void filter_counts(const bar_filter *f, const posting_lists *lists, const matcher *m, sample asked,
                   counters *counts) {
    for (uint32_t first = 0, end; first < lists->count; first = end) {
        const uint32_t shape = lists->shapes[first];
        end = values_below(lists->shapes, lists->count, shape + shape_count(shape) / 4 + 1);
        const count_test test = test_for(m, asked, shape);
        if (counts->is_wide) filter_wide(counts->wide, f->bars.data, first, end, test);
        else filter_narrow(counts->narrow, f->bars.data, first, end, test);
    }
    counts->work += lists->count / (counts->is_wide ? 2 : 8);
}

void filter_free(bar_filter *f) {
    ds_buffer_free(&f->bars);
    ds_buffer_free(&f->positions);
}
