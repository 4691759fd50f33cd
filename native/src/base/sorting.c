#include "base/sorting.h"

#include <stdlib.h>

#define PREFIX_BYTES 7

static void sort_by_insertion(sort_entry *entries, size_t count) {
    for (size_t i = 1; i < count; i++) {
        const sort_entry moved = entries[i];
        size_t at = i;
        for (; at && entries[at - 1].by > moved.by; at--) entries[at] = entries[at - 1];
        entries[at] = moved;
    }
}

static void sort_by_byte(const sort_entry *from, sort_entry *to, size_t count, unsigned shift) {
    uint32_t starts[257] = {0};
    for (size_t i = 0; i < count; i++) starts[(from[i].by >> shift & 255) + 1]++;
    for (int value = 0; value < 256; value++) starts[value + 1] += starts[value];
    for (size_t i = 0; i < count; i++) to[starts[from[i].by >> shift & 255]++] = from[i];
}

void sort_entries(sort_entry *entries, sort_entry *scratch, size_t count) {
    if (count <= MOST_SORTED_BY_INSERTION) {
        sort_by_insertion(entries, count);
        return;
    }
    uint64_t varying = 0;
    for (size_t i = 0; i < count; i++) varying |= entries[i].by ^ entries[0].by;
    sort_entry *sides[2] = {entries, scratch};
    int side = 0;
    for (unsigned shift = 0; shift < 64; shift += 8) {
        if (!(varying >> shift & 255)) continue;
        sort_by_byte(sides[side], sides[!side], count, shift);
        side = !side;
    }
    if (side) memcpy(entries, scratch, count * sizeof *entries);
}

/* When few values are wanted, a high pivot leaves few for the next pass. */
static uint64_t pivot_for(const uint64_t *values, size_t count, size_t k) {
    uint64_t pivot = 0;
    for (size_t tries = 1 + MIN(count / k / 4, 32); tries; tries--) {
        const uint64_t drawn = values[hash_word(tries, count) % count];
        pivot = MAX(pivot, drawn);
    }
    return pivot;
}

uint64_t kth_largest(const uint64_t *values, size_t count, size_t k, uint64_t *scratch) {
    assert(k >= 1);
    if (count < k) return 0;
    for (uint64_t *above = scratch, *below = scratch + count;;) {
        const uint64_t pivot = pivot_for(values, count, k);
        size_t above_count = 0, below_count = 0;
        for (size_t i = 0; i < count; i++) {
            const uint64_t value = above[above_count] = below[below_count] = values[i];
            above_count += value > pivot;
            below_count += value < pivot;
        }
        if (k > above_count && k <= count - below_count) return pivot;
        values = k <= above_count ? above : below;
        k -= values == above ? 0 : count - below_count;
        count = values == above ? above_count : below_count;
    }
}

/* The name's next bytes after `skipped`, and then how many it has left, up to one more. */
static uint64_t prefix_of(id name, uint32_t skipped) {
    uint8_t decimal[DECIMAL_BYTES];
    name = id_as_text(name, decimal);
    assert(name.length > skipped);
    const uint32_t left = name.length - skipped;
    uint64_t prefix = MIN(left, PREFIX_BYTES + 1);
    for (uint32_t i = 0; i < MIN(left, PREFIX_BYTES); i++)
        prefix |= (uint64_t)name.text[skipped + i] << (56 - 8 * i);
    return prefix;
}

/* Sorts by a few bytes, and then sorts each run that agrees in those by the next few. */
static void sort_names(sort_entry *entries, sort_entry *scratch, size_t count, uint32_t skipped,
                       name_function name_of, const void *owner) {
    for (size_t i = 0; i < count; i++)
        entries[i].by = prefix_of(name_of(owner, entries[i].user), skipped);
    sort_entries(entries, scratch, count);
    for (size_t start = 0, end; start < count; start = end) {
        for (end = start + 1; end < count && entries[end].by == entries[start].by;) end++;
        if (end - start > 1 && (entries[start].by & 255) > PREFIX_BYTES)
            sort_names(entries + start, scratch, end - start, skipped + PREFIX_BYTES, name_of,
                       owner);
    }
}

ds_status sort_by_name(uint32_t *users, uint32_t count, name_function name_of, const void *owner) {
    sort_entry *entries = allocate(2 * (size_t)count * sizeof *entries);
    if (!entries) return DS_NO_MEMORY;
    for (uint32_t i = 0; i < count; i++) entries[i].user = users[i];
    sort_names(entries, entries + count, count, 0, name_of, owner);
    for (uint32_t i = 0; i < count; i++) users[i] = entries[i].user;
    free(entries);
    return DS_OK;
}

bool name_precedes(id a, id b) {
    uint8_t decimals[2][DECIMAL_BYTES];
    a = id_as_text(a, decimals[0]);
    b = id_as_text(b, decimals[1]);
    const int order = memcmp(a.text, b.text, MIN(a.length, b.length));
    return order ? order < 0 : a.length < b.length;
}
