#include "table/change_feed.h"

#include <stdlib.h>

enum { CHANGED = 1, PINNED = 2 };

static bool is_marked(const change_feed *feed, uint32_t user, uint8_t mark) {
    return user < feed->marks.size && feed->marks.data[user] & mark;
}

change_feed *feed_new(change_feed **chain) {
    change_feed *feed = calloc(1, sizeof *feed);
    if (!feed) return NULL;
    atomic_init(&feed->owners, 2);
    feed->next = *chain;
    return *chain = feed;
}

void feed_let_go(change_feed *feed) {
    if (atomic_fetch_sub(&feed->owners, 1) > 1) return;
    ds_buffer_free(&feed->changed);
    ds_buffer_free(&feed->marks);
    free(feed);
}

uint32_t feed_take(change_feed *feed) {
    assert(feed_count(feed));
    const uint32_t user = ((const uint32_t *)feed->changed.data)[feed_count(feed) - 1];
    feed->changed.size -= sizeof user;
    feed->marks.data[user] &= (uint8_t)~CHANGED;
    return user;
}

void feed_set_pinned(change_feed *feed, uint32_t user, bool pinned) {
    assert(user < feed->marks.size);
    feed->marks.data[user] = (uint8_t)((feed->marks.data[user] & ~PINNED) | PINNED * pinned);
}

void feeds_note(change_feed *chain, uint32_t user) {
    for (change_feed *feed = chain; feed; feed = feed->next) {
        if (is_marked(feed, user, CHANGED)) continue;
        if (buffer_pad(&feed->marks, user + 1ull) == DS_OK &&
            buffer_append(&feed->changed, &user, sizeof user) == DS_OK)
            feed->marks.data[user] |= CHANGED;
        else feed->has_gaps = true;
    }
}

bool feeds_pin(const change_feed *chain, uint32_t user) {
    while (chain && !is_marked(chain, user, PINNED)) chain = chain->next;
    return chain;
}
