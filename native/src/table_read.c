/* Copies names, samples and sketches out of a table. */
#include "msgpack.h"
#include "parallel.h"
#include "table.h"

#define PIECE_USERS 128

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

static bool write_sample(const ds_table *table, uint32_t index, writer *out) {
    const user *u = &table->users[index];
    if (index + PREFETCH_USERS < table->user_count)
        keyset_prefetch_start(&u[PREFETCH_USERS].sketch.exact);
    if (sketch_is_empty(&u->sketch)) return false;
    sample_write(out, user_name(u), &u->sketch, &table->config);
    return true;
}

ds_status ds_table_samples(ds_table *table, size_t limit, uint32_t *cursor, uint32_t *users,
                           ds_buffer *buffer) {
    TRY(table_merge_logs(table));
    writer out = {buffer, DS_OK};
    const size_t start = buffer->size;
    for (*users = 0; *cursor < table->user_count && (!*users || buffer->size - start < limit);
         ++*cursor)
        *users += write_sample(table, *cursor, &out);
    return out.status;
}

typedef struct {
    const ds_table *table;
    uint8_t *target;
    atomic_size_t filled;
    struct {
        _Alignas(64) ds_buffer buffer;
    } drafts[DS_MAX_THREADS];
} sampling;

static ds_status sample_piece(void *context, size_t piece, uint32_t thread) {
    sampling *job = context;
    ds_buffer *draft = &job->drafts[thread].buffer;
    writer out = {draft, DS_OK};
    const uint32_t first = (uint32_t)piece * PIECE_USERS;
    draft->size = 0;
    for (uint32_t index = first; index < MIN(first + PIECE_USERS, job->table->user_count); index++)
        write_sample(job->table, index, &out);
    if (out.status == DS_OK && draft->size)
        memcpy(job->target + atomic_fetch_add(&job->filled, draft->size), draft->data, draft->size);
    return out.status;
}

ds_status ds_table_all_samples(ds_table *table, uint32_t threads, ds_buffer *buffer) {
    TRY(table_merge_logs(table));
    if (threads < 1 || threads > DS_MAX_THREADS) return DS_BAD_ARGUMENT;
    size_t most = 0;
    for (uint32_t index = 0; index < table->user_count; index++)
        most += sample_most_bytes(user_name(&table->users[index]), &table->users[index].sketch,
                                  &table->config);
    TRY(buffer_reserve(buffer, most));
    sampling job = {.table = table, .target = buffer->data + buffer->size};
    size_t pieces = (table->user_count + PIECE_USERS - 1) / PIECE_USERS;
    ds_status status = parallel_run(threads, pieces, sample_piece, &job, NULL, NULL);
    for (uint32_t thread = 0; thread < threads; thread++)
        ds_buffer_free(&job.drafts[thread].buffer);
    buffer->size += job.filled;
    return status;
}

static const user *find_holder(const ds_table *table, const uint8_t *text, size_t size) {
    id name;
    if (!id_of_text(text, size, &name)) return NULL;
    uint32_t index = table_find(table, name, id_hash(name, table->config.seed));
    return index == NO_USER || sketch_is_empty(&table->users[index].sketch) ? NULL
                                                                            : &table->users[index];
}

ds_status ds_table_sample(ds_table *table, const uint8_t *name, size_t size, ds_buffer *buffer) {
    TRY(table_merge_logs(table));
    writer out = {buffer, DS_OK};
    const user *u = find_holder(table, name, size);
    if (u) sample_write(&out, user_name(u), &u->sketch, &table->config);
    return out.status;
}

ds_status ds_table_sketch(ds_table *table, const uint8_t *name, size_t size, ds_buffer *buffer) {
    TRY(table_merge_logs(table));
    writer out = {buffer, DS_OK};
    const user *u = find_holder(table, name, size);
    if (u) sketch_write(&out, &u->sketch, &table->config);
    return out.status;
}
