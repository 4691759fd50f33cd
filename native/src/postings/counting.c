#include "postings/counting.h"

#include <stdlib.h>

typedef struct {
    const list_part *part;
    uint32_t rest;
} short_key;

static const list_part *part_of(const posting_lists *lists, uint64_t key) {
    return &lists->parts[key & ((1u << lists->part_bits) - 1)];
}

/* Sorts the sample's keys into arrays, bitmaps, and those that may have a short list. A lookup is a
 * chain of cache misses, so each link of the chain has a loop of its own. */
static void find_long_lists(counters *c, const posting_lists *lists, sample asked) {
    for (uint32_t i = 0; i < asked.count; i++) {
        const uint64_t key = key_at(asked.keys, i);
        const list_part *part = part_of(lists, key);
        if (part->block)
            __builtin_prefetch(
                &part->slots[home_slot((uint32_t)(key >> lists->part_bits), part->slot_count)]);
    }
    list_span *spans = (list_span *)c->spans.data;
    const uint8_t **bitmaps = (const uint8_t **)c->bitmaps.data;
    short_key *shorts = (short_key *)c->short_keys.data;
    for (uint32_t i = 0; i < asked.count; i++) {
        const uint64_t key = key_at(asked.keys, i);
        const list_part *part = part_of(lists, key);
        if (!part->block) continue;
        const uint32_t rest = (uint32_t)(key >> lists->part_bits);
        const long_list list = *part_slot(part, rest);
        const uint32_t *start = part->block + list.start;
        __builtin_prefetch(list.length ? start : part_bucket(part, rest));
        if (!list.length) *shorts++ = (short_key){part, rest};
        else if (list.length >= lists->least_in_bitmap) *bitmaps++ = (const uint8_t *)start;
        else *spans++ = (list_span){start, list.length};
    }
    c->spans.size = (size_t)((uint8_t *)spans - c->spans.data);
    c->bitmaps.size = (size_t)((uint8_t *)bitmaps - c->bitmaps.data);
    c->short_keys.size = (size_t)((uint8_t *)shorts - c->short_keys.data);
}

static void trim_spans(counters *c, const posting_lists *lists) {
    if (c->first == 0 && c->end == lists->count) return;
    list_span *spans = (list_span *)c->spans.data;
    for (size_t i = 0; i < c->spans.size / sizeof *spans; i++) {
        const uint32_t length = (uint32_t)spans[i].length;
        const uint32_t first = values_below(spans[i].positions, length, c->first);
        spans[i].positions += first;
        spans[i].length = values_below(spans[i].positions, length - first, c->end);
    }
}

/* All the short lists become one more span. */
static ds_status gather_short_lists(counters *c, const posting_lists *lists) {
    const short_key *shorts = (const short_key *)c->short_keys.data;
    const size_t count = c->short_keys.size / sizeof *shorts;
    size_t room = 1, found = 0;
    for (size_t i = 0; i < count; i++) {
        const uint32_t *bucket = part_bucket(shorts[i].part, shorts[i].rest);
        keys_prefetch(shorts[i].part->entries + bucket[0] * KEY_BYTES, bucket[1] - bucket[0] + 1);
        room += bucket[1] - bucket[0];
    }
    TRY(buffer_reserve(&c->gathered, room * sizeof(uint32_t)));
    uint32_t *positions = (uint32_t *)c->gathered.data;
    const uint64_t width = c->end - c->first;
    const uint32_t first = c->first;
    for (size_t i = 0; i < count; i++) {
        const uint8_t *entries = shorts[i].part->entries;
        const uint32_t *bucket = part_bucket(shorts[i].part, shorts[i].rest);
        /* One test says that an entry has the right key, and a position in the range. */
        const uint64_t lowest = entry_tag(lists, shorts[i].part, shorts[i].rest) + first;
        for (size_t at = bucket[0], end = bucket[1]; at < end; at++) {
            uint64_t entry;
            memcpy(&entry, entries + at * KEY_BYTES, sizeof entry);
            const uint64_t into_range = (entry & NO_KEY) - lowest;
            positions[found] = (uint32_t)into_range + first;
            found += into_range < width;
        }
    }
    c->work += room;
    return buffer_append(&c->spans, &(list_span){positions, found}, sizeof(list_span));
}

