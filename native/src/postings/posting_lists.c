/* Builds the lists: one pass deals the keys out to their parts, and each part is then built alone.
 */
#include "postings/posting_lists.h"

#include <stdlib.h>

#include "base/sorting.h"

#define LEAST_PART_BITS 8 /* so that the rest of a key fits 32 bits */
#define MOST_PART_BITS 12
#define STRETCHES_PER_THREAD 4

typedef struct {
    uint32_t rest, position;
} posting;

typedef struct {
    posting_lists *lists;
    sample *samples; /* by position */
    uint32_t stretch_count, stretch_starts[DS_MAX_THREADS * STRETCHES_PER_THREAD + 1];
    size_t *next; /* for each stretch of users and each part, where its next posting goes */
    posting *postings;
    struct {
        _Alignas(64) ds_buffer memory;
    } scratch[DS_MAX_THREADS];
} building;

static unsigned bits_for(uint64_t values) {
    return values > 1 ? 64 - (unsigned)__builtin_clzll(values - 1) : 0;
}

static ds_status order_by_shape(building *job, const user_source *source, const uint32_t *users) {
    posting_lists *lists = job->lists;
    sort_entry *entries = allocate(2 * (size_t)lists->count * sizeof *entries);
    if (!entries) return DS_NO_MEMORY;
    for (uint32_t i = 0; i < lists->count; i++) {
        const sample s = source->sample_of(source->owner, users[i]);
        entries[i] = (sort_entry){shape_of(s.level, s.count), users[i]};
        lists->keys += s.count;
    }
    sort_entries(entries, entries + lists->count, lists->count);
    for (uint32_t at = 0; at < lists->count; at++) {
        lists->shapes[at] = (uint32_t)entries[at].by;
        lists->users[at] = entries[at].user;
        job->samples[at] = source->sample_of(source->owner, entries[at].user);
    }
    free(entries);
    return DS_OK;
}

/* Each stretch has about as many keys. */
static void cut_stretches(building *job) {
    uint64_t keys = 0;
    for (uint32_t stretch = 1, at = 0; stretch <= job->stretch_count; stretch++) {
        while (keys < job->lists->keys * stretch / job->stretch_count)
            keys += job->samples[at++].count;
        job->stretch_starts[stretch] = at;
    }
}

/* Without `postings`, it only counts. */
static ds_status deal_stretch(void *context, size_t stretch, uint32_t thread) {
    (void)thread;
    const building *job = context;
    const unsigned bits = job->lists->part_bits;
    const uint32_t mask = (1u << bits) - 1, end = job->stretch_starts[stretch + 1];
    size_t *restrict next = job->next + (stretch << bits);
    posting *restrict postings = job->postings;
    for (uint32_t at = job->stretch_starts[stretch]; at < end; at++) {
        const sample s = job->samples[at], ahead = job->samples[MIN(at + PREFETCH_USERS, end - 1)];
        keys_prefetch(ahead.keys, ahead.count);
        for (uint32_t i = 0; !postings && i < s.count; i++) next[key_low_bits(s.keys, i) & mask]++;
        for (uint32_t i = 0; postings && i < s.count; i++) {
            const uint64_t key = key_at(s.keys, i);
            postings[next[key & mask]++] = (posting){(uint32_t)(key >> bits), at};
        }
    }
    return DS_OK;
}

static ds_status deal_postings(building *job, thread_pool *pool) {
    const unsigned bits = job->lists->part_bits;
    job->stretch_count = pool_size(pool) * STRETCHES_PER_THREAD;
    cut_stretches(job);
    if (!(job->next = calloc((size_t)job->stretch_count << bits, sizeof *job->next)))
        return DS_NO_MEMORY;
    TRY(pool_run(pool, job->stretch_count, deal_stretch, job));
    for (size_t part = 0, total = 0; part < 1u << bits; part++) {
        for (size_t stretch = 0; stretch < job->stretch_count; stretch++) {
            const size_t count = job->next[stretch << bits | part];
            job->next[stretch << bits | part] = total;
            total += count;
        }
    }
    if (!(job->postings = allocate(job->lists->keys * sizeof(posting)))) return DS_NO_MEMORY;
    return pool_run(pool, job->stretch_count, deal_stretch, job);
}

