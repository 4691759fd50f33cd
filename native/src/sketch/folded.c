#include "sketch/folded.h"

#include <stdlib.h>

#include "base/hash.h"

/* A cell is a sum of words: from the low end, a count of 1 in 12 bits, a key, and a checksum.
 * A cell that holds one key is a multiple of its word, and the count says which multiple. */
#define COUNT_BITS 12
#define COUNT_RANGE ((int64_t)1 << COUNT_BITS)
#define MAX_COUNT_WRAPS 256
#define QUARTERS 4

static uint64_t word_of(uint64_t key) {
    /* A linear checksum would pass a + b - c as one key. */
    return 1 | key << COUNT_BITS | hash_avalanche(~key) << (KEY_BITS + COUNT_BITS);
}

static uint32_t cell_of(uint64_t key, uint32_t cells, unsigned quarter) {
    uint32_t width = cells / QUARTERS, bits = (uint16_t)(hash_avalanche(key) >> 16 * quarter);
    return quarter * width + (bits * width >> 16);
}

void folded_add(folded_row *row, uint32_t cells, uint64_t key, int64_t times) {
    uint64_t change = word_of(key) * (uint64_t)times;
    for (unsigned quarter = 0; quarter < QUARTERS; quarter++) {
        uint64_t *cell = &row->cells[cell_of(key, cells, quarter)];
        row->occupied -= *cell != 0;
        *cell += change;
        row->occupied += *cell != 0;
    }
    row->net += (uint64_t)times;
}

void folded_prefetch(const folded_row *row, uint32_t cells, uint64_t key) {
    __builtin_prefetch(row, 1);
    for (unsigned quarter = 0; quarter < QUARTERS; quarter++)
        __builtin_prefetch(&row->cells[cell_of(key, cells, quarter)], 1);
}

void folded_recount(folded_row *row, uint32_t cells) {
    row->occupied = 0;
    for (uint32_t i = 0; i < cells; i++) row->occupied += row->cells[i] != 0;
}

typedef struct {
    folded_row *row;
    uint32_t cells;
    unsigned level;
    peeled_key *found;
    size_t found_count, found_limit;
    uint32_t *pending;
    size_t pending_count;
} peeling;

static uint64_t inverse_of_odd(uint64_t odd) {
    uint64_t inverse = (3 * odd) ^ 2; /* right in 5 bits; each Newton step doubles that */
    for (int step = 0; step < 4; step++) inverse *= 2 - odd * inverse;
    return inverse;
}

/* Takes the cell's key out of the row, if the cell is `times` one key. */
static bool take(peeling *state, uint32_t cell, int64_t times) {
    if (times == 0 || state->found_count == state->found_limit) return false;
    uint64_t value = state->row->cells[cell];
    int twos = __builtin_ctzll((uint64_t)times);
    uint64_t key =
        (value >> twos) * inverse_of_odd((uint64_t)(times >> twos)) >> COUNT_BITS & NO_KEY;
    if (word_of(key) * (uint64_t)times != value || key == NO_KEY ||
        key_level(key) != state->level ||
        cell_of(key, state->cells, cell / (state->cells / QUARTERS)) != cell)
        return false;
    folded_add(state->row, state->cells, key, -times);
    state->found[state->found_count++] = (peeled_key){key, times};
    for (unsigned quarter = 0; quarter < QUARTERS; quarter++)
        state->pending[state->pending_count++] = cell_of(key, state->cells, quarter);
    return true;
}

static int64_t count_in(const peeling *state, uint32_t cell) {
    return (int64_t)(state->row->cells[cell] << (64 - COUNT_BITS)) >> (64 - COUNT_BITS);
}

static bool has_twin(const peeling *state, uint32_t cell) {
    for (uint32_t other = cell + 1; other < state->cells; other++)
        if (state->row->cells[other] == state->row->cells[cell]) return true;
    return false;
}

/* A key that was repeated thousands of times has wrapped its count. It shows as equal cells. */
static bool take_wrapped(peeling *state) {
    if (state->row->occupied > state->cells / 4) return false;
    for (uint32_t cell = 0; cell < state->cells; cell++) {
        if (state->row->cells[cell] == 0 || !has_twin(state, cell)) continue;
        for (int64_t wraps = 1; wraps <= MAX_COUNT_WRAPS; wraps++)
            if (take(state, cell, count_in(state, cell) + wraps * COUNT_RANGE) ||
                take(state, cell, count_in(state, cell) - wraps * COUNT_RANGE))
                return true;
    }
    return false;
}

static int by_key(const void *a, const void *b) {
    uint64_t left = ((const peeled_key *)a)->key, right = ((const peeled_key *)b)->key;
    return (left > right) - (left < right);
}

/* A cell can pass the checks by chance. The false key then comes out again, negated. */
static size_t sort_and_cancel(peeled_key *keys, size_t count) {
    qsort(keys, count, sizeof *keys, by_key);
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        if (kept && keys[kept - 1].key == keys[i].key) keys[kept - 1].times += keys[i].times;
        else keys[kept++] = keys[i];
        kept -= keys[kept - 1].times == 0;
    }
    return kept;
}

ds_status folded_peel(const folded_row *row, uint32_t cells, unsigned level, ds_buffer *keys,
                      bool *peeled) {
    assert(!keys->size && cells % QUARTERS == 0);
    *peeled = false;
    TRY(buffer_reserve(keys, cells * sizeof(peeled_key)));
    folded_row *copy = malloc(folded_bytes(cells) + (1 + QUARTERS) * cells * sizeof(uint32_t));
    if (!copy) return DS_NO_MEMORY;
    memcpy(copy, row, folded_bytes(cells));
    peeling state = {
        copy, cells, level, (peeled_key *)keys->data, 0, cells, (uint32_t *)&copy->cells[cells],
        cells};
    for (uint32_t cell = 0; cell < cells; cell++) state.pending[cell] = cell;
    do {
        while (state.pending_count) {
            uint32_t cell = state.pending[--state.pending_count];
            take(&state, cell, count_in(&state, cell));
        }
    } while (copy->occupied && take_wrapped(&state));
    *peeled = copy->occupied == 0;
    if (*peeled) keys->size = sort_and_cancel(state.found, state.found_count) * sizeof(peeled_key);
    free(copy);
    return DS_OK;
}
