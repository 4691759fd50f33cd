#include "join/join_input.h"

#include <stdlib.h>

#include "table/table.h"

#define READ_AHEAD 4096

static ds_status read_entry(reader *in, input_entry *entry) {
    const uint8_t *start = in->at;
    id name;
    sample s;
    TRY(sample_read(in, &name, &s));
    *entry = (input_entry){s.keys, s.count, (uint16_t)(s.keys - start), (uint8_t)s.level};
    return DS_OK;
}

static ds_status read_block(join_input *r, reader block) {
    const uint8_t *const start = block.at;
    for (size_t fetched = 0; block.left;) {
        /* Each header tells where the next one is, so their cache misses cannot overlap. */
        const size_t at = (size_t)(block.at - start), end = at + MIN(block.left, READ_AHEAD);
        for (fetched = MAX(fetched, at); fetched < end; fetched += 64)
            __builtin_prefetch(start + fetched);
        input_entry entry;
        TRY(read_entry(&block, &entry));
        if (input_size(r) == MAX_USERS) return DS_NO_MEMORY;
        TRY(buffer_append(&r->entries, &entry, sizeof entry));
    }
    return DS_OK;
}

ds_status input_read(join_input *r, reader left, reader right, bool within_left) {
    assert(!input_size(r));
    TRY(read_block(r, left));
    r->left_count = input_size(r);
    r->within_left = within_left;
    return read_block(r, right);
}

id input_name(const join_input *r, uint32_t index) {
    const input_entry *entry = (const input_entry *)r->entries.data + index;
    return sample_name(entry->keys - entry->header_bytes, entry->header_bytes);
}

typedef struct {
    size_t bytes, users;
} extent;

typedef struct {
    const ds_table *table;
    join_input *input;
    extent *starts; /* of each piece, and then the end */
} copying;

static uint32_t piece_end(const ds_table *table, size_t piece) {
    return (uint32_t)MIN((piece + 1) * COPY_PIECE, table->user_count);
}

static ds_status measure_piece(void *context, size_t piece, uint32_t thread) {
    (void)thread;
    const copying *job = context;
    const ds_table *table = job->table;
    extent size = {0};
    for (size_t index = piece * COPY_PIECE; index < piece_end(table, piece); index++) {
        const user *u = &table->users[index];
        if (sketch_is_empty(&u->sketch)) continue;
        size.bytes += sample_most_bytes(user_name(u), sample_of(&u->sketch, &table->config));
        size.users++;
    }
    job->starts[piece + 1] = size;
    return DS_OK;
}

static ds_status copy_piece(void *context, size_t piece, uint32_t thread) {
    (void)thread;
    const copying *job = context;
    const extent start = job->starts[piece], end = job->starts[piece + 1];
    /* It was measured to be large enough, so it is never reallocated. */
    ds_buffer window = {job->input->copies + start.bytes, 0, end.bytes - start.bytes};
    writer out = {&window, DS_OK};
    for (size_t index = piece * COPY_PIECE; index < piece_end(job->table, piece); index++)
        table_write_sample(job->table, (uint32_t)index, &out);
    assert(window.data == job->input->copies + start.bytes && out.status == DS_OK);
    reader written = reader_of(window.data, window.size);
    for (size_t index = start.users; index < end.users; index++)
        TRY(read_entry(&written, (input_entry *)job->input->entries.data + index));
    return DS_OK;
}

static ds_status copy_pieces(copying *job, size_t pieces, thread_pool *workers) {
    TRY(pool_run(workers, pieces, measure_piece, job));
    for (size_t piece = 0; piece < pieces; piece++) {
        job->starts[piece + 1].bytes += job->starts[piece].bytes;
        job->starts[piece + 1].users += job->starts[piece].users;
    }
    const extent total = job->starts[pieces];
    join_input *r = job->input;
    if (!(r->copies = allocate(total.bytes))) return DS_NO_MEMORY;
    TRY(buffer_reserve(&r->entries, total.users * sizeof(input_entry)));
    r->entries.size = total.users * sizeof(input_entry);
    r->left_count = input_size(r);
    r->within_left = true;
    return pool_run(workers, pieces, copy_piece, job);
}

ds_status input_copy(join_input *r, ds_table *table, thread_pool *workers) {
    assert(!input_size(r));
    TRY(table_merge_logs(table));
    const size_t pieces = (table->user_count + COPY_PIECE - 1) / COPY_PIECE;
    copying job = {table, r, calloc(pieces + 1, sizeof(extent))};
    ds_status status = job.starts ? copy_pieces(&job, pieces, workers) : DS_NO_MEMORY;
    free(job.starts);
    return status;
}

void input_free(join_input *r) {
    ds_buffer_free(&r->entries);
    free(r->copies);
}
