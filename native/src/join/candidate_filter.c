#include "join/candidate_filter.h"

#include <stdlib.h>

#define STRETCH 256

void filter_fill_mask(key_mask *mask, const member *m) {
    *mask = (key_mask){0};
    for (uint32_t i = 0; m->count <= MAX_MASKED_KEYS && i < m->count; i++) {
        uint32_t bits = key_low_bits(m->keys, i);
        mask->words[bits / 64 % MASK_WORDS] |= 1ull << bits % 64;
    }
}

size_t filter_by_masks(const band_search *p, uint32_t prober, uint32_t *candidates, size_t count) {
    const member *members = p->members;
    const uint32_t size = members[prober].count;
    const uint32_t most_masked =
        p->matcher->plan.verify && size <= MAX_MASKED_KEYS ? MAX_MASKED_KEYS : 0;
    const level_test test = matcher_test(p->matcher, p->level);
    size_t kept = 0;
    for (size_t first = 0; first < count; first += STRETCH) {
        const size_t taken = MIN(STRETCH, count - first);
        uint32_t bits[STRETCH];
        for (size_t i = first; i < first + taken; i++) {
            __builtin_prefetch(&members[candidates[i]]);
            __builtin_prefetch(&p->masks[candidates[i]]);
        }
        kernels()->mask_distances(&p->masks[prober], p->masks, candidates + first, taken, bits);
        for (size_t i = 0; i < taken; i++) {
            const uint32_t other = candidates[first + i], other_size = members[other].count;
            const uint32_t by_size = (uint32_t)abs((int)size - (int)other_size),
                           by_mask = bits[i] & -(uint32_t)(other_size <= most_masked);
            candidates[kept] = other;
            kept += MAX(by_size, by_mask) <= allowance(test, size, other_size);
        }
    }
    return kept;
}

static void set_marks(uint8_t *marks, member m, uint8_t value) {
    for (size_t i = 0; i < m.count; i++) marks[key_low_bits(m.keys, i) % MARKS] = value;
}

size_t filter_by_marks(const band_search *p, uint32_t prober, uint32_t *candidates, size_t count,
                       uint8_t *marks) {
    if (count == 0 || !p->matcher->plan.verify) return count;
    for (size_t i = 0; i < count; i++)
        keys_prefetch(p->members[candidates[i]].keys, p->members[candidates[i]].count);
    const member own = p->members[prober];
    const level_test test = matcher_test(p->matcher, p->level);
    size_t kept = 0;
    set_marks(marks, own, 1);
    for (size_t i = 0; i < count; i++) {
        const member other = p->members[candidates[i]];
        uint32_t hits = 0;
#pragma GCC unroll 4
        for (size_t k = 0; k < other.count; k++) hits += marks[key_low_bits(other.keys, k) % MARKS];
        const uint32_t at_least = own.count + other.count - 2 * MIN(hits, own.count);
        candidates[kept] = candidates[i];
        kept += at_least <= allowance(test, own.count, other.count);
    }
    set_marks(marks, own, 0);
    return kept;
}
