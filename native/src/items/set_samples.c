#include "items/set_samples.h"

#define EVERY_LOT (1ull << 32)

typedef struct {
    uint32_t number, lot;
} member;

/* It serves its set from three quarters of the size that it was built for, to half as much again.
 */
typedef struct {
    ds_buffer members; /* in no order: an add stays in the cache, and a removal has to search */
    uint32_t key, built_for;
    uint64_t bound;
} kept_sample;

static uint32_t short_lot(uint64_t hash) { return (uint32_t)(lot_of(hash) >> 32); }

static uint64_t bound_for(member_set set, uint64_t total) {
    return total <= set.limit ? EVERY_LOT : set.limit * EVERY_LOT / total;
}

static size_t sample_count(const catalog *c) { return c->samples.size / sizeof(kept_sample); }

static kept_sample *sample_at(const catalog *c, size_t place) {
    return (kept_sample *)c->samples.data + place;
}

static kept_sample *kept_for(const catalog *c, member_set set) {
    const map_slot *slot = map_find(&c->sample_places, set.key, NULL);
    return slot ? sample_at(c, slot->value) : NULL;
}

static size_t member_count(const kept_sample *kept) { return kept->members.size / sizeof(member); }

static uint32_t lot_of_member(const catalog *c, member_set set, uint32_t number) {
    return short_lot(set.key & 1 ? catalog_item_at(c, number)->hash
                                 : catalog_user_at(c, number)->hash);
}

static size_t read_all(const catalog *c, member_set set, uint32_t *restrict out) {
    if (!(set.key & 1)) {
        memcpy(out, holders_of(catalog_item_at(c, set.key >> 1)), set.count * sizeof *out);
        return set.count;
    }
    const number_map held = holdings_of(c, set.key >> 1);
    size_t count = 0;
    for (uint32_t at = 0; at < held.capacity; at++) count += (out[count] = held.slots[at].key) != 0;
    return count;
}

static ds_status read_under(const catalog *c, member_set set, uint64_t bound, ds_buffer *buffer) {
    const kept_sample *kept = bound < EVERY_LOT ? kept_for(c, set) : NULL;
    kept = kept && kept->bound >= bound ? kept : NULL;
    TRY(buffer_reserve(buffer,
                       ((kept ? member_count(kept) : set.count) + 1ull) * sizeof(uint32_t)));
    uint32_t *out = (uint32_t *)(buffer->data + buffer->size);
    size_t count = 0;
    if (kept) {
        const member *members = (const member *)kept->members.data;
        for (size_t i = 0, all = member_count(kept); i < all; i++) {
            out[count] = members[i].number;
            count += members[i].lot < bound;
        }
    } else if (bound == EVERY_LOT) {
        count = read_all(c, set, out);
    } else {
        for (size_t i = 0, all = read_all(c, set, out); i < all; i++) {
            const uint32_t number = out[count] = out[i];
            count += lot_of_member(c, set, number) < bound;
        }
    }
    buffer->size += count * sizeof *out;
    return DS_OK;
}

ds_status samples_read(const catalog *c, member_set set, uint64_t total, ds_buffer *out) {
    return read_under(c, set, bound_for(set, total), out);
}

void samples_drop(catalog *c, member_set set) {
    kept_sample *kept = kept_for(c, set);
    if (!kept) return;
    ds_buffer_free(&kept->members);
    *kept = *sample_at(c, sample_count(c) - 1);
    c->samples.size -= sizeof *kept;
    map_find(&c->sample_places, kept->key, NULL)->value = (uint32_t)(kept - sample_at(c, 0));
    map_delete(&c->sample_places, map_find(&c->sample_places, set.key, NULL));
}

/* A set that has grown takes its new sample from the old one, and so visits no other member. */
static ds_status build(catalog *c, member_set set, ds_buffer *chosen) {
    kept_sample made = {{0}, set.key, set.count, bound_for(set, set.count / 4 * 3)};
    const ds_status status = read_under(c, set, made.bound, chosen);
    samples_drop(c, set);
    TRY(status);
    TRY(buffer_reserve(&c->samples, sizeof made));
    TRY(map_reserve(&c->sample_places, 1));
    const size_t count = chosen->size / sizeof(uint32_t);
    TRY(buffer_pad(&made.members, count * sizeof(member)));
    for (size_t i = 0; i < count; i++) {
        const uint32_t number = ((const uint32_t *)chosen->data)[i];
        ((member *)made.members.data)[i] = (member){number, lot_of_member(c, set, number)};
    }
    map_put(&c->sample_places, (map_slot){set.key, (uint32_t)sample_count(c)});
    return buffer_append(&c->samples, &made, sizeof made);
}

static bool follow(kept_sample *kept, member changed, bool has_joined) {
    if (changed.lot >= kept->bound) return true;
    if (has_joined) return buffer_append(&kept->members, &changed, sizeof changed) == DS_OK;
    member *members = (member *)kept->members.data, *hole = members;
    while (hole->number != changed.number) hole++;
    *hole = members[member_count(kept) - 1];
    kept->members.size -= sizeof(member);
    return true;
}

void samples_update(catalog *c, member_set set, uint32_t number, uint64_t hash, bool has_joined) {
    kept_sample *kept = kept_for(c, set);
    if (kept && !follow(kept, (member){number, short_lot(hash)}, has_joined)) samples_drop(c, set);
    else if (kept && set.count >= kept->built_for / 4 * 3 &&
             set.count <= kept->built_for / 2 * 3ull)
        return;
    ds_buffer chosen = {0};
    if (set.count < 2 * set.limit) samples_drop(c, set);
    else (void)build(c, set, &chosen);
    ds_buffer_free(&chosen);
}

size_t samples_bytes(const catalog *c) {
    size_t bytes = c->samples.capacity + c->sample_places.capacity * sizeof(map_slot);
    for (size_t place = 0; place < sample_count(c); place++)
        bytes += sample_at(c, place)->members.capacity;
    return bytes;
}

void samples_free(catalog *c) {
    for (size_t place = 0; place < sample_count(c); place++)
        ds_buffer_free(&sample_at(c, place)->members);
    ds_buffer_free(&c->samples);
    map_free(&c->sample_places);
}
