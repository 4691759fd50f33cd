#include "items/catalog.h"

#include <stdlib.h>

#include "items/set_samples.h"

#define MAX_ITEMS (1u << 31)

static number_map *own_holdings(catalog *c, uint32_t user) {
    return &catalog_user_at(c, user)->items;
}

static map_slot *slot_of_hash(const catalog *c, uint64_t hash) {
    map_slot *slot = NULL;
    do slot = map_find(&c->by_hash, short_hash(hash), slot);
    while (slot && catalog_item_at(c, slot->value)->hash != hash);
    return slot;
}

uint32_t catalog_find(const catalog *c, uint64_t hash) {
    const map_slot *slot = slot_of_hash(c, hash);
    return slot ? slot->value : 0;
}

void catalog_prefetch(const catalog *c, uint64_t hash) {
    if (c->by_hash.count)
        __builtin_prefetch(&c->by_hash.slots[map_home(&c->by_hash, short_hash(hash))]);
}

/* Each link of a chain of cache misses has a loop of its own, so that the misses overlap. */
void catalog_prefetch_changes(const catalog *c, const uint32_t *users, const uint64_t *hashes,
                              size_t count) {
    uint32_t numbers[EVENT_CHUNK];
    for (size_t i = 0; i < count; i++) catalog_prefetch(c, hashes[i]);
    for (size_t i = 0; users && i < count; i++)
        if (users[i] < catalog_user_slots(c)) __builtin_prefetch(catalog_user_at(c, users[i]), 1);
    for (size_t i = 0; i < count; i++) {
        const map_slot *slot = map_find(&c->by_hash, short_hash(hashes[i]), NULL);
        if ((numbers[i] = slot ? slot->value : 0))
            __builtin_prefetch(catalog_item_at(c, numbers[i]), 1);
    }
    for (size_t i = 0; users && i < count; i++) {
        const number_map held = holdings_of(c, users[i]);
        map_prefetch(&held, numbers[i]);
    }
    for (size_t i = 0; i < count; i++) {
        catalog_item *item = numbers[i] ? catalog_item_at(c, numbers[i]) : NULL;
        if (item) __builtin_prefetch(holders_of(item) + item->count, 1);
    }
}

static ds_status new_item(catalog *c, id name, uint64_t hash, uint32_t *number) {
    TRY(map_reserve(&c->by_hash, 1));
    if (!c->first_free) {
        const size_t next = MAX(catalog_item_slots(c), 1);
        if (next >= MAX_ITEMS) return DS_NO_MEMORY;
        TRY(popularity_reserve(&c->popular, next + 1));
        TRY(buffer_pad(&c->items, (next + 1) * sizeof(catalog_item)));
        c->first_free = (uint32_t)next;
    }
    TRY(id_own(&name));
    catalog_item *item = catalog_item_at(c, *number = c->first_free);
    c->first_free = item->holders.next_free;
    *item = (catalog_item){.hash = hash, .name = name, .capacity = FEW_HOLDERS};
    map_put(&c->by_hash, (map_slot){short_hash(hash), *number});
    return DS_OK;
}

static void free_item(catalog_item *item) {
    id_free(item->name);
    if (item->capacity > FEW_HOLDERS) free(item->holders.many);
}

static void drop_item(catalog *c, uint32_t number) {
    catalog_item *item = catalog_item_at(c, number);
    map_delete(&c->by_hash, slot_of_hash(c, item->hash));
    map_shrink(&c->by_hash);
    free_item(item);
    *item = (catalog_item){.holders.next_free = c->first_free};
    c->first_free = number;
}

static ds_status resize_holders(catalog_item *item) {
    const uint32_t capacity = item->count + item->count / 2 + 3;
    uint32_t *resized = malloc(capacity * sizeof *resized);
    if (!resized) return DS_NO_MEMORY;
    memcpy(resized, holders_of(item), item->count * sizeof *resized);
    if (item->capacity > FEW_HOLDERS) free(item->holders.many);
    item->holders.many = resized;
    item->capacity = capacity;
    return DS_OK;
}

static ds_status reserve_holdings(catalog *c, uint32_t user, uint64_t extra) {
    TRY(buffer_pad(&c->users, (user + 1ull) * sizeof(catalog_user)));
    return map_reserve(own_holdings(c, user), extra);
}

ds_status catalog_add(catalog *c, uint32_t user, uint64_t user_hash, id name, uint64_t hash,
                      bool *is_new) {
    uint32_t number = catalog_find(c, hash);
    TRY(reserve_holdings(c, user, 1));
    if (!number) TRY(new_item(c, name, hash, &number));
    map_slot *slot = map_seek(own_holdings(c, user), number);
    if (!(*is_new = !slot->key)) return DS_OK;
    catalog_item *item = catalog_item_at(c, number);
    if (item->count == item->capacity) TRY(resize_holders(item));
    *slot = (map_slot){number, item->count};
    own_holdings(c, user)->count++;
    holders_of(item)[item->count++] = user;
    popularity_rise(&c->popular, number, item->count);
    catalog_user_at(c, user)->hash = user_hash;
    samples_note(c, holder_set(c, number), user, user_hash, true);
    samples_note(c, item_set(c, user), number, hash, true);
    return DS_OK;
}

