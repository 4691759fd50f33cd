/* Reads names, samples, sketches and sizes out of a table. */
#include "base/msgpack.h"
#include "table/table.h"

ds_status ds_table_names(const ds_table *table, const uint32_t *indexes, size_t count,
                         ds_buffer *buffer) {
    writer out = {buffer, DS_OK};
    size_t header = msgpack_open(&out, MSGPACK_ARRAY32), written = 0;
    for (size_t i = 0; i < (indexes ? count : table->user_count); i++) {
        size_t index = indexes ? indexes[i] : i;
        if (index < table->user_count && !sketch_is_empty(&table->users[index].sketch)) {
            id_write_msgpack(&out, user_name(&table->users[index]));
            written++;
        } else if (indexes) {
            return DS_BAD_ARGUMENT;
        }
    }
    msgpack_close(&out, header, written);
    return out.status;
}

bool table_write_sample(const ds_table *table, uint32_t index, writer *out) {
    const user *u = &table->users[index];
    if (index + PREFETCH_USERS < table->user_count)
        keyset_prefetch_start(&u[PREFETCH_USERS].sketch.exact);
    if (sketch_is_empty(&u->sketch)) return false;
    sample_write(out, user_name(u), sample_of(&u->sketch, &table->config));
    return true;
}

ds_status ds_table_samples(ds_table *table, size_t limit, uint32_t *cursor, uint32_t *users,
                           ds_buffer *buffer) {
    TRY(table_merge_logs(table));
    writer out = {buffer, DS_OK};
    const size_t start = buffer->size;
    for (*users = 0; *cursor < table->user_count && (!*users || buffer->size - start < limit);
         ++*cursor)
        *users += table_write_sample(table, *cursor, &out);
    return out.status;
}

static user *find_holder(ds_table *table, const uint8_t *text, size_t size) {
    const uint32_t index = table_find_text(table, text, size);
    return index == NO_USER || sketch_is_empty(&table->users[index].sketch) ? NULL
                                                                            : &table->users[index];
}

ds_status ds_table_sample(ds_table *table, const uint8_t *name, size_t size, ds_buffer *buffer) {
    writer out = {buffer, DS_OK};
    user *u = find_holder(table, name, size);
    if (!u) return DS_OK;
    TRY(keyset_merge(&u->sketch.exact));
    sample_write(&out, user_name(u), sample_of(&u->sketch, &table->config));
    return out.status;
}

ds_status ds_table_sketch(ds_table *table, const uint8_t *name, size_t size, ds_buffer *buffer) {
    writer out = {buffer, DS_OK};
    user *u = find_holder(table, name, size);
    if (!u) return DS_OK;
    TRY(keyset_merge(&u->sketch.exact));
    sketch_write(&out, &u->sketch, &table->config);
    return out.status;
}

ds_status ds_table_survey(ds_table *table, ds_survey *survey) {
    TRY(table_merge_logs(table));
    *survey = (ds_survey){.users = table->counts.users};
    for (uint32_t index = 0; index < table->user_count; index++)
        survey->keys += sample_of(&table->users[index].sketch, &table->config).count;
    for (size_t at = 0; at <= table->index_mask; at++) {
        const index_slot slot = table->index[at];
        if (slot.hash > UINT32_MAX / DS_SURVEY_THINNING || slot.user == NO_USER) continue;
        const sample s = sample_of(&table->users[slot.user].sketch, &table->config);
        for (uint32_t i = 0; i < s.count; i++)
            survey->cells[key_low_bits(s.keys, i) % DS_SURVEY_CELLS]++;
    }
    return DS_OK;
}

ds_usage ds_table_usage(ds_table *table) {
    (void)table_merge_logs(table); /* if that fails, a stuck row may go uncounted */
    ds_usage usage = {.bytes = sizeof *table + table->user_capacity * sizeof(user) +
                               (table->index_mask + 1ull) * sizeof(index_slot) +
                               ds_table_counts(table).list_bytes +
                               proactive_bytes(table->proactive) + schedule_bytes(&table->changes) +
                               catalog_bytes(&table->items)};
    for (uint32_t i = 0; i < table->user_count; i++) {
        const user *u = &table->users[i];
        usage.bytes += (name_is_allocated(u) ? u->name_length : 0) +
                       sketch_bytes(&u->sketch, &table->config) +
                       activity_bytes(u->activity, &table->config);
        usage.folded_rows += u->sketch.exact.level;
        usage.stuck_rows += sketch_is_stuck(&u->sketch, &table->config);
        if (u->activity) usage.activity_records += u->activity->count;
    }
    return usage;
}
