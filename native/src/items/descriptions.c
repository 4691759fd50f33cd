#include "items/descriptions.h"

#include <stdlib.h>

#include "base/msgpack.h"
#include "base/sorting.h"

#define FEW_DEAD_BYTES 4096

enum { IS_SHOWN, IS_HIDDEN, IS_DEAD };

typedef struct {
    uint64_t hash;
    id name;           /* it owns the text */
    ds_buffer records; /* the offsets of those that have it, dead ones too */
} tag;

/* As bytes: the hash, the state, the tags' count and numbers, the name, and the title's length and
 * text. The start of one is enough to filter by. */
typedef struct {
    uint64_t hash;
    uint8_t state, tag_count;
    uint32_t tags[DS_MAX_TAGS];
    id name;
    msgpack_value title;
    size_t size;
} record;

static tag *tag_at(const ds_descriptions *d, size_t number) { return (tag *)d->tags.data + number; }

static size_t tag_count(const ds_descriptions *d) { return d->tags.size / sizeof(tag); }

static reader read_start(const ds_descriptions *d, uint32_t offset, record *r) {
    reader in = reader_of(d->records.data + offset, d->records.size - offset);
    r->hash = read_little_endian(&in, sizeof r->hash);
    r->state = read_byte(&in);
    r->tag_count = read_byte(&in);
    for (uint8_t i = 0; i < r->tag_count; i++) r->tags[i] = (uint32_t)read_varint(&in);
    return in;
}

static void read_record(const ds_descriptions *d, uint32_t offset, record *r) {
    reader in = read_start(d, offset, r);
    r->name = id_read(&in);
    r->title.number = read_varint(&in);
    r->title.data = read_bytes(&in, r->title.number);
    r->size = d->records.size - offset - in.left;
}

static map_slot *slot_of_item(const ds_descriptions *d, uint64_t hash) {
    map_slot *slot = NULL;
    do slot = map_find(&d->by_item, short_hash(hash), slot);
    while (slot && memcmp(d->records.data + slot->value, &hash, sizeof hash));
    return slot;
}

static const map_slot *slot_of_tag(const ds_descriptions *d, uint64_t hash) {
    const map_slot *slot = NULL;
    do slot = map_find(&d->by_tag, short_hash(hash), slot);
    while (slot && tag_at(d, slot->value)->hash != hash);
    return slot;
}

/* Finds or makes the tag, with room for one more record. */
static ds_status ready_tag(ds_descriptions *d, id name, uint32_t *number) {
    const uint64_t hash = id_hash(name, d->seed);
    const map_slot *slot = slot_of_tag(d, hash);
    *number = slot ? slot->value : (uint32_t)tag_count(d);
    if (!slot) {
        TRY(map_reserve(&d->by_tag, 1));
        TRY(buffer_reserve(&d->tags, sizeof(tag)));
        TRY(id_own(&name));
        TRY(buffer_append(&d->tags, &(tag){hash, name, {0}}, sizeof(tag)));
        map_put(&d->by_tag, (map_slot){short_hash(hash), *number});
    }
    return buffer_reserve(&tag_at(d, *number)->records, sizeof(uint32_t));
}

static void forget(ds_descriptions *d, uint64_t hash) {
    map_slot *slot = slot_of_item(d, hash);
    if (!slot) return;
    record old;
    read_record(d, slot->value, &old);
    d->records.data[slot->value + sizeof hash] = IS_DEAD;
    d->dead_bytes += old.size;
    d->hidden_count -= old.state == IS_HIDDEN;
    d->title_count -= old.title.number > 0;
    map_delete(&d->by_item, slot);
}

/* After an error, the item has the description that it had. */
static ds_status put(ds_descriptions *d, const record *r) {
    const size_t offset = d->records.size;
    if (offset > UINT32_MAX) return DS_NO_MEMORY;
    TRY(map_reserve(&d->by_item, 1));
    writer out = {&d->records, DS_OK};
    write_bytes(&out, &r->hash, sizeof r->hash);
    write_bytes(&out, (uint8_t[]){r->state, r->tag_count}, 2);
    for (uint8_t i = 0; i < r->tag_count; i++) write_varint(&out, r->tags[i]);
    id_write(&out, r->name);
    write_varint(&out, r->title.number);
    write_bytes(&out, r->title.data, r->title.number);
    if (out.status != DS_OK) d->records.size = offset;
    TRY(out.status);
    forget(d, r->hash);
    map_put(&d->by_item, (map_slot){short_hash(r->hash), (uint32_t)offset});
    d->hidden_count += r->state == IS_HIDDEN;
    d->title_count += r->title.number > 0;
    for (uint8_t i = 0; i < r->tag_count; i++)
        TRY(buffer_append(&tag_at(d, r->tags[i])->records, &(uint32_t){(uint32_t)offset}, 4));
    return DS_OK;
}

