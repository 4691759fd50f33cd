#include "events/events.h"

#include "base/key.h"
#include "base/msgpack.h"

/* A packed event is a tag, the user, a key unless it is a clear, and a time if the tag says so.
 * A named one has the item's id in place of its key. */
enum { TAG_ADD, TAG_REMOVE, TAG_CLEAR, TAG_TIMED = 4, TAG_IN_ORDER = 8, TAG_NAMED = 16 };

static bool open_column(const ds_ids *column, size_t count, reader *in) {
    *in = reader_of(column->packed, column->packed_size);
    return column->numbers || column->offsets || (msgpack_read_array(in) == count && !in->failed);
}

event_source events_from_columns(const ds_events *columns, uint64_t seed) {
    event_source source = {.columns = columns, .seed = seed};
    if (columns->count && !(open_column(&columns->users, columns->count, &source.users) &&
                            open_column(&columns->items, columns->count, &source.items)))
        source.status = DS_BAD_ARGUMENT;
    return source;
}

event_source events_from_packed(const uint8_t *data, size_t size, uint64_t seed) {
    return (event_source){.packed = reader_of(data, size), .seed = seed};
}

static bool read_packed_id(reader *in, bool optional, id *out) {
    msgpack_value value = msgpack_read(in);
    if (value.kind == VALUE_TEXT) return id_of_text(value.data, value.number, out) || optional;
    *out = id_of_number((int64_t)value.number);
    return value.kind == VALUE_SIGNED ||
           (value.kind == VALUE_UNSIGNED && value.number <= INT64_MAX) ||
           (value.kind == VALUE_NIL && optional);
}

event_source events_of_user(const uint8_t *data, size_t size, ds_op op, uint64_t seed) {
    event_source source = {.model = {.op = op, .in_order = true}, .seed = seed};
    reader in = reader_of(data, size);
    bool sound = (op == DS_ADD || op == DS_REMOVE) && msgpack_read_array(&in) == 2 &&
                 read_packed_id(&in, false, &source.model.user);
    source.items = in;
    uint32_t count = msgpack_read_array(&in);
    if (in.failed) {
        in = source.items;
        count = 1;
    }
    source.items = in;
    for (id item; sound && count; count--) sound = read_packed_id(&in, false, &item);
    if (sound && !in.left) source.model.user_hash = id_hash(source.model.user, seed);
    else source.status = DS_BAD_EVENT;
    return source;
}

static size_t next_of_user(event_source *source, event *chunk) {
    size_t count = 0;
    for (id item;
         count < EVENT_CHUNK && source->items.left && read_packed_id(&source->items, false, &item);
         count++) {
        chunk[count] = source->model;
        chunk[count].key = key_of_hash(id_hash(item, source->seed));
        if (source->names) source->names[count] = item;
    }
    return count;
}

static inline bool id_at_offset(const ds_ids *column, size_t index, id *out) {
    uint64_t start = (uint64_t)column->offsets[index], end = (uint64_t)column->offsets[index + 1];
    return start < end && end <= column->packed_size &&
           id_of_text(column->packed + start, end - start, out);
}

static inline bool next_id(const ds_ids *column, reader *in, size_t index, bool optional, id *out) {
    if (column->offsets) return id_at_offset(column, index, out) || optional;
    if (!column->numbers) return read_packed_id(in, optional, out);
    *out = id_of_number(column->numbers[index]);
    return true;
}

static size_t next_from_columns(event_source *source, event *chunk) {
    const ds_events columns = *source->columns;
    const uint64_t seed = source->seed;
    id *const names = source->names;
    const size_t first = source->taken, count = MIN(EVENT_CHUNK, columns.count - first);
    for (size_t i = 0; i < count; i++) {
        int op = columns.ops ? columns.ops[first + i] : DS_ADD;
        int64_t time = columns.times ? columns.times[first + i] : 0;
        id user, item = id_of_number(0);
        if (op < DS_REMOVE || op > DS_CLEAR || op == 0 || time < 0 || time > DS_MAX_TIME ||
            !next_id(&columns.users, &source->users, first + i, false, &user) ||
            !next_id(&columns.items, &source->items, first + i, op == DS_CLEAR, &item)) {
            source->status = DS_BAD_EVENT;
            return i;
        }
        if (!chunk) continue;
        if (names) names[i] = item;
        chunk[i] = (event){user, id_hash(user, seed), key_of_hash(id_hash(item, seed)), time,
                           op,   columns.in_order};
    }
    return count;
}

