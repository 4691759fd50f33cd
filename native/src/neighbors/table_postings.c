#include "neighbors/table_postings.h"

#include <stdlib.h>

#include "base/sorting.h"

static sample sample_in(const void *table, uint32_t index) { return table_sample(table, index); }

static bool precedes(const void *table, uint32_t a, uint32_t b) {
    return name_precedes(table_name_of(table, a), table_name_of(table, b));
}

static bool has_changed(const void *table, uint32_t index) {
    return changes_hold(&((const ds_table *)table)->postings->changed, index);
}

user_source postings_source(const ds_table *table) {
    return (user_source){table, sample_in, precedes, has_changed};
}

static ds_status list_users(ds_table *table, const user_source *source, uint32_t *users,
                            thread_pool *pool) {
    uint32_t count = 0;
    for (uint32_t index = 0; index < table->user_count; index++)
        if (table->users[index].sketch.exact.count) users[count++] = index;
    TRY(sort_by_name(users, count, table_name_of, table));
    if (!(table->postings = calloc(1, sizeof *table->postings))) return DS_NO_MEMORY;
    const list_layout compact = {TABLE_LEAST_LONG_LIST, TABLE_BITMAP_BYTES_PER_USER};
    TRY(lists_build(&table->postings->lists, source, users, count, compact, pool));
    table->postings->changed.filtered_blocks = table->postings->lists.keys / FILTER_BLOCK_BYTES;
    return DS_OK;
}

/* It builds again once the changed users have cost as much as that would. Whether updates or
 * queries are the more common, the total is then at most twice the least possible. */
static ds_status refresh_postings(ds_table *table, const user_source *source) {
    const table_postings *old = table->postings;
    if (old &&
        old->detour_work <=
            BUILD_COST_PER_KEY * (old->lists.keys + WORK_PER_USER * (uint64_t)old->lists.count))
        return DS_OK;
    table_drop_postings(table);
    thread_pool *pool;
    TRY(pool_new(1, &pool));
    uint32_t *users = allocate(table->user_count * sizeof *users);
    const ds_status status = users ? list_users(table, source, users, pool) : DS_NO_MEMORY;
    free(users);
    pool_free(pool);
    if (status != DS_OK) table_drop_postings(table);
    table->counts.list_builds++;
    return status;
}

static ds_status note_changes(ds_table *table) {
    table_postings *l = table->postings;
    for (; l->unnoted.size; l->unnoted.size -= sizeof(uint32_t)) {
        const uint32_t index = ((const uint32_t *)(l->unnoted.data + l->unnoted.size))[-1];
        TRY(changes_note(&l->changed, index, table_sample(table, index)));
        table->users[index].unlisted = false;
    }
    return DS_OK;
}

ds_status postings_prepare(ds_table *table) {
    assert(!table->unmerged.size);
    const user_source source = postings_source(table);
    TRY(refresh_postings(table, &source));
    return note_changes(table);
}
