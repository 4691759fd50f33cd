/* Sizes that affect speed and memory, but never an answer or a stored format. */
#pragma once

/* A long job returns to its caller after this much work, which is a fraction of a second. */
#define JOIN_WORK_PER_CALL 40000000ll     /* keys and bucket entries, for each thread */
#define COMPARISON_WORK_PER_CALL 20000000 /* keys and cells */
#define RECOMMEND_WORK_PER_CALL 4000000   /* holders and voters' items, for each thread */
#define WORK_PER_USER 16 /* finding a user's keys costs about as much as testing this many */
#define WORK_PER_CELL 16 /* peeling a cell costs about as much as comparing this many keys */

/* How many users a thread takes at a time. */
#define COPY_PIECE 128
#define SIGN_PIECE 64
#define PROBE_PIECE 32
#define YIELDS_BEFORE_SLEEP 2000 /* an idle thread stays awake for about a millisecond */

/* Posting lists. A table's stay in memory, so they are compact. A join's are made for speed. */
#define KEYS_PER_PART 8192       /* so that a part is built in the cache */
#define TABLE_KEYS_PER_BUCKET 16 /* of short lists, or up to twice as many */
#define TABLE_LEAST_LONG_LIST 16
#define TABLE_BITMAP_BYTES_PER_USER 4
#define JOIN_KEYS_PER_BUCKET 2
#define JOIN_LEAST_LONG_LIST 4
#define JOIN_BITMAP_BYTES_PER_USER 32
#define COUNTERS_PER_VISIT 128  /* a sweep of this many costs as much as a visit to one user */
#define LEAST_FILTER_CELLS 2048 /* for changed users */
#define MOST_FILTER_CELLS 16384
#define KEYS_PER_FILTER_CELL 2048 /* of the listed keys */
#define FILTER_BYTES_PER_KEY 3    /* at most */
#define BUILD_COST_PER_KEY 12     /* in keys of a changed user, compared directly */

/* Everyone's nearest, with each pair counted once. */
#define LEAST_MUTUAL_WORK 10000 /* for each user, in list entries */
#define BAND_USERS 32           /* sizes that have fewer users share a band */
#define NEEDS_PIECE 1024        /* users that a thread takes at a time */
#define OFFERS_PER_BATCH 4096   /* of one thread, after which the needs catch up */
#define LEAST_SHARED_OFFERS 256 /* fewer are not worth another thread */

/* Keeping a table's lists fresh. */
#define MOST_CHANGED_SHARE 32         /* one user in so many, and then they are built again */
#define LEAST_CHANGED_TO_REBUILD 4096 /* for that reason */
#define LEAST_KEYS_BUILT_ASIDE 65536  /* a smaller build takes about a millisecond. */
#define LEAST_COPIED_KEYS 8192        /* at a time, for a build on its own thread */
#define COPIED_PER_NOTED_KEY 8        /* so that the copy outruns the changes */
#define LEAST_FOLLOWED_USERS 32       /* fewer changes are left for the next search */

/* Live lists. */
#define WATCH_WORK_PER_CALL 40000000             /* in list entries, or their equal */
#define WORK_PER_LIVE_LIST 2000                  /* to look at one, and write it */
#define SPARE_NEIGHBORS(top_k) (3 + (top_k) / 8) /* so that losing one seldom needs a search */

#define LEAST_PURGED_USERS 256 /* at a time */

#define MOST_UNGUARDED_BYTES (8u << 20) /* between two questions to a thread's guard */

#define MOST_SORTED_BY_INSERTION 48
#define MOST_RANKED_BY_INSERTION 32
#define EVENT_CHUNK 256             /* events whose cache misses overlap */
#define PREFETCH_USERS 4            /* how far a walk over the users looks ahead */
#define LEAST_HUGE_BYTES (4u << 20) /* a block of this size asks for huge pages */
#define MOST_CACHED_SLOT_BITS 20    /* in a band's filter this small, prefetching costs time */
#define MAX_MASKED_KEYS 400         /* a larger sample would fill its mask */