/* The item's last holder takes the place of the one who leaves. */
static void leave_holders(catalog *c, uint32_t user, map_slot held) {
    catalog_item *item = catalog_item_at(c, held.key);
    uint32_t *holders = holders_of(item);
    popularity_fall(&c->popular, held.key, item->count);
    const uint32_t moved = holders[held.value] = holders[--item->count];
    map_find(own_holdings(c, moved), held.key, NULL)->value = held.value;
    samples_note(c, holder_set(c, held.key), user, catalog_user_at(c, user)->hash, false);
    if (!item->count) drop_item(c, held.key);
    else if (item->count < item->capacity / 4) (void)resize_holders(item);
}

static void take_away(catalog *c, uint32_t user, map_slot *slot) {
    const uint32_t number = slot->key;
    const uint64_t hash = catalog_item_at(c, number)->hash;
    leave_holders(c, user, *slot);
    map_delete(own_holdings(c, user), slot);
    samples_note(c, item_set(c, user), number, hash, false);
}

void catalog_remove(catalog *c, uint32_t user, uint64_t hash) {
    const number_map held = holdings_of(c, user);
    map_slot *slot = map_find(&held, catalog_find(c, hash), NULL);
    if (!slot) return;
    take_away(c, user, slot);
    map_shrink(own_holdings(c, user));
}

void catalog_clear(catalog *c, uint32_t user) {
    const number_map held = holdings_of(c, user);
    for (uint32_t at = 0; at < held.capacity; at++)
        if (held.slots[at].key) leave_holders(c, user, held.slots[at]);
    if (may_have_a_sample(item_set(c, user))) samples_drop(c, item_set(c, user));
    if (held.capacity) map_free(own_holdings(c, user));
}

void catalog_retain(catalog *c, uint32_t user, bool (*passes)(const void *context, uint64_t hash),
                    const void *context) {
    if (user >= catalog_user_slots(c)) return;
    number_map *held = own_holdings(c, user);
    for (map_slot *slot = held->slots; held->count && slot < held->slots + held->capacity; slot++) {
        while (slot->key && !passes(context, catalog_item_at(c, slot->key)->hash))
            take_away(c, user, slot);
    }
    map_shrink(held);
}

void catalog_write(writer *out, const catalog *c, uint32_t user) {
    const number_map held = holdings_of(c, user);
    write_varint(out, held.count);
    for (uint32_t at = 0; at < held.capacity; at++)
        if (held.slots[at].key) id_write(out, catalog_item_at(c, held.slots[at].key)->name);
}

bool catalog_skip(reader *in) {
    for (uint64_t left = read_varint(in); left && !in->failed; left--) id_read(in);
    return !in->failed;
}

ds_status catalog_read(reader checked, catalog *c, uint32_t user, uint64_t user_hash) {
    uint64_t left = read_varint(&checked);
    TRY(reserve_holdings(c, user, left));
    for (size_t count; (count = MIN(left, EVENT_CHUNK)); left -= count) {
        id names[EVENT_CHUNK];
        uint64_t hashes[EVENT_CHUNK];
        for (size_t i = 0; i < count; i++)
            hashes[i] = id_hash(names[i] = id_read(&checked), c->seed);
        catalog_prefetch_changes(c, NULL, hashes, count);
        for (size_t i = 0; i < count; i++)
            TRY(catalog_add(c, user, user_hash, names[i], hashes[i], &(bool){0}));
    }
    return DS_OK;
}

size_t catalog_bytes(const catalog *c) {
    size_t bytes = c->items.capacity + c->users.capacity + c->by_hash.capacity * sizeof(map_slot) +
                   c->popular.order.capacity + c->popular.places.capacity + samples_bytes(c);
    for (uint32_t user = 0; user < catalog_user_slots(c); user++)
        bytes += holdings_of(c, user).capacity * sizeof(map_slot);
    for (uint32_t number = 1; number < catalog_item_slots(c); number++) {
        const catalog_item *item = catalog_item_at(c, number);
        bytes += item->name.length;
        if (item->capacity > FEW_HOLDERS) bytes += item->capacity * sizeof(uint32_t);
    }
    return bytes;
}

void catalog_free(catalog *c) {
    for (uint32_t user = 0; user < catalog_user_slots(c); user++) map_free(own_holdings(c, user));
    for (uint32_t number = 1; number < catalog_item_slots(c); number++)
        free_item(catalog_item_at(c, number));
    ds_buffer_free(&c->items);
    ds_buffer_free(&c->users);
    ds_buffer_free(&c->popular.order);
    ds_buffer_free(&c->popular.places);
    samples_free(c);
    map_free(&c->by_hash);
}