/* Gives each distinct key a long_list with its length, and each posting that list's number in place
 * of its key. Returns how many keys there are. */
static uint32_t tally_keys(posting *postings, uint32_t count, long_list *keys, uint32_t *numbers) {
    const uint32_t slot_count = 2 * count;
    uint32_t distinct = 0;
    memset(numbers, 0xff, slot_count * sizeof *numbers);
    for (uint32_t i = 0; i < count; i++) {
        const uint32_t rest = postings[i].rest;
        uint32_t at = home_slot(rest, slot_count);
        while (numbers[at] != UINT32_MAX && keys[numbers[at]].rest != rest)
            at = at + 1 < slot_count ? at + 1 : 0;
        if (numbers[at] == UINT32_MAX) keys[numbers[at] = distinct++] = (long_list){.rest = rest};
        keys[postings[i].rest = numbers[at]].length++;
    }
    return distinct;
}

/* Makes the part's block, with bitmaps first so that they are aligned, and sets each list's start.
 */
static ds_status lay_out_part(posting_lists *lists, list_part *part, long_list *keys,
                              uint32_t count) {
    const size_t bitmap_words = blocks_for(lists->count) * BLOCK_BYTES / sizeof(uint32_t);
    size_t longs = 0, bitmaps = 0, in_arrays = 0, in_buckets = 0;
    uint64_t work = 0;
    for (uint32_t i = 0; i < count; i++) {
        const uint32_t length = keys[i].length;
        const bool is_long = length >= lists->layout.least_long,
                   is_bitmap = length >= lists->least_in_bitmap;
        work += (uint64_t)length * (is_bitmap ? 2 * blocks_for(lists->count) : length);
        longs += is_long;
        bitmaps += is_bitmap;
        in_arrays += is_long && !is_bitmap ? length : 0;
        in_buckets += is_long || length < lists->layout.least_listed ? 0 : length;
    }
    /* An entry has 40 bits, for a position and for what its part and bucket leave of a key. */
    const int least_bits = in_buckets ? (int)lists->position_bits - (int)lists->part_bits : 0;
    part->bucket_bits =
        (uint32_t)MAX(least_bits, (int)bits_for(in_buckets / (2 * lists->layout.keys_per_bucket)));
    part->slot_count = (uint32_t)(longs + longs / 2 + 1);
    const size_t slots_at = bitmaps * bitmap_words + in_arrays,
                 buckets_at = slots_at + part->slot_count * sizeof(long_list) / sizeof(uint32_t),
                 entries_at = buckets_at + ((size_t)1 << part->bucket_bits) + 1,
                 used = entries_at * sizeof(uint32_t) + in_buckets * KEY_BYTES + sizeof(uint64_t),
                 bytes = (used + BLOCK_BYTES - 1) / BLOCK_BYTES * BLOCK_BYTES;
    if (entries_at > UINT32_MAX || !(part->block = allocate_aligned(BLOCK_BYTES, bytes)))
        return DS_NO_MEMORY;
    memset(part->block, 0, bytes);
    lists->bytes += bytes;
    lists->work += work;
    part->slots = (long_list *)(part->block + slots_at);
    part->buckets = part->block + buckets_at;
    part->entries = (uint8_t *)(part->block + entries_at);

    size_t next_bitmap = 0, next_array = bitmaps * bitmap_words;
    for (long_list *key = keys; key < keys + count; key++) {
        if (key->length < lists->layout.least_long) {
            if (key->length >= lists->layout.least_listed)
                *part_bucket(part, key->rest) += key->length;
            continue;
        }
        const bool is_bitmap = key->length >= lists->least_in_bitmap;
        key->start = (uint32_t)(is_bitmap ? next_bitmap : next_array);
        if (is_bitmap) next_bitmap += bitmap_words;
        else next_array += key->length;
        *part_slot(part, key->rest) = *key;
    }
    for (size_t at = 0; at < (size_t)1 << part->bucket_bits; at++)
        part->buckets[at + 1] += part->buckets[at];
    return DS_OK;
}

