/* What `keep_items` keeps beside the sketches: each item's name and holders, and each user's items.
 *
 * Items are told apart by their whole 64-bit hash, and are numbered from 1. One goes, name and all,
 * with its last holder. Users have their table's numbers. */
#pragma once

#include "base/id.h"
#include "items/number_map.h"
#include "items/popularity.h"

#define FEW_HOLDERS 2

typedef struct {
    uint64_t hash;
    id name; /* it owns the text */
    union {
        uint32_t few[FEW_HOLDERS], *many;
        uint32_t next_free;
    } holders;
    uint32_t count, capacity; /* of the holders. A free item has none. */
} catalog_item;

typedef struct {
    number_map items; /* from each item to the user's place among its holders */
    uint64_t hash;
} catalog_user;

/* Start it zeroed, and set the seed. */
typedef struct {
    uint64_t seed;
    ds_buffer items;
    ds_buffer users;
    number_map by_hash;
    uint32_t first_free;
    popularity popular;
    ds_buffer samples;        /* see set_samples.h */
    number_map sample_places; /* in those, by the key of a set */
} catalog;

static inline size_t catalog_item_slots(const catalog *c) {
    return c->items.size / sizeof(catalog_item);
}

static inline catalog_item *catalog_item_at(const catalog *c, uint32_t number) {
    return (catalog_item *)c->items.data + number;
}

static inline uint32_t *holders_of(catalog_item *item) {
    return item->capacity > FEW_HOLDERS ? item->holders.many : item->holders.few;
}

static inline size_t catalog_user_slots(const catalog *c) {
    return c->users.size / sizeof(catalog_user);
}

static inline catalog_user *catalog_user_at(const catalog *c, uint32_t user) {
    assert(user < catalog_user_slots(c));
    return (catalog_user *)c->users.data + user;
}

static inline number_map holdings_of(const catalog *c, uint32_t user) {
    return user < catalog_user_slots(c) ? catalog_user_at(c, user)->items : (number_map){0};
}

/* The item's number, or 0 if nobody holds it. */
uint32_t catalog_find(const catalog *c, uint64_t hash);
void catalog_prefetch(const catalog *c, uint64_t hash);

/* Fetches what up to EVENT_CHUNK adds or removes will read. `users` may be guesses, or NULL. */
void catalog_prefetch_changes(const catalog *c, const uint32_t *users, const uint64_t *hashes,
                              size_t count);

/* After an error the user holds what they held. */
ds_status catalog_add(catalog *c, uint32_t user, uint64_t user_hash, id name, uint64_t hash,
                      bool *is_new);
void catalog_remove(catalog *c, uint32_t user, uint64_t hash);
void catalog_clear(catalog *c, uint32_t user);

/* Removes those of the user's items that do not pass. */
void catalog_retain(catalog *c, uint32_t user, bool (*passes)(const void *context, uint64_t hash),
                    const void *context);

/* A user's stored items are a count, and then the names. Reading adds them to the user. */
void catalog_write(writer *out, const catalog *c, uint32_t user);
bool catalog_skip(reader *in);
ds_status catalog_read(reader checked, catalog *c, uint32_t user, uint64_t user_hash);

size_t catalog_bytes(const catalog *c); /* visits every user and item */
void catalog_free(catalog *c);
