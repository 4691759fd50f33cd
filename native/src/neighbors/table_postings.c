#include "neighbors/table_postings.h"

#include <stdlib.h>

#include "base/sorting.h"

static sample sample_in(const void *table, uint32_t index) { return table_sample(table, index); }

static bool precedes(const void *table, uint32_t a, uint32_t b) {
    return name_precedes(table_name_of(table, a), table_name_of(table, b));
}

static bool has_changed(const void *table, uint32_t index) {
    return changes_hold(&((const ds_table *)table)->postings->served.changed, index);
}

user_source postings_source(const ds_table *table) {
    return (user_source){table, sample_in, precedes, has_changed};
}

static ds_status build_now(ds_table *table) {
    table_drop_postings(table);
    uint32_t *users = allocate(table->user_count * sizeof *users), count = 0;
    ds_status status = DS_NO_MEMORY;
    if (users && (table->postings = calloc(1, sizeof *table->postings))) {
        for (uint32_t index = 0; index < table->user_count; index++)
            if (table->users[index].sketch.exact.count) users[count++] = index;
        const user_source source = postings_source(table);
        listing *made = &table->postings->served;
        status = list_compactly(&made->lists, &source, table_name_of, users, count);
        made->changed = changes_for(made->lists.keys);
    }
    free(users);
    if (status != DS_OK) table_drop_postings(table);
    table->counts.list_builds++;
    return status;
}

/* It adds the keys that it saw to `keys`. */
static ds_status note_changes(ds_table *table, uint64_t *keys) {
    table_postings *p = table->postings;
    for (; p->unnoted.size; p->unnoted.size -= sizeof(uint32_t)) {
        const uint32_t index = ((const uint32_t *)(p->unnoted.data + p->unnoted.size))[-1];
        const sample now = table_sample(table, index);
        TRY(changes_note(&p->served.changed, index, now));
        if (p->next) TRY(rebuild_note(p->next, index, now));
        table->users[index].unlisted = false;
        *keys += WORK_PER_USER + now.count;
    }
    return DS_OK;
}

static ds_status copy_some(ds_table *table, rebuild *next, uint64_t keys) {
    for (uint64_t done = 0; rebuild_cursor(next) < table->user_count && done < keys;) {
        const uint32_t index = rebuild_cursor(next);
        if (index + PREFETCH_USERS < table->user_count)
            keyset_prefetch_start(&table->users[index + PREFETCH_USERS].sketch.exact);
        const sample s = table_sample(table, index);
        TRY(rebuild_copy(next, user_name(&table->users[index]), s));
        done += WORK_PER_USER + s.count;
    }
    if (rebuild_cursor(next) == table->user_count) rebuild_launch(next);
    return DS_OK;
}

static void drop_rebuild(table_postings *p, bool has_failed) {
    rebuild_free(p->next);
    p->next = NULL;
    p->rebuild_failed = has_failed;
}

static void end_any_rebuild(ds_table *table) {
    table_postings *p = table->postings;
    const rebuild_state state = p->next ? rebuild_state_of(p->next) : REBUILD_RUNNING;
    if (state == REBUILD_RUNNING) return;
    if (state == REBUILD_DONE) {
        rebuild_swap(p->next, &p->served);
        p->detour_work = p->paid_work = 0;
        table->counts.list_builds++;
    }
    drop_rebuild(p, state == REBUILD_FAILED);
}

/* That is once the changed users have cost as much as a build would. Whether updates or queries are
 * the more common, the total is then at most twice the least possible. A steady table also builds
 * before one search has too many changed users to compare. */
static bool is_worn_out(const ds_table *table) {
    const table_postings *p = table->postings;
    const posting_lists *lists = &p->served.lists;
    const size_t changed = changes_count(&p->served.changed) + p->unnoted.size / sizeof(uint32_t);
    return p->detour_work >
               BUILD_COST_PER_KEY * (lists->keys + WORK_PER_USER * (uint64_t)lists->count) ||
           (table->follow &&
            changed > MAX(lists->count / MOST_CHANGED_SHARE, LEAST_CHANGED_TO_REBUILD));
}

/* No fewer than the samples hold now. */
static uint64_t most_keys(const ds_table *table) {
    const table_postings *p = table->postings;
    uint64_t keys = p->served.lists.keys;
    for (size_t i = 0; i < changes_count(&p->served.changed); i++)
        keys += shape_count(((const changed_user *)p->served.changed.slots.data)[i].shape);
    for (size_t i = 0; i < p->unnoted.size / sizeof(uint32_t); i++)
        keys += table_sample(table, ((const uint32_t *)p->unnoted.data)[i]).count;
    return keys;
}

static ds_status keep_up(ds_table *table) {
    table_postings *p = table->postings;
    uint64_t noted = 0;
    TRY(note_changes(table, &noted));
    const uint64_t owed = p->detour_work - p->paid_work + COPIED_PER_NOTED_KEY * noted;
    p->paid_work = p->detour_work;
    if (p->next && copy_some(table, p->next, LEAST_COPIED_KEYS + owed) != DS_OK)
        drop_rebuild(p, true);
    return DS_OK;
}

/* Only this starts a build, as a caller who guards memory does so here, and not around events.
 * Without room for two sets of lists, it builds in place of the old ones. */
ds_status postings_prepare(ds_table *table) {
    assert(!table->unmerged.size);
    table_postings *p = table->postings;
    if (!p) return build_now(table);
    p->unasked = 0;
    end_any_rebuild(table);
    if (!p->next && is_worn_out(table)) {
        const uint64_t keys = table->follow && !p->rebuild_failed ? most_keys(table) : 0;
        if (keys >= LEAST_KEYS_BUILT_ASIDE) p->next = rebuild_new(keys, table->user_capacity);
        if (!p->next) return build_now(table);
        p->paid_work = p->detour_work;
    }
    return keep_up(table);
}

ds_status ds_table_prepare_lists(ds_table *table) {
    TRY(table_merge_logs(table));
    return postings_prepare(table);
}

/* While searches keep coming, it spares the next one the cost of these events. */
static void follow(ds_table *table, size_t events) {
    table_postings *p = table->postings;
    if (!p || p->unasked > p->served.lists.count / MOST_CHANGED_SHARE) return;
    p->unasked += events;
    if (table->unmerged.size >= LEAST_FOLLOWED_USERS * sizeof(uint32_t) &&
        table_merge_logs(table) == DS_OK && table->postings)
        (void)keep_up(table); /* the next search meets any error again */
}

void ds_table_keep_steady(ds_table *table) { table->follow = follow; }
