/* Answers the steps of a recommendation, from the items that a table keeps. */
#include "base/msgpack.h"
#include "table/table.h"

static bool model_is_valid(const ds_model *m) {
    return m->voters && m->rarity >= 0 && m->sharpness >= 0;
}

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

static ds_status write_hashes(const catalog *c, uint32_t user, ds_buffer *buffer) {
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
    return write_hashes(&table->items, index, out);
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
        const uint32_t number = catalog_find(&table->items, hashes[i]);
        holders[i] = number ? catalog_item_at(&table->items, number)->count : 0;
    }
}

ds_status ds_table_voters(ds_table *table, const ds_model *model, const uint8_t *name, size_t size,
                          const uint64_t *hashes, const uint64_t *holders, size_t count,
                          ds_buffer *names, ds_buffer *weights) {
    if (!model_is_valid(model) || count > DS_MAX_ASKED_ITEMS) return DS_BAD_ARGUMENT;
    ballot *b = &table->ballot;
    const asker asking = {hashes, holders, count, table_find_text(table, name, size)};
    TRY(find_voters(b, &table->items, model, asking, table_name_of, table));
    const uint32_t *voters = (const uint32_t *)b->voters.data;
    writer out = {names, DS_OK};
    msgpack_close(&out, msgpack_open(&out, MSGPACK_ARRAY32), b->voters.size / sizeof *voters);
    for (size_t i = 0; i < b->voters.size / sizeof *voters; i++)
        id_write_msgpack(&out, table_name_of(table, voters[i]));
    TRY(out.status);
    return buffer_append(weights, b->weights.data, b->weights.size);
}

ds_status ds_table_tally(ds_table *table, const uint8_t *names, size_t size, const uint32_t *votes,
                         size_t count, const uint64_t *skipped, size_t skipped_count, size_t top_k,
                         ds_buffer *out) {
    ballot *b = &table->ballot;
    reader in = reader_of(names, size);
    if (msgpack_read_array(&in) != count) return DS_BAD_ARGUMENT;
    b->voters.size = 0;
    for (size_t i = 0; i < count; i++) {
        const msgpack_value name = msgpack_read(&in);
        if (name.kind != VALUE_TEXT) return DS_BAD_ARGUMENT;
        const uint32_t index = table_find_text(table, name.data, name.number);
        TRY(buffer_append(&b->voters, &index, sizeof index));
    }
    TRY(count_votes(b, &table->items, votes, skipped, skipped_count, top_k));
    return buffer_append(out, b->tally.data, b->tally.size);
}

/* ---- All the steps at once, for one user after another ---- */

typedef struct {
    ds_buffer held, holders, votes;
    uint64_t total;
} election;

/* Puts the hashes that find voters first, and counts them. */
static ds_status choose_asked(election *e, size_t *count) {
    uint64_t *held = (uint64_t *)e->held.data;
    const size_t all = e->held.size / sizeof *held;
    TRY(buffer_reserve(&e->holders, 2 * all * sizeof *held));
    const uint64_t least = kth_largest(held, all, DS_MAX_ASKED_ITEMS, (uint64_t *)e->holders.data);
    for (size_t i = *count = 0; i < all; i++) {
        const uint64_t hash = held[i];
        if (hash < least) continue;
        held[i] = held[*count];
        held[(*count)++] = hash;
    }
    return DS_OK;
}

static ds_status elect(ds_table *table, const ds_model *model, uint32_t user, size_t top_k,
                       election *e) {
    ballot *b = &table->ballot;
    size_t asked;
    e->held.size = 0;
    TRY(write_hashes(&table->items, user, &e->held));
    TRY(choose_asked(e, &asked));
    uint64_t *held = (uint64_t *)e->held.data, *holders = (uint64_t *)e->holders.data;
    ds_table_holders(table, held, asked, holders);
    const asker asking = {held, holders, asked, user};
    TRY(find_voters(b, &table->items, model, asking, table_name_of, table));
    const size_t count = b->weights.size / sizeof(double);
    TRY(buffer_reserve(&e->votes, count * sizeof(uint32_t)));
    uint32_t *votes = (uint32_t *)e->votes.data;
    e->total = ds_votes_of_weights(model, (const double *)b->weights.data, count, votes);
    return count_votes(b, &table->items, votes, held, e->held.size / sizeof *held, top_k);
}

static void write_winners(writer *out, const ds_table *table, uint32_t user, uint64_t total) {
    const ds_tally *winners = (const ds_tally *)table->ballot.tally.data;
    const size_t count = table->ballot.tally.size / sizeof *winners;
    id_write_msgpack(out, table_name_of(table, user));
    msgpack_close(out, msgpack_open(out, MSGPACK_ARRAY32), 2);
    msgpack_close(out, msgpack_open(out, MSGPACK_ARRAY32), count);
    for (size_t i = 0; i < count; i++) write_name(out, &table->items, winners[i].hash);
    msgpack_close(out, msgpack_open(out, MSGPACK_ARRAY32), count);
    for (size_t i = 0; i < count; i++)
        msgpack_write_double(out, (double)winners[i].votes / (double)total);
}

ds_status ds_table_recommend_each(ds_table *table, const ds_model *model, size_t top_k,
                                  size_t limit, uint32_t *cursor, ds_buffer *buffer) {
    if (!model_is_valid(model) || !top_k) return DS_BAD_ARGUMENT;
    writer out = {buffer, DS_OK};
    const size_t header = msgpack_open(&out, MSGPACK_MAP32);
    election e = {0};
    size_t written = 0;
    for (; *cursor < table->user_count && written < limit && !out.status; ++*cursor) {
        if (!holdings_of(&table->items, *cursor).count) continue;
        if ((out.status = elect(table, model, *cursor, top_k, &e))) break;
        write_winners(&out, table, *cursor, e.total);
        written++;
    }
    msgpack_close(&out, header, written);
    ds_buffer_free(&e.held);
    ds_buffer_free(&e.holders);
    ds_buffer_free(&e.votes);
    return out.status;
}
