/* Keeps users' best matches current. A user who has changed leaves every list, and one walk of the
 * posting lists finds those that they now belong in. Their own list, and any that has become too
 * short, is searched for afresh. When so many have changed that it costs less, all lists are. */
#include <stdlib.h>

#include "base/msgpack.h"
#include "neighbors/by_postings.h"
#include "neighbors/reverse_neighbors.h"
#include "watch/rankings.h"

#define NO_NEIGHBORS 0 /* the digest of an empty list */

typedef struct {
    uint64_t digest; /* of the list as it was last written */
    bool is_queued;
} watched_user;

typedef struct {
    uint64_t times, work;
} cost;

struct ds_watch {
    ds_table *table;
    change_feed *feed;
    matcher matcher; /* its top_k includes the spare entries */
    uint32_t top_k;
    rankings rankings;
    bar_filter filter;
    ds_buffer users; /* of watched_user */
    ds_buffer queue; /* the users whose lists may have changed. It has room for everyone. */
    ds_buffer matches;
    cost searches, walks;
    uint64_t lists_checked;
    uint32_t shard_count, kept_count;
    bool is_kept[]; /* by shard */
};

static watched_user *watched(const ds_watch *w, uint32_t index) {
    return (watched_user *)w->users.data + index;
}

static uint64_t hash_of(const ds_watch *w, uint32_t index) {
    return id_hash(user_name(&w->table->users[index]), w->table->config.seed);
}

static bool holds_items(const ds_watch *w, uint32_t index) {
    return !sketch_is_empty(&w->table->users[index].sketch);
}

static uint32_t shard_of_user(const ds_watch *w, uint32_t index) {
    return shard_of_hash(hash_of(w, index), w->shard_count);
}

static void enqueue(ds_watch *w, uint32_t index) {
    if (watched(w, index)->is_queued) return;
    watched(w, index)->is_queued = true;
    memcpy(w->queue.data + w->queue.size, &index, sizeof index);
    w->queue.size += sizeof index;
}

static ds_status cover_new_users(ds_watch *w) {
    const uint32_t count = w->table->user_count;
    TRY(buffer_pad(&w->users, count * sizeof(watched_user)));
    TRY(buffer_pad(&w->feed->marks, count));
    TRY(buffer_reserve(&w->queue, count * sizeof count - w->queue.size));
    return rankings_cover(&w->rankings, count);
}

/* ---- Taking in changes ---- */

static uint64_t postings_work(const ds_watch *w) {
    return w->table->postings->served.search.counts.work + w->table->postings->detour_work;
}

/* New lists, which count from 0, may have come meanwhile. */
static cost with_work_since(cost c, const ds_watch *w, uint64_t before) {
    return (cost){c.times + 1, c.work + postings_work(w) - MIN(before, postings_work(w))};
}

static double mean(cost c) { return (double)(c.work + 1) / (double)(c.times + 1); }

static bool should_start_over(const ds_watch *w) {
    const double search = mean(w->searches), walk = MAX(mean(w->walks), search);
    const double share = (double)w->kept_count / w->shard_count;
    return w->feed->has_gaps || (double)feed_count(w->feed) * (walk + share * search) >
                                    (double)w->table->counts.users * share * search;
}

static void doubt_list(ds_watch *w, uint32_t index) {
    if (holds_items(w, index)) feed_set_pinned(w->feed, index, true);
    rankings_drop(&w->rankings, index);
    enqueue(w, index);
}

static void start_over(ds_watch *w) {
    while (feed_count(w->feed)) feed_take(w->feed);
    w->feed->has_gaps = false;
    table_drop_postings(w->table);
    for (uint32_t index = 0; index < w->table->user_count; index++) doubt_list(w, index);
    for (uint32_t index = 0, nobody; index < w->table->user_count; index++)
        rankings_withdraw(&w->rankings, index, &nobody);
}

static ds_status take_change(ds_watch *w, uint32_t index) {
    doubt_list(w, index);
    for (uint32_t holder; rankings_withdraw(&w->rankings, index, &holder);) enqueue(w, holder);
    if (!matcher_admits(&w->matcher, table_sample(w->table, index))) return DS_OK;
    TRY(postings_prepare(w->table));
    const uint64_t before = postings_work(w);
    w->matches.size = 0;
    TRY(reverse_neighbors(w->table, &w->matcher, index, bars_of(&w->rankings), &w->filter,
                          &w->matches));
    w->walks = with_work_since(w->walks, w, before);
    const ds_match *matches = (const ds_match *)w->matches.data;
    const size_t count = w->matches.size / sizeof *matches;
    for (size_t i = 0; i < count; i++) rankings_prefetch(&w->rankings, matches[i].a);
    for (size_t i = 0; i < count; i++) {
        TRY(rankings_offer(&w->rankings, matches[i]));
        enqueue(w, matches[i].a);
    }
    return DS_OK;
}

