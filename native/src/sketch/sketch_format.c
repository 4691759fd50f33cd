/* A stored sketch: version, folded row count, key count, ascending keys, and each folded row. */
#include <stdlib.h>

#include "sketch/sketch.h"

void sketch_write(writer *out, const sketch *s, const ds_config *config) {
    assert(!s->exact.logged);
    write_byte(out, SKETCH_FORMAT);
    write_byte(out, s->exact.level);
    write_varint(out, s->exact.count);
    write_bytes(out, s->exact.keys, s->exact.count * KEY_BYTES);
    for (unsigned level = 0; level < s->exact.level; level++) {
        const folded_row *row = sketch_row(s, config, level);
        write_bytes(out, &row->net, sizeof row->net);
        write_bytes(out, row->cells, folded_cells(config) * sizeof *row->cells);
    }
}

static bool keys_ascend_below(const uint8_t *keys, size_t count, uint64_t bound) {
    for (size_t i = 1; i < count; i++)
        if (key_at(keys, i - 1) >= key_at(keys, i)) return false;
    return count == 0 || key_at(keys, count - 1) < bound;
}

ds_status sketch_read(reader *in, const ds_config *config, sketch *s) {
    TRY(read_version(in, SKETCH_FORMAT));
    const uint32_t cells = folded_cells(config);
    const size_t stored_row_bytes = (1 + (size_t)cells) * sizeof(uint64_t);
    unsigned levels = read_byte(in);
    uint64_t count = read_varint(in);
    if (levels > MAX_LEVEL || count > MIN(2ull * config->level_capacity, UINT32_MAX))
        return DS_CORRUPT;
    const uint8_t *keys = read_bytes(in, count * KEY_BYTES);
    const uint8_t *rows = read_bytes(in, levels * stored_row_bytes);
    if (in->failed || !keys_ascend_below(keys, count, level_bound(levels))) return DS_CORRUPT;

    sketch read = {0};
    TRY(keyset_build(&read.exact, keys, (uint32_t)count, levels));
    if (levels && !(read.folded = malloc(levels * folded_bytes(cells)))) {
        sketch_free(&read);
        return DS_NO_MEMORY;
    }
    for (unsigned level = 0; level < levels; level++, rows += stored_row_bytes) {
        folded_row *row = sketch_row(&read, config, level);
        memcpy(&row->net, rows, sizeof row->net);
        memcpy(row->cells, rows + sizeof row->net, cells * sizeof *row->cells);
        folded_recount(row, cells);
    }
    *s = read;
    return DS_OK;
}