static bool read_id(reader *in, id *name) {
    const msgpack_value text = msgpack_read(in);
    return text.kind == VALUE_TEXT && id_of_text(text.data, text.number, name);
}

static ds_status take_row(ds_descriptions *d, reader *in) {
    record r;
    if (msgpack_read_array(in) != 4 || !read_id(in, &r.name)) return DS_CORRUPT;
    const uint32_t count = msgpack_read_array(in);
    if (count > DS_MAX_TAGS) return DS_CORRUPT;
    for (r.tag_count = 0; r.tag_count < count; r.tag_count++) {
        id name;
        if (!read_id(in, &name)) return DS_CORRUPT;
        TRY(ready_tag(d, name, &r.tags[r.tag_count]));
    }
    r.title = msgpack_read(in);
    const uint8_t hidden = read_byte(in);
    if (hidden != MSGPACK_FALSE && hidden != MSGPACK_TRUE) return DS_CORRUPT;
    if (r.title.kind != VALUE_TEXT && r.title.kind != VALUE_NIL) return DS_CORRUPT;
    r.state = hidden == MSGPACK_TRUE ? IS_HIDDEN : IS_SHOWN;
    r.hash = id_hash(r.name, d->seed);
    if (count || r.title.number || r.state == IS_HIDDEN) return put(d, &r);
    forget(d, r.hash);
    return DS_OK;
}

static void clear(ds_descriptions *d) {
    for (size_t number = 0; number < tag_count(d); number++) {
        id_free(tag_at(d, number)->name);
        ds_buffer_free(&tag_at(d, number)->records);
    }
    ds_buffer_free(&d->records);
    ds_buffer_free(&d->tags);
    map_free(&d->by_item);
    map_free(&d->by_tag);
}

static ds_status copy_the_living(const ds_descriptions *d, ds_descriptions *to) {
    record r;
    for (size_t offset = 0; offset < d->records.size; offset += r.size) {
        read_record(d, (uint32_t)offset, &r);
        if (r.state == IS_DEAD) continue;
        for (uint8_t i = 0; i < r.tag_count; i++)
            TRY(ready_tag(to, tag_at(d, r.tags[i])->name, &r.tags[i]));
        TRY(put(to, &r));
    }
    return DS_OK;
}

ds_status ds_describe(ds_descriptions *d, const uint8_t *rows, size_t size) {
    reader in = reader_of(rows, size);
    for (uint32_t left = msgpack_read_array(&in); left; left--) TRY(take_row(d, &in));
    if (d->dead_bytes > FEW_DEAD_BYTES + d->records.size / 2) {
        ds_descriptions fresh = {.seed = d->seed}, old = *d;
        const bool is_copied =
            copy_the_living(d, &fresh) == DS_OK; /* if not, it only stays large */
        if (is_copied) *d = fresh;
        clear(is_copied ? &old : &fresh);
    }
    return in.failed || in.left ? DS_CORRUPT : DS_OK;
}

static void write_title(writer *out, msgpack_value title) {
    if (title.number) msgpack_close(out, msgpack_open(out, MSGPACK_STR32), title.number);
    else write_byte(out, MSGPACK_NIL);
    write_bytes(out, title.data, title.number);
}

static void write_row(writer *out, const ds_descriptions *d, const record *r) {
    msgpack_close(out, msgpack_open(out, MSGPACK_ARRAY32), 4);
    id_write_msgpack(out, r->name);
    msgpack_close(out, msgpack_open(out, MSGPACK_ARRAY32), r->tag_count);
    for (uint8_t i = 0; i < r->tag_count; i++) id_write_msgpack(out, tag_at(d, r->tags[i])->name);
    write_title(out, r->title);
    write_byte(out, r->state == IS_HIDDEN ? MSGPACK_TRUE : MSGPACK_FALSE);
}

