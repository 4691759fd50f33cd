#include "postings/changes.h"

#include <stdlib.h>

changes changes_for(uint64_t keys) {
    size_t cells = LEAST_FILTER_CELLS;
    while (cells < MOST_FILTER_CELLS && 2 * cells * KEYS_PER_FILTER_CELL <= keys) cells *= 2;
    return (changes){.cells = cells,
                     .filtered_blocks = keys * FILTER_BYTES_PER_KEY / (cells * BLOCK_BYTES)};
}

static uint8_t *bitmap_of(const changes *c, size_t block, sample s, uint32_t index) {
    return c->filter +
           (block * c->cells + (key_low_bits(s.keys, index) & (c->cells - 1))) * BLOCK_BYTES;
}

static ds_status give_slot(changes *c, uint32_t user) {
    TRY(buffer_pad(&c->slot_of, (user + 1ull) * sizeof(uint32_t)));
    TRY(buffer_append(&c->slots, &(changed_user){.user = user}, sizeof(changed_user)));
    ((uint32_t *)c->slot_of.data)[user] = (uint32_t)changes_count(c);
    return DS_OK;
}

ds_status changes_note(changes *c, uint32_t user, sample now) {
    if (c->filtered_blocks && !c->filter &&
        !(c->filter = calloc(c->filtered_blocks, c->cells * BLOCK_BYTES)))
        return DS_NO_MEMORY;
    if (!changes_hold(c, user)) TRY(give_slot(c, user));
    const uint32_t slot = ((const uint32_t *)c->slot_of.data)[user] - 1, block = slot / BLOCK_USERS;
    ((changed_user *)c->slots.data)[slot].shape = shape_of(now.level, now.count);
    for (uint32_t i = 0; block < c->filtered_blocks && i < now.count; i++)
        bitmap_set(bitmap_of(c, block, now, i), slot % BLOCK_USERS);
    return DS_OK;
}

void changes_bound_shared(const changes *c, size_t block, sample asked,
                          uint32_t most[BLOCK_USERS]) {
    assert(block < c->filtered_blocks && c->filter);
    memset(most, 0, BLOCK_USERS * sizeof *most);
    for (uint32_t first = 0; first < asked.count; first += UINT8_MAX) {
        const uint32_t count = MIN(asked.count - first, UINT8_MAX);
        const uint8_t *bitmaps[UINT8_MAX];
        uint8_t counts[BLOCK_USERS] = {0};
        for (uint32_t i = 0; i < count; i++)
            __builtin_prefetch(bitmaps[i] = bitmap_of(c, block, asked, first + i));
        for (uint32_t i = 0; i < count; i += MAX_BITMAPS_AT_ONCE)
            kernels()->add_bitmaps(bitmaps + i, MIN(count - i, MAX_BITMAPS_AT_ONCE), 0, 1, counts);
        for (size_t slot = 0; slot < BLOCK_USERS; slot++) most[slot] += counts[slot];
    }
}

size_t changes_bytes(const changes *c) {
    return c->slots.capacity + c->slot_of.capacity +
           MIN(blocks_for(changes_count(c)), c->filtered_blocks) * c->cells * BLOCK_BYTES;
}

void changes_free(changes *c) {
    ds_buffer_free(&c->slots);
    ds_buffer_free(&c->slot_of);
    free(c->filter);
}
