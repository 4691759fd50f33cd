/* A folded row: linear counters of a fixed size, from which few enough keys can be peeled back. */
#pragma once

#include "base/key.h"

typedef struct {
    uint64_t net;      /* adds less removes, modulo 2^64: the row's size if the stream was legal */
    uint64_t occupied; /* cells that are not zero, which repeated events do not inflate */
    uint64_t cells[];
} folded_row;

typedef struct {
    uint64_t key;
    int64_t times; /* how much more often it was added than removed */
} peeled_key;

static inline uint32_t folded_cells(const ds_config *config) {
    return MAX(64, (config->sample_size + 3) & ~3u);
}

static inline size_t folded_bytes(uint32_t cells) {
    return sizeof(folded_row) + cells * sizeof(uint64_t);
}

/* Peeling works up to about 0.75 keys a cell, and those leave 5% of the cells empty. */
static inline bool folded_may_peel(const folded_row *row, uint32_t cells) {
    return row->occupied * 20 <= cells * 19ull;
}

void folded_add(folded_row *row, uint32_t cells, uint64_t key, int64_t times);
void folded_prefetch(const folded_row *row, uint32_t cells, uint64_t key);
void folded_recount(folded_row *row, uint32_t cells);

/* If the row peels, sets `peeled` and leaves its peeled_keys, ascending, in the empty `keys`. */
ds_status folded_peel(const folded_row *row, uint32_t cells, unsigned level, ds_buffer *keys,
                      bool *peeled);
