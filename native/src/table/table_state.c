/* Users' stored states: a version, a position, and the sketch or the activity records.
 * Version 2 is for a table that keeps items, and ends with their names. */
#include <stdlib.h>

#include "base/msgpack.h"
#include "table/table.h"

enum { PLAIN_STATE = 1, STATE_WITH_ITEMS };

static bool is_wanted(const user *u, ds_export mode) {
    if (mode == DS_EXPORT_ALL) return user_has_state(u);
    return u->changed && user_has_state(u) == (mode == DS_EXPORT_CHANGED);
}

static void write_state(writer *out, const ds_table *table, uint32_t index, uint64_t position) {
    const user *u = &table->users[index];
    const ds_config *config = &table->config;
    size_t header = msgpack_open(out, MSGPACK_BIN32);
    write_byte(out, config->keep_items ? STATE_WITH_ITEMS : PLAIN_STATE);
    write_varint(out, MAX(position, u->position));
    if (config->min_count) activity_write(out, u->activity, config);
    else sketch_write(out, &u->sketch, config);
    if (config->keep_items) catalog_write(out, &table->items, index);
    msgpack_close(out, header, out->buffer->size - header - MSGPACK_HEADER_BYTES);
}

static void mark_stored_as_it_is(ds_table *table, uint32_t index, bool stored) {
    user *u = &table->users[index];
    table->counts.changed -= u->changed;
    table->counts.stored -= u->stored;
    u->changed = false;
    u->stored = stored && user_has_state(u);
    table->counts.stored += u->stored;
    table_drop_if_empty(table, index);
}

ds_status ds_table_export(ds_table *table, ds_export mode, uint64_t position, size_t limit,
                          uint32_t *cursor, ds_buffer *buffer) {
    TRY(table_merge_logs(table));
    writer out = {buffer, DS_OK};
    size_t header = msgpack_open(&out, MSGPACK_ARRAY32), count = 0;
    uint32_t end = *cursor;
    for (; end < table->user_count && (!count || buffer->size - header < limit); end++) {
        const user *u = &table->users[end];
        if (!is_wanted(u, mode)) continue;
        id_write_msgpack(&out, user_name(u));
        if (user_has_state(u)) write_state(&out, table, end, position);
        else write_byte(&out, MSGPACK_NIL);
        count++;
    }
    msgpack_close(&out, header, 2 * count);
    TRY(out.status);
    for (; *cursor < end; ++*cursor)
        if (mode != DS_EXPORT_ALL && is_wanted(&table->users[*cursor], mode))
            mark_stored_as_it_is(table, *cursor, true);
    return DS_OK;
}

static ds_status read_state(msgpack_value state, const ds_config *config, user *read,
                            reader *items) {
    if (state.kind == VALUE_NIL) return DS_OK;
    if (state.kind != VALUE_BYTES) return DS_CORRUPT;
    reader in = reader_of(state.data, state.number);
    const bool has_items = config->keep_items || (in.left && *in.at == STATE_WITH_ITEMS);
    TRY(read_version(&in, has_items ? STATE_WITH_ITEMS : PLAIN_STATE));
    read->position = read_varint(&in);
    TRY(config->min_count ? activity_read(&in, config, &read->activity)
                          : sketch_read(&in, config, &read->sketch));
    if (config->keep_items) *items = in;
    if (has_items && !catalog_skip(&in)) return DS_CORRUPT;
    return in.left || !user_has_state(read) ? DS_CORRUPT : DS_OK;
}

static ds_status import_user(ds_table *table, id name, msgpack_value state, bool mark_stored) {
    user read = {0};
    uint32_t index = NO_USER;
    const uint64_t hash = id_hash(name, table->config.seed);
    reader items = {0};
    ds_status status = read_state(state, &table->config, &read, &items);
    if (status == DS_OK) status = table_find_or_add(table, name, hash, &index);
    if (status == DS_OK && (status = table_mark_stale(table, index)) != DS_OK)
        table_drop_if_empty(table, index);
    if (status != DS_OK) {
        sketch_free(&read.sketch);
        free(read.activity);
        return status;
    }
    user *u = &table->users[index];
    table_clear_user(table, index);
    table_set_sketch(table, u, read.sketch);
    u->activity = read.activity;
    u->position = read.position;
    if (u->activity) schedule_now(&table->changes, index);
    if (items.left && (status = catalog_read(items, &table->items, index, hash)) != DS_OK)
        table_clear_user(table, index);
    mark_stored_as_it_is(table, index, mark_stored);
    return status;
}

ds_status ds_table_import(ds_table *table, const uint8_t *data, size_t size, bool mark_stored) {
    reader in = reader_of(data, size);
    uint32_t values = msgpack_read_array(&in);
    if (values % 2) return DS_CORRUPT;
    for (; values; values -= 2) {
        msgpack_value text = msgpack_read(&in), state = msgpack_read(&in);
        id name;
        if (text.kind != VALUE_TEXT || !id_of_text(text.data, text.number, &name))
            return DS_CORRUPT;
        TRY(import_user(table, name, state, mark_stored));
    }
    return in.failed || in.left ? DS_CORRUPT : table_refresh(table);
}

void ds_table_unmark_stored(ds_table *table) {
    for (uint32_t index = 0; index < table->user_count; index++)
        if (table->users[index].stored) mark_stored_as_it_is(table, index, false);
}

void ds_table_forget_positions(ds_table *table) {
    for (uint32_t index = 0; index < table->user_count; index++) table->users[index].position = 0;
}
