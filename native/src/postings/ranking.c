#include "postings/ranking.h"

/* Puts `moved` into the hole at `at`, or as far below it as it belongs. */
static void sink(const user_source *source, ranked *heap, size_t count, size_t at, ranked moved) {
    for (size_t child; (child = 2 * at + 1) < count; at = child) {
        if (child + 1 < count) child += is_worse(source, heap[child + 1], heap[child]);
        if (!is_worse(source, heap[child], moved)) break;
        heap[at] = heap[child];
    }
    heap[at] = moved;
}

static void make_heap(const user_source *source, ranked *heap, size_t count) {
    for (size_t at = count / 2; at--;) sink(source, heap, count, at, heap[at]);
}

static bool is_kept_sorted(const ranking *r) {
    return r->top_k && r->top_k <= MOST_RANKED_BY_INSERTION;
}

/* Puts `moved` into the hole at `at`, or as far before it as it belongs. */
static void insert(const user_source *source, ranked *sorted, size_t at, ranked moved) {
    for (; at && sorted[at - 1].score <= moved.score && is_worse(source, sorted[at - 1], moved);
         at--)
        sorted[at] = sorted[at - 1];
    sorted[at] = moved;
}

void ranking_start(ranking *r, const user_source *source, uint32_t top_k) {
    *r = (ranking){source, top_k, 0, {r->entries.data, 0, r->entries.capacity}, DS_OK};
}

bool ranking_offer(ranking *r, ranked next) {
    assert(next.score > 0 && next.score >= r->bar);
    const bool was_full = r->bar > 0;
    if (!was_full && buffer_append(&r->entries, &next, sizeof next) != DS_OK) {
        r->status = DS_NO_MEMORY;
        return true;
    }
    ranked *entries = (ranked *)r->entries.data;
    const size_t count = r->entries.size / sizeof next;
    const ranked *worst = is_kept_sorted(r) ? &entries[count - 1] : entries;
    if (was_full && is_worse(r->source, next, *worst)) return false;
    if (is_kept_sorted(r)) insert(r->source, entries, count - 1, next);
    else if (was_full) sink(r->source, entries, count, 0, next);
    else if (count == r->top_k) make_heap(r->source, entries, count);
    if (count == r->top_k) r->bar = worst->score;
    return true;
}

ds_status ranking_write(ranking *r, uint32_t a, bool best_first, ds_buffer *out) {
    ranked *entries = (ranked *)r->entries.data;
    const size_t count = r->entries.size / sizeof *entries;
    const bool sorts = best_first && !is_kept_sorted(r);
    TRY(r->status);
    TRY(buffer_reserve(out, count * sizeof(ds_match)));
    ds_match *matches = (ds_match *)(out->data + out->size);
    if (sorts && !r->bar) make_heap(r->source, entries, count);
    for (size_t left = count; left--;) {
        const ranked last = entries[sorts ? 0 : left];
        matches[left] =
            (ds_match){a, last.user, last.score, shape_level(last.shape), shape_count(last.shape)};
        if (sorts) sink(r->source, entries, left, 0, entries[left]);
    }
    out->size += count * sizeof(ds_match);
    return DS_OK;
}