/* ---- Finishing the queued lists, which waits until no change is left ---- */

static ds_status search_if_short(ds_watch *w, uint32_t index) {
    const double bar = bars_of(&w->rankings)[index];
    if (bar != NO_LIST && (!bar || list_of(&w->rankings, index)->count >= w->top_k)) return DS_OK;
    rankings_drop(&w->rankings, index);
    if (!holds_items(w, index)) return DS_OK;
    TRY(postings_prepare(w->table));
    const uint64_t before = postings_work(w);
    w->matches.size = 0;
    TRY(neighbors_by_postings(w->table, &w->matcher, table_sample(w->table, index), index,
                              &w->matches));
    w->searches = with_work_since(w->searches, w, before);
    TRY(rankings_set(&w->rankings, index, (const ds_match *)w->matches.data,
                     (uint32_t)(w->matches.size / sizeof(ds_match))));
    filter_note(&w->filter, index, bars_of(&w->rankings)[index]);
    return DS_OK;
}

static uint64_t digest_of(const ds_watch *w, const ranked *entries, uint32_t count) {
    uint64_t digest = NO_NEIGHBORS;
    for (uint32_t i = 0; i < count; i++) {
        uint64_t score;
        memcpy(&score, &entries[i].score, sizeof score);
        digest = hash_word(hash_of(w, entries[i].user), digest);
        digest = hash_word(score << 1 | !shape_level(entries[i].shape), digest);
    }
    return digest;
}

static ds_status write_list(const ds_table *table, uint32_t index, const ranked *entries,
                            uint32_t count, ds_buffer *buffer) {
    writer out = {buffer, DS_OK};
    const size_t start = buffer->size;
    id_write_msgpack(&out, user_name(&table->users[index]));
    msgpack_close(&out, msgpack_open(&out, MSGPACK_ARRAY32), count);
    for (uint32_t i = 0; i < count; i++) {
        write_byte(&out, MSGPACK_SHORT_MAP + 3);
        msgpack_write_word(&out, "user");
        id_write_msgpack(&out, user_name(&table->users[entries[i].user]));
        msgpack_write_word(&out, "similarity");
        msgpack_write_double(&out, entries[i].score);
        msgpack_write_word(&out, "exact");
        write_byte(&out, shape_level(entries[i].shape) ? MSGPACK_FALSE : MSGPACK_TRUE);
    }
    if (out.status != DS_OK) buffer->size = start;
    return out.status;
}

static ds_status write_if_changed(ds_watch *w, uint32_t index, size_t *written, ds_buffer *out) {
    TRY(search_if_short(w, index));
    const user_list *list = list_of(&w->rankings, index);
    const uint32_t count = w->top_k ? MIN(list->count, w->top_k) : list->count;
    const uint64_t digest = digest_of(w, list->entries, count);
    w->lists_checked++;
    if (digest == watched(w, index)->digest) return DS_OK;
    TRY(write_list(w->table, index, list->entries, count, out));
    watched(w, index)->digest = digest;
    ++*written;
    return DS_OK;
}

/* A list needs three dependent loads: its header, its entries, and their users' names. */
static void prefetch_queued(const ds_watch *w, const uint32_t *next) {
    if (w->queue.size < 4 * sizeof *next) return;
    __builtin_prefetch(list_of(&w->rankings, next[-3]));
    __builtin_prefetch(&w->table->users[next[-3]]);
    __builtin_prefetch(watched(w, next[-3]));
    rankings_prefetch(&w->rankings, next[-2]);
    const user_list *list = list_of(&w->rankings, next[-1]);
    for (uint32_t i = 0; i < list->count; i++)
        __builtin_prefetch(&w->table->users[list->entries[i].user]);
}

