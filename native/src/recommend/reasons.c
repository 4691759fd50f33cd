#include "recommend/reasons.h"

#define RARITY_UNIT 0x1p9 /* whole numbers add up alike in any order */

/* One of the asker's items, in one voter's row. */
typedef struct {
    uint32_t column, part;
} share;

/* A voter who holds a winner: their shares, what a part is worth, and the next such voter. */
typedef struct {
    size_t start, end, next;
    double worth;
} backer;

/* What a column is to the search: a winner's place from 1, or an item's part with this bit. */
#define IS_PART (1u << 31)

static void label_columns(const election *e, const ballot *b, uint32_t *labels) {
    const uint32_t *weights = (const uint32_t *)b->weights.data;
    for (size_t column = 0; column < b->columns; column++) {
        labels[column] = 0;
        if (!weights[column]) continue;
        const double holders = MAX(((const uint32_t *)b->holders.data)[column], 1);
        labels[column] = IS_PART | (1 + (uint32_t)(weights[column] * RARITY_UNIT / sqrt(holders)));
    }
    for (uint32_t i = 0; i < winner_count(e); i++)
        labels[((const winner *)e->winners.data)[i].column] = i + 1;
}

/* `firsts` gets each winner's first backer, counted from 1. */
static ds_status find_backers(election *e, const ballot *b, const uint32_t *labels,
                              size_t *firsts) {
    e->shares.size = e->backers.size = 0;
    for (size_t at = 0; at < ballot_row_count(b); at++) {
        const ballot_row row = ((const ballot_row *)b->rows.data)[at];
        const uint32_t *entries = (const uint32_t *)b->entries.data + row.start;
        TRY(buffer_reserve(&e->shares, (row.count + 1ull) * sizeof(share)));
        share *met = (share *)(e->shares.data + e->shares.size);
        size_t count = 0, shared = 0;
        for (size_t i = 0; i < row.count; i++) {
            met[count] = (share){entries[i], labels[entries[i]]};
            count += labels[entries[i]] != 0;
        }
        const size_t start = e->shares.size / sizeof(share),
                     first = e->backers.size / sizeof(backer);
        uint64_t parts = 0;
        for (size_t i = 0; i < count; i++) {
            const share each = met[i];
            if (each.part & IS_PART) {
                parts += (met[shared++] = (share){each.column, each.part - IS_PART}).part;
            } else {
                TRY(buffer_append(&e->backers, &(backer){.next = firsts[each.part - 1]},
                                  sizeof(backer)));
                firsts[each.part - 1] = e->backers.size / sizeof(backer);
            }
        }
        const double worth = ((const double *)e->scoring.votes.data)[at] / (double)MAX(parts, 1);
        for (size_t i = first; i < e->backers.size / sizeof(backer); i++) {
            backer *each = (backer *)e->backers.data + i;
            *each = (backer){start, start + shared, each->next, worth};
        }
        e->shares.size += shared * sizeof(share);
    }
    return DS_OK;
}

/* Equal credit goes to the lower hash. */
static void offer(winner *w, double *best, uint32_t column, double credit, const ballot *b,
                  item_source source) {
    const uint32_t item = ballot_item(b, column);
    uint32_t at = w->reason_count;
    while (at &&
           (credit > best[at - 1] ||
            (credit == best[at - 1] &&
             source_hash(source, item) < source_hash(source, ballot_item(b, w->reasons[at - 1])))))
        at--;
    if (at == DS_MAX_REASONS || !source_passes(source, item, (ds_numbers){0})) return;
    w->reason_count = MIN(w->reason_count + 1, DS_MAX_REASONS);
    for (uint32_t i = w->reason_count - 1; i > at; i--) {
        w->reasons[i] = w->reasons[i - 1];
        best[i] = best[i - 1];
    }
    w->reasons[at] = column;
    best[at] = credit;
}

ds_status find_reasons(election *e, const ballot *b, item_source source) {
    e->scratch.size = e->credit.size = 0;
    TRY(buffer_pad(&e->scratch, (winner_count(e) + 1) * sizeof(size_t)));
    TRY(buffer_pad(&e->credit, b->columns * sizeof(double)));
    size_t *firsts = (size_t *)e->scratch.data;
    uint32_t *labels = (uint32_t *)e->columns.data, *held = labels, held_count = 0;
    label_columns(e, b, labels);
    TRY(find_backers(e, b, labels, firsts));
    for (uint32_t column = 0; column < b->columns; column++)
        if (labels[column] & IS_PART) held[held_count++] = column;
    double *credit = (double *)e->credit.data;
    const share *shares = (const share *)e->shares.data;
    for (size_t place = 0; place < winner_count(e); place++) {
        for (size_t next = firsts[place]; next;) {
            const backer each = ((const backer *)e->backers.data)[next - 1];
            for (size_t i = each.start; i < each.end; i++)
                credit[shares[i].column] += each.worth * shares[i].part;
            next = each.next;
        }
        double best[DS_MAX_REASONS];
        winner *w = (winner *)e->winners.data + place;
        for (uint32_t i = 0; i < held_count; i++) {
            if (credit[held[i]] > 0) offer(w, best, held[i], credit[held[i]], b, source);
            credit[held[i]] = 0;
        }
    }
    return DS_OK;
}