ds_status ds_descriptions_read(const ds_descriptions *d, const ds_numbers *items,
                               ds_buffer *buffer) {
    writer out = {buffer, DS_OK};
    const size_t header = msgpack_open(&out, MSGPACK_ARRAY32);
    size_t count = 0;
    record r;
    for (size_t at = 0; at < (items ? items->count : d->records.size); at += items ? 1 : r.size) {
        const map_slot *slot = items ? slot_of_item(d, items->numbers[at]) : NULL;
        if (items && !slot) continue;
        read_record(d, slot ? slot->value : (uint32_t)at, &r);
        if (r.state != IS_DEAD) write_row(&out, d, &r);
        count += r.state != IS_DEAD;
    }
    msgpack_close(&out, header, count);
    return out.status;
}

void descriptions_write_title(writer *out, const ds_descriptions *d, uint64_t item) {
    const map_slot *slot = slot_of_item(d, item);
    record r;
    if (slot) read_record(d, slot->value, &r);
    write_title(out, slot ? r.title : (msgpack_value){0});
}

static bool passes(const ds_descriptions *d, const record *r, ds_numbers tags) {
    for (size_t wanted = 0; wanted < tags.count; wanted++) {
        uint8_t i = 0;
        while (i < r->tag_count && tag_at(d, r->tags[i])->hash != tags.numbers[wanted]) i++;
        if (i == r->tag_count) return false;
    }
    return r->state == IS_SHOWN;
}

bool descriptions_pass(const ds_descriptions *d, uint64_t item, ds_numbers tags) {
    const map_slot *slot = slot_of_item(d, item);
    if (!slot) return !tags.count;
    record r;
    read_start(d, slot->value, &r);
    return passes(d, &r, tags);
}

/* The records of the tag that has fewest. With no tags, there seem to be more than any limit. */
static ds_buffer rarest_of(const ds_descriptions *d, ds_numbers tags) {
    ds_buffer rarest = {.size = SIZE_MAX};
    for (size_t i = 0; i < tags.count; i++) {
        const map_slot *slot = slot_of_tag(d, tags.numbers[i]);
        const ds_buffer records = slot ? tag_at(d, slot->value)->records : (ds_buffer){0};
        if (records.size < rarest.size) rarest = records;
    }
    return rarest;
}

size_t descriptions_most_tagged(const ds_descriptions *d, ds_numbers tags) {
    return rarest_of(d, tags).size / sizeof(uint32_t);
}

ds_status ds_descriptions_tagged(const ds_descriptions *d, ds_numbers tags, ds_buffer *out) {
    if (!tags.count) return DS_BAD_ARGUMENT;
    const ds_buffer offsets = rarest_of(d, tags);
    record r;
    for (size_t i = 0; i < offsets.size / sizeof(uint32_t); i++) {
        read_start(d, ((const uint32_t *)offsets.data)[i], &r);
        if (passes(d, &r, tags)) TRY(buffer_append(out, &r.hash, sizeof r.hash));
    }
    return DS_OK;
}

void ds_descriptions_sift(const ds_descriptions *d, ds_numbers items, ds_numbers tags,
                          uint8_t *bits) {
    const ds_buffer offsets = rarest_of(d, tags);
    const size_t listed = offsets.size / sizeof(uint32_t);
    for (size_t i = 0; listed >= items.count && i < items.count; i++)
        bits[i / 8] |= (uint8_t)(descriptions_pass(d, items.numbers[i], tags) << i % 8);
    record r;
    for (size_t i = 0; listed < items.count && i < listed; i++) {
        read_start(d, ((const uint32_t *)offsets.data)[i], &r);
        const size_t at = find_sorted(items.numbers, items.count, 1, r.hash);
        if (at < items.count && passes(d, &r, tags)) bits[at / 8] |= (uint8_t)(1 << at % 8);
    }
}

ds_description_counts ds_descriptions_count(const ds_descriptions *d) {
    size_t bytes = d->records.capacity + d->tags.capacity +
                   (d->by_item.capacity + (size_t)d->by_tag.capacity) * sizeof(map_slot);
    for (size_t number = 0; number < tag_count(d); number++)
        bytes += tag_at(d, number)->name.length + tag_at(d, number)->records.capacity;
    return (ds_description_counts){d->by_item.count, d->title_count, bytes};
}

ds_status ds_descriptions_new(uint64_t seed, ds_descriptions **out) {
    if ((*out = calloc(1, sizeof **out))) (*out)->seed = seed;
    return *out ? DS_OK : DS_NO_MEMORY;
}

void ds_descriptions_free(ds_descriptions *d) {
    clear(d);
    free(d);
}