static ds_status finish_next_list(ds_watch *w, size_t *written, ds_buffer *out) {
    const uint32_t *next = (const uint32_t *)(w->queue.data + w->queue.size) - 1, index = *next;
    prefetch_queued(w, next);
    if (w->table->users[index].in_use) {
        if (w->is_kept[shard_of_user(w, index)]) TRY(write_if_changed(w, index, written, out));
        feed_set_pinned(w->feed, index, holds_items(w, index));
        table_drop_if_empty(w->table, index);
    }
    watched(w, index)->is_queued = false;
    w->queue.size -= sizeof index;
    return DS_OK;
}

static uint64_t work_done(const ds_watch *w) {
    return w->searches.work + w->walks.work + w->lists_checked * WORK_PER_LIVE_LIST;
}

static ds_status advance(ds_watch *w, size_t limit, size_t *written, ds_buffer *out) {
    TRY(table_merge_logs(w->table));
    TRY(cover_new_users(w));
    if (should_start_over(w)) start_over(w);
    const uint64_t most_work = work_done(w) + WATCH_WORK_PER_CALL;
    const size_t start = out->size;
    while (feed_count(w->feed) && work_done(w) < most_work) TRY(take_change(w, feed_take(w->feed)));
    while (w->queue.size && work_done(w) < most_work && (!*written || out->size - start < limit))
        TRY(finish_next_list(w, written, out));
    return DS_OK;
}

/* ---- The interface ---- */

ds_status ds_watch_new(ds_table *table, const ds_plan *plan, uint32_t shard_count,
                       ds_watch **made) {
    if (!plan->use_lists || !shard_count) return DS_BAD_ARGUMENT;
    ds_watch *w = calloc(1, sizeof *w + shard_count * sizeof *w->is_kept);
    if (!w) return DS_NO_MEMORY;
    w->table = table;
    w->shard_count = shard_count;
    w->top_k = MIN(plan->top_k, MAX_USERS);
    w->rankings.source = postings_source(table);
    ds_status status = matcher_init(&w->matcher, plan);
    w->matcher.plan.top_k = w->rankings.room = w->top_k ? w->top_k + SPARE_NEIGHBORS(w->top_k) : 0;
    if (status == DS_OK && matcher_scores_strangers(&w->matcher)) status = DS_BAD_ARGUMENT;
    if (status == DS_OK && !(w->feed = feed_new(&table->feeds))) status = DS_NO_MEMORY;
    if (status != DS_OK) {
        ds_watch_free(w);
        return status;
    }
    w->feed->has_gaps = true; /* it has heard of nobody yet */
    *made = w;
    return DS_OK;
}

void ds_watch_free(ds_watch *w) {
    if (!w) return;
    if (w->feed) feed_let_go(w->feed);
    matcher_free(&w->matcher);
    rankings_free(&w->rankings);
    filter_free(&w->filter);
    ds_buffer_free(&w->users);
    ds_buffer_free(&w->queue);
    ds_buffer_free(&w->matches);
    free(w);
}

ds_status ds_watch_keep(ds_watch *w, const bool *shards) {
    TRY(cover_new_users(w));
    for (uint32_t index = 0; index < w->table->user_count; index++) {
        if (!w->table->users[index].in_use) continue;
        const uint32_t shard = shard_of_user(w, index);
        if (shards[shard] && w->is_kept[shard]) continue;
        rankings_drop(&w->rankings, index);
        watched(w, index)->digest = NO_NEIGHBORS;
        if (shards[shard]) enqueue(w, index);
    }
    w->kept_count = 0;
    for (uint32_t shard = 0; shard < w->shard_count; shard++)
        w->kept_count += w->is_kept[shard] = shards[shard];
    return DS_OK;
}

ds_status ds_watch_next(ds_watch *w, size_t limit, bool *finished, ds_buffer *buffer) {
    writer out = {buffer, DS_OK};
    size_t written = 0;
    const size_t header = msgpack_open(&out, MSGPACK_MAP32);
    TRY(out.status);
    const ds_status status = advance(w, limit, &written, buffer);
    w->feed->has_gaps |= status != DS_OK;
    *finished = !w->feed->has_gaps && !feed_count(w->feed) && !w->queue.size;
    msgpack_close(&out, header, written);
    return written ? DS_OK : status; /* what is written will not come again, so it must go out */
}

ds_watch_counts ds_watch_counts_of(const ds_watch *w) {
    return (ds_watch_counts){w->searches.times, w->walks.times, w->lists_checked,
                             rankings_bytes(&w->rankings) + w->users.capacity + w->queue.capacity +
                                 w->feed->changed.capacity + w->feed->marks.capacity +
                                 w->filter.bars.capacity + w->filter.positions.capacity};
}