/* A bucket fills from its end, and so is left pointing at its start. */
static void fill_part(const posting_lists *lists, list_part *part, const posting *postings,
                      uint32_t count, long_list *keys) {
    for (const posting *p = postings; p < postings + count; p++) {
        long_list *key = &keys[p->rest];
        if (key->length >= lists->least_in_bitmap)
            bitmap_set((uint8_t *)(part->block + key->start), p->position);
        else if (key->length >= lists->layout.least_long) part->block[key->start++] = p->position;
        else if (key->length >= lists->layout.least_listed)
            key_put(part->entries, --*part_bucket(part, key->rest),
                    entry_tag(lists, part, key->rest) | p->position);
    }
}

static ds_status build_part(void *context, size_t number, uint32_t thread) {
    building *job = context;
    const size_t *ends = job->next + ((size_t)(job->stretch_count - 1) << job->lists->part_bits);
    const size_t first = number ? ends[number - 1] : 0, count = ends[number] - first;
    if (count == 0) return DS_OK;
    if (count > INT32_MAX) return DS_NO_MEMORY;
    ds_buffer *scratch = &job->scratch[thread].memory;
    TRY(buffer_reserve(scratch, count * (sizeof(long_list) + 2 * sizeof(uint32_t))));
    long_list *keys = (long_list *)scratch->data;
    posting *postings = job->postings + first;
    const uint32_t distinct =
        tally_keys(postings, (uint32_t)count, keys, (uint32_t *)(keys + count));
    TRY(lay_out_part(job->lists, &job->lists->parts[number], keys, distinct));
    fill_part(job->lists, &job->lists->parts[number], postings, (uint32_t)count, keys);
    return DS_OK;
}

static ds_status build(building *job, const user_source *source, const uint32_t *users,
                       thread_pool *pool) {
    posting_lists *lists = job->lists;
    lists->users = allocate(lists->count * sizeof *lists->users);
    lists->shapes = allocate(lists->count * sizeof *lists->shapes);
    job->samples = allocate(lists->count * sizeof *job->samples);
    if (!lists->users || !lists->shapes || !job->samples) return DS_NO_MEMORY;
    TRY(order_by_shape(job, source, users));
    lists->part_bits =
        MIN(MAX(bits_for(lists->keys / KEYS_PER_PART), LEAST_PART_BITS), MOST_PART_BITS);
    const size_t part_count = (size_t)1 << lists->part_bits;
    if (!(lists->parts = calloc(part_count, sizeof *lists->parts))) return DS_NO_MEMORY;
    lists->bytes = 2 * sizeof(uint32_t) * lists->count + part_count * sizeof *lists->parts;
    TRY(deal_postings(job, pool));
    return pool_run(pool, part_count, build_part, job);
}

ds_status lists_build(posting_lists *lists, const user_source *source, const uint32_t *users,
                      uint32_t count, list_layout layout, thread_pool *pool) {
    assert(!lists->users && layout.least_long >= 1);
    lists->count = count;
    lists->position_bits = bits_for(count);
    lists->layout = layout;
    lists->least_in_bitmap = (uint32_t)MAX(
        blocks_for(count) * BLOCK_BYTES / layout.bitmap_bytes_per_user, layout.least_long);
    building job = {.lists = lists};
    const ds_status status = build(&job, source, users, pool);
    for (uint32_t thread = 0; thread < pool_size(pool); thread++)
        ds_buffer_free(&job.scratch[thread].memory);
    free(job.postings);
    free(job.next);
    free(job.samples);
    return status;
}

void lists_free(posting_lists *lists) {
    for (size_t part = 0; lists->parts && part < (size_t)1 << lists->part_bits; part++)
        free(lists->parts[part].block);
    free(lists->parts);
    free(lists->users);
    free(lists->shapes);
    memset(lists, 0, sizeof *lists);
}
