/* From a ballot to its winners, through the question's filters. Nothing else picks items. */
#pragma once

#include "recommend/item_source.h"
#include "recommend/scoring.h"

typedef struct {
    uint32_t column, reason_count, reasons[DS_MAX_REASONS]; /* those are columns too */
    double score;
} winner;

/* Room to work in. Start it zeroed. */
typedef struct {
    scoring scoring;
    ds_buffer keys, columns, scratch;
    ds_buffer shares, backers, credit; /* for the reasons */
    ds_buffer winners;                 /* the result */
} election;

static inline size_t winner_count(const election *e) { return e->winners.size / sizeof(winner); }

/* The best `top_k`, best first. Gathered items have no names to settle ties by, so those come in no
 * order, with any that tie with the last. */
ds_status find_winners(election *e, ballot *b, item_source source, const ds_question *question,
                       taste asked);
void election_free(election *e);