/* NO_KEY if the event lacks a name that is needed. */
static uint64_t read_key(event_source *source, unsigned tag, size_t index) {
    if (!(tag & TAG_NAMED))
        return source->names ? NO_KEY : read_little_endian(&source->packed, KEY_BYTES);
    const id item = id_read(&source->packed);
    if (source->names) source->names[index] = item;
    return key_of_hash(id_hash(item, source->seed));
}

static size_t next_from_packed(event_source *source, event *chunk) {
    static const ds_op ops[] = {DS_ADD, DS_REMOVE, DS_CLEAR};
    reader *in = &source->packed;
    size_t count = 0;
    for (; count < EVENT_CHUNK && in->left; count++) {
        unsigned tag = read_byte(in),
                 kind = tag & ~(unsigned)(TAG_TIMED | TAG_IN_ORDER | TAG_NAMED);
        id user = id_read(in);
        uint64_t key = kind == TAG_CLEAR ? 0 : read_key(source, tag, count);
        int64_t time = tag & TAG_TIMED ? (int64_t)read_little_endian(in, TIME_BYTES) : 0;
        if (in->failed || kind > TAG_CLEAR || key == NO_KEY || time > DS_MAX_TIME) {
            source->status = DS_CORRUPT;
            break;
        }
        chunk[count] =
            (event){user, id_hash(user, source->seed), key, time, ops[kind], tag & TAG_IN_ORDER};
    }
    return count;
}

size_t events_next(event_source *source, event chunk[EVENT_CHUNK]) {
    if (source->status != DS_OK) return 0;
    size_t count = (source->columns    ? next_from_columns
                    : source->model.op ? next_of_user
                                       : next_from_packed)(source, chunk);
    source->taken += count;
    return count;
}

ds_status ds_events_check(const ds_events *events, size_t *bad) {
    event_source source = events_from_columns(events, 0);
    while (events_next(&source, NULL)) continue;
    *bad = source.taken;
    return source.status;
}

static ds_status pack_event(const event *next, const id *name, ds_buffer *shard) {
    writer out = {shard, DS_OK};
    uint8_t kind = next->op == DS_ADD ? TAG_ADD : next->op == DS_REMOVE ? TAG_REMOVE : TAG_CLEAR;
    write_byte(&out, kind | (next->time ? TAG_TIMED : 0) | (next->in_order ? TAG_IN_ORDER : 0) |
                         (name ? TAG_NAMED : 0));
    id_write(&out, next->user);
    if (kind != TAG_CLEAR && name) id_write(&out, *name);
    else if (kind != TAG_CLEAR) write_bytes(&out, &next->key, KEY_BYTES);
    if (next->time) write_bytes(&out, &next->time, TIME_BYTES);
    return out.status;
}

static ds_status pack_all(event_source source, bool with_names, uint32_t shard_count,
                          ds_buffer *shards) {
    if (shard_count == 0) return DS_BAD_ARGUMENT;
    id names[EVENT_CHUNK];
    source.names = with_names ? names : NULL;
    event chunk[EVENT_CHUNK];
    for (size_t count; (count = events_next(&source, chunk));)
        for (size_t i = 0; i < count; i++)
            TRY(pack_event(&chunk[i], with_names ? &names[i] : NULL,
                           &shards[shard_of_hash(chunk[i].user_hash, shard_count)]));
    return source.status;
}

ds_status ds_events_pack(const ds_events *events, uint64_t seed, bool with_names,
                         uint32_t shard_count, ds_buffer *shards) {
    return pack_all(events_from_columns(events, seed), with_names, shard_count, shards);
}

ds_status ds_events_repack(const uint8_t *packed, size_t size, uint64_t seed, bool with_names,
                           uint32_t shard_count, ds_buffer *shards) {
    return pack_all(events_from_packed(packed, size, seed), with_names, shard_count, shards);
}

ds_status ds_events_shards(const ds_events *events, uint64_t seed, uint32_t shard_count,
                           uint32_t *shards) {
    event_source source = events_from_columns(events, seed);
    event chunk[EVENT_CHUNK];
    for (size_t count; (count = events_next(&source, chunk));)
        for (size_t i = 0; i < count; i++)
            *shards++ = shard_of_hash(chunk[i].user_hash, shard_count);
    return source.status;
}
