/* Keeps current what a table derives: sketches from activity or their logs, and band tables. */
#include "table/table.h"

ds_status table_mark_stale(ds_table *table, uint32_t index) {
    if (!table->proactive || table->users[index].stale) return DS_OK;
    TRY(buffer_append(&table->stale, &index, sizeof index));
    table->users[index].stale = true;
    return DS_OK;
}

ds_status table_refresh(ds_table *table) {
    for (; table->stale.size; table->stale.size -= sizeof(uint32_t)) {
        uint32_t index = ((uint32_t *)(table->stale.data + table->stale.size))[-1];
        user *u = &table->users[index];
        if (!u->stale) continue;
        assert(u->in_use && table->proactive);
        TRY(keyset_merge(&u->sketch.exact));
        TRY(proactive_update(table->proactive, index, &u->sketch, &u->signatures));
        u->stale = false;
    }
    return DS_OK;
}

typedef struct {
    const ds_table *table;
    const user *user;
} active_user;

static bool is_still_active(const void *context, uint64_t hash) {
    const active_user *of = context;
    return activity_holds(of->user->activity, &of->table->config, key_of_hash(hash),
                          of->table->settled_at);
}

static void drop_expired_items(ds_table *table, uint32_t index) {
    catalog_retain(&table->items, index, is_still_active,
                   &(active_user){table, &table->users[index]});
}

static ds_status purge_user(ds_table *table, uint32_t index, int64_t now) {
    user *u = &table->users[index];
    bool changed;
    TRY(activity_purge(&u->activity, &table->config, now, &changed));
    if (!changed) return DS_OK;
    table_mark_changed(table, u);
    schedule_now(&table->changes, index);
    drop_expired_items(table, index);
    if (u->activity) return DS_OK;
    table_clear_user(table, index);
    table_drop_if_empty(table, index);
    return DS_OK;
}

/* It goes round the users in step with the clock, four times in each `expire_after`. */
ds_status table_purge(ds_table *table) {
    const int64_t now = MIN(table->counts.clock, table->wall_clock);
    const uint32_t count = table->user_count;
    if (!table->config.expire_after) return DS_OK;
    const double due =
        4.0 * (double)(now - table->purged_at) / (double)table->config.expire_after * count;
    if (due <= MIN(count, LEAST_PURGED_USERS)) return DS_OK;
    for (uint32_t left = (uint32_t)MIN(due + 1, count); left; left--)
        TRY(purge_user(table, table->purge_cursor = (table->purge_cursor + 1) % count, now));
    table->purged_at = now;
    return DS_OK;
}

static ds_status settle_group(ds_table *table, uint32_t first, int64_t now) {
    int64_t until = INT64_MAX;
    for (uint32_t index = first; index < MIN(first + GROUP_USERS, table->user_count); index++) {
        user *u = &table->users[index];
        if (!u->activity) continue;
        table->counts.expiry_visits++;
        if (u->activity->settled_until <= now) {
            sketch settled;
            TRY(table_mark_stale(table, index));
            TRY(activity_settle(u->activity, &table->config, now, &settled));
            table_set_sketch(table, u, settled);
            drop_expired_items(table, index);
        }
        until = MIN(until, u->activity->settled_until);
    }
    schedule_set(&table->changes, first, until);
    return DS_OK;
}

static ds_status settle_activity(ds_table *table, int64_t now) {
    for (uint32_t first; schedule_due(&table->changes, now, &first);)
        TRY(settle_group(table, first, now));
    return DS_OK;
}

ds_status table_merge_logs(ds_table *table) {
    const uint32_t *listed = (const uint32_t *)table->unmerged.data;
    for (size_t left = table->unmerged.size / sizeof *listed; left; left--) {
        if (left > PREFETCH_USERS)
            keyset_prefetch_start(&table->users[listed[left - 1 - PREFETCH_USERS]].sketch.exact);
        user *u = &table->users[listed[left - 1]];
        TRY(keyset_merge(&u->sketch.exact));
        table_note_new_sample(table, u);
        u->unmerged = false;
        table->unmerged.size -= sizeof *listed;
    }
    ds_buffer_free(&table->unmerged);
    return DS_OK;
}

static void drop_unread_feeds(ds_table *table) {
    for (change_feed **link = &table->feeds, *feed; (feed = *link);) {
        if (feed_has_reader(feed)) {
            link = &feed->next;
            continue;
        }
        *link = feed->next;
        feed_let_go(feed);
        for (uint32_t index = 0; index < table->user_count; index++)
            if (table->users[index].in_use) table_drop_if_empty(table, index);
    }
}

void ds_table_set_wall_clock(ds_table *table, int64_t now) { table->wall_clock = MAX(now, 0); }

ds_status ds_table_settle(ds_table *table, int64_t now) {
    if (now < 0 || now > DS_MAX_TIME) return DS_BAD_ARGUMENT;
    table->settled_at = MAX(table->settled_at, MIN(now, table->wall_clock));
    table->counts.clock = MAX(table->counts.clock, now);
    drop_unread_feeds(table);
    TRY(table_purge(table));
    TRY(settle_activity(table, table->settled_at));
    return table_refresh(table);
}
