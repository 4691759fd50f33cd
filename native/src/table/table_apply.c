/* Applies events to a table. */
#include "table/table.h"

static ds_status update_sketch(ds_table *table, uint32_t index, const event *next,
                               size_t *applied) {
    user *u = &table->users[index];
    if (table->proactive && proactive_reads(table->proactive, u->signatures, next->key))
        TRY(table_mark_stale(table, index));
    TRY(table_mark_unmerged(table, index));
    bool was_empty = sketch_is_empty(&u->sketch);
    TRY(sketch_update(&u->sketch, &table->config, next->key, next->op));
    ++*applied;
    ds_status status =
        u->sketch.exact.level ? sketch_unfold(&u->sketch, &table->config, next->key) : DS_OK;
    table->counts.users += (uint64_t)was_empty - sketch_is_empty(&u->sketch);
    return status;
}

static ds_status update_user(ds_table *table, uint32_t index, const event *next, size_t *applied) {
    user *u = &table->users[index];
    if (next->op == DS_CLEAR) {
        table_clear_user(table, index);
    } else if (table->config.min_count) {
        TRY(activity_note(&u->activity, &table->config, next));
        if (!u->activity) table_clear_user(table, index);
        schedule_now(&table->changes, index);
    } else {
        return update_sketch(table, index, next, applied);
    }
    ++*applied;
    return DS_OK;
}

/* An add goes to the items first, as only that can fail there. It is taken back if need be. */
static ds_status update_user_and_items(ds_table *table, uint32_t index, const event *next,
                                       const id *name, uint64_t hash, size_t *applied) {
    const size_t before = *applied;
    bool is_new = false;
    if (next->op == DS_ADD)
        TRY(catalog_add(&table->items, index, next->user_hash, *name, hash, &is_new));
    const ds_status status = update_user(table, index, next, applied);
    const bool is_held = table->config.min_count
                             ? activity_holds(table->users[index].activity, &table->config,
                                              next->key, table->settled_at)
                             : next->op == DS_ADD;
    if (*applied > before ? !is_held : is_new) catalog_remove(&table->items, index, hash);
    return status;
}

/* `name` and `hash` are the item's, if the table keeps items. */
static ds_status apply_event(ds_table *table, const event *next, const id *name, uint64_t hash,
                             uint32_t index, uint64_t position, size_t *applied) {
    if (index == NO_USER || !table->users[index].in_use ||
        !id_equal(next->user, user_name(&table->users[index])))
        TRY(table_find_or_add(table, next->user, next->user_hash, &index));
    table->counts.clock = MAX(table->counts.clock, next->time);
    user *u = &table->users[index];
    if (position < u->position) {
        ++*applied;
        return DS_OK;
    }
    table_mark_changed(table, u);
    ds_status status = name && next->op != DS_CLEAR
                           ? update_user_and_items(table, index, next, name, hash, applied)
                           : update_user(table, index, next, applied);
    if (!user_has_state(u)) table_drop_if_empty(table, index);
    return status;
}

static inline void prefetch_state(const user *u, const ds_config *config, uint64_t key) {
    if (name_is_allocated(u)) __builtin_prefetch(u->name.text);
    sketch_prefetch(&u->sketch, config, key);
}

/* An event needs three dependent loads: its index slot, its user, and its log. Each is asked for in
 * a short loop of its own. Among other work, a prefetch would wait alone for its page's address. */
static ds_status apply_chunk(ds_table *table, const event *chunk, const id *names, size_t count,
                             uint64_t position, size_t *applied) {
    uint32_t guesses[EVENT_CHUNK];
    if (!count) return DS_OK;
    for (size_t i = 0; i < count; i++)
        __builtin_prefetch(&table->index[chunk[i].user_hash & table->index_mask]);
    for (size_t i = 0; i < count; i++)
        if ((guesses[i] = table_guess(table, chunk[i].user_hash)) != NO_USER)
            __builtin_prefetch(&table->users[guesses[i]], 1);
    for (size_t i = 0; i < count; i++)
        if (guesses[i] != NO_USER)
            prefetch_state(&table->users[guesses[i]], &table->config, chunk[i].key);
    uint64_t hashes[EVENT_CHUNK];
    for (size_t i = 0; names && i < count; i++)
        hashes[i] = chunk[i].op == DS_CLEAR ? 0 : id_hash(names[i], table->config.seed);
    if (names) catalog_prefetch_changes(&table->items, guesses, hashes, count);
    for (size_t i = 0; i < count; i++)
        TRY(apply_event(table, &chunk[i], names ? &names[i] : NULL, names ? hashes[i] : 0,
                        guesses[i], position, applied));
    return DS_OK;
}

static ds_status apply_all(ds_table *table, event_source source, uint64_t position,
                           size_t *applied) {
    event chunk[EVENT_CHUNK];
    id names[EVENT_CHUNK];
    source.names = table->config.keep_items ? names : NULL;
    *applied = 0;
    for (size_t count; (count = events_next(&source, chunk));)
        TRY(apply_chunk(table, chunk, source.names, count, position, applied));
    TRY(table_purge(table));
    TRY(table_refresh(table));
    if (table->follow) table->follow(table, *applied);
    return source.status;
}

ds_status ds_table_apply(ds_table *table, const ds_events *events, size_t *applied) {
    return apply_all(table, events_from_columns(events, table->config.seed), UINT64_MAX, applied);
}

ds_status ds_table_apply_to_user(ds_table *table, const uint8_t *data, size_t size, ds_op op) {
    return apply_all(table, events_of_user(data, size, op, table->config.seed), UINT64_MAX,
                     &(size_t){0});
}

ds_status ds_table_apply_packed(ds_table *table, const uint8_t *data, size_t size,
                                uint64_t position, size_t *applied) {
    return apply_all(table, events_from_packed(data, size, table->config.seed), position, applied);
}
