/* Reads the items that a table keeps. */
#include "base/msgpack.h"
#include "table/table.h"

ds_status ds_item_hashes(const uint8_t *names, size_t size, uint64_t seed, ds_buffer *buffer) {
    reader in = reader_of(names, size);
    writer out = {buffer, DS_OK};
    for (uint32_t left = msgpack_read_array(&in); left; left--) {
        const msgpack_value text = msgpack_read(&in);
        id name;
        if (text.kind != VALUE_TEXT || !id_of_text(text.data, text.number, &name))
            return DS_BAD_ARGUMENT;
        write_bytes(&out, &(uint64_t){id_hash(name, seed)}, sizeof(uint64_t));
    }
    return in.failed ? DS_BAD_ARGUMENT : out.status;
}

ds_status table_write_held(const ds_table *table, uint32_t user, ds_buffer *buffer) {
    const catalog *c = &table->items;
    writer out = {buffer, DS_OK};
    const number_map held = holdings_of(c, user);
    for (uint32_t at = 0; at < held.capacity; at++)
        if (held.slots[at].key)
            write_bytes(&out, &catalog_item_at(c, held.slots[at].key)->hash, sizeof(uint64_t));
    return out.status;
}

ds_status ds_table_held(const ds_table *table, const uint8_t *name, size_t size, bool *is_folded,
                        ds_buffer *out) {
    const uint32_t index = table_find_text(table, name, size);
    *is_folded = index != NO_USER && table->users[index].sketch.exact.level;
    return table_write_held(table, index, out);
}

size_t ds_table_held_count(const ds_table *table, const uint8_t *name, size_t size) {
    return holdings_of(&table->items, table_find_text(table, name, size)).count;
}

static void write_name(writer *out, const catalog *c, uint64_t hash) {
    const uint32_t number = catalog_find(c, hash);
    if (number) id_write_msgpack(out, catalog_item_at(c, number)->name);
    else write_byte(out, MSGPACK_NIL);
}

ds_status ds_table_item_names(const ds_table *table, const uint64_t *hashes, size_t count,
                              ds_buffer *buffer) {
    writer out = {buffer, DS_OK};
    msgpack_close(&out, msgpack_open(&out, MSGPACK_ARRAY32), count);
    for (size_t i = 0; i < count; i++) write_name(&out, &table->items, hashes[i]);
    return out.status;
}

void ds_table_holders(const ds_table *table, const uint64_t *hashes, size_t count,
                      uint64_t *holders) {
    for (size_t i = 0; i < count; i++) {
        catalog_prefetch(&table->items, hashes[MIN(i + 16, count - 1)]);
        const uint32_t number = catalog_find(&table->items, hashes[i]);
        holders[i] = number ? catalog_item_at(&table->items, number)->count : 0;
    }
}
