/* Sizes that affect speed and memory, but never an answer or a stored format. */
#pragma once

/* A long job returns to its caller after this much work, which is a fraction of a second. */
#define JOIN_WORK_PER_CALL 40000000ll     /* keys and bucket entries, for each thread */
#define COMPARISON_WORK_PER_CALL 20000000 /* keys and cells */
#define RECOMMEND_WORK_PER_CALL 4000000   /* holders and voters' items, for each thread */
#define WORK_PER_CELL 16 /* peeling a cell costs about as much as comparing this many keys */

/* How many users a thread takes at a time. */
#define COPY_PIECE 128
#define SIGN_PIECE 64
#define PROBE_PIECE 32
#define YIELDS_BEFORE_SLEEP 2000 /* an idle thread stays awake for about a millisecond */

/* Posting lists. A table's stay in memory, so they are compact. A join's are made for speed. */
#define KEYS_PER_PART 8192 /* so that a part is built in the cache */
#define KEYS_PER_BUCKET 16 /* of short lists, or up to twice as many */
#define TABLE_LEAST_LONG_LIST 16
#define TABLE_BITMAP_BYTES_PER_USER 4
#define JOIN_LEAST_LONG_LIST 4
#define JOIN_BITMAP_BYTES_PER_USER 16
#define COUNTERS_PER_VISIT 128 /* a sweep of this many costs as much as a visit to one user */
#define FILTER_CELLS                                                                               \
    2048 /* for changed users. Their filter takes at most a byte for each listed key. */
#define BUILD_COST_PER_KEY 12 /* in keys of a changed user, compared directly */

/* Live lists. */
#define WATCH_WORK_PER_CALL 40000000             /* in list entries, or their equal */
#define WORK_PER_LIVE_LIST 2000                  /* to look at one, and write it */
#define SPARE_NEIGHBORS(top_k) (3 + (top_k) / 8) /* so that losing one seldom needs a search */

#define MOST_UNGUARDED_BYTES (8u << 20) /* between two questions to a thread's guard */

#define MOST_SORTED_BY_INSERTION 48
#define MOST_RANKED_BY_INSERTION 32
#define EVENT_CHUNK 256             /* events whose cache misses overlap */
#define PREFETCH_USERS 4            /* how far a walk over the users looks ahead */
#define LEAST_HUGE_BYTES (4u << 20) /* a block of this size asks for huge pages */
#define MOST_CACHED_SLOT_BITS 20    /* in a band's filter this small, prefetching costs time */
#define MAX_MASKED_KEYS 400         /* a larger sample would fill its mask */