static size_t count_spans(counters *c) {
    const list_span *spans = (const list_span *)c->spans.data;
    uint8_t *restrict narrow = c->narrow;
    uint32_t *restrict wide = c->is_wide ? c->wide : NULL;
    size_t entries = 0;
    for (size_t i = 0, count = c->spans.size / sizeof *spans; i < count; i++) {
        const uint32_t *restrict at = spans[i].positions, *end = at + spans[i].length;
        entries += spans[i].length;
        if (i + 2 < count)
            for (size_t line = 0; line < 4; line++)
                __builtin_prefetch((const uint8_t *)spans[i + 2].positions + 64 * line);
        if (wide)
            while (at < end) wide[*at++]++;
        for (; end - at >= 4; at += 4) {
            narrow[at[0]]++;
            narrow[at[1]]++;
            narrow[at[2]]++;
            narrow[at[3]]++;
        }
        while (at < end) narrow[*at++]++;
    }
    return entries;
}

static void move_to_wide(uint8_t *restrict narrow, uint32_t *restrict wide, size_t first,
                         size_t end) {
    for (size_t at = first; at < end; at++) wide[at] += narrow[at];
    memset(narrow + first, 0, end - first);
}

static void count_bitmaps(counters *c) {
    const uint8_t *const *bitmaps = (const uint8_t *const *)c->bitmaps.data;
    const size_t count = c->bitmaps.size / sizeof *bitmaps;
    const size_t first = c->first / BLOCK_USERS, end = blocks_for(c->end);
    _Static_assert(UINT8_MAX % MAX_BITMAPS_AT_ONCE == 0, "a full counter must end a batch");
    for (size_t done = 0; done < count;) {
        const size_t taken = MIN(count - done, MAX_BITMAPS_AT_ONCE);
        kernels()->add_bitmaps(bitmaps + done, taken, first, end, c->narrow);
        done += taken;
        if (c->is_wide && (done % UINT8_MAX == 0 || done == count))
            move_to_wide(c->narrow, c->wide, first * BLOCK_USERS, end * BLOCK_USERS);
    }
    c->work += 2 * count * (end - first);
}

ds_status counters_fill(counters *c, const posting_lists *lists, sample asked, uint32_t first,
                        uint32_t end) {
    assert(first <= end && end <= lists->count);
    const size_t room = (blocks_for(lists->count) + 1) * BLOCK_USERS;
    c->first = first;
    c->end = end;
    c->is_wide = asked.count > UINT8_MAX;
    if (!c->narrow && !(c->narrow = calloc(room, 1))) return DS_NO_MEMORY;
    if (c->is_wide && !c->wide && !(c->wide = calloc(room, sizeof *c->wide))) return DS_NO_MEMORY;
    c->spans.size = c->bitmaps.size = c->short_keys.size = 0;
    TRY(buffer_reserve(&c->spans, asked.count * sizeof(list_span)));
    TRY(buffer_reserve(&c->bitmaps, asked.count * sizeof(uint8_t *)));
    TRY(buffer_reserve(&c->short_keys, asked.count * sizeof(short_key)));
    find_long_lists(c, lists, asked);
    trim_spans(c, lists);
    TRY(gather_short_lists(c, lists));
    const size_t entries = count_spans(c), swept = (size_t)(end - first) * (c->is_wide ? 16 : 1);
    count_bitmaps(c);
    c->is_sparse = !c->bitmaps.size && entries * COUNTERS_PER_VISIT < swept;
    c->work += 32 * asked.count + entries + (c->is_sparse ? 8 * entries : swept / 16);
    return DS_OK;
}

void counters_clear(counters *c) {
    const size_t first = c->first / BLOCK_USERS * BLOCK_USERS,
                 count = blocks_for(c->end) * BLOCK_USERS - first;
    if (c->is_wide) memset(c->wide + first, 0, count * sizeof *c->wide);
    else memset(c->narrow + first, 0, count);
}

void counters_free(counters *c) {
    free(c->narrow);
    free(c->wide);
    ds_buffer_free(&c->spans);
    ds_buffer_free(&c->bitmaps);
    ds_buffer_free(&c->short_keys);
    ds_buffer_free(&c->gathered);
    *c = (counters){0};
}
