#include "table/table.h"

#include <stdlib.h>

static ds_status resize_index(ds_table *table, uint32_t size) {
    assert(size > table->indexed && (size & (size - 1)) == 0);
    index_slot *index = allocate(size * sizeof *index);
    if (!index) return DS_NO_MEMORY;
    memset(index, 0xff, size * sizeof *index);
    for (uint32_t old = 0; table->index && old <= table->index_mask; old++) {
        index_slot slot = table->index[old];
        if (slot.user == NO_USER) continue;
        uint32_t at = slot.hash;
        while (index[at & (size - 1)].user != NO_USER) at++;
        index[at & (size - 1)] = slot;
    }
    free(table->index);
    table->index = index;
    table->index_mask = size - 1;
    return DS_OK;
}

ds_status ds_table_new(const ds_config *config, const ds_plan *plan, ds_table **out) {
    if (!config_is_valid(config)) return DS_BAD_ARGUMENT;
    ds_table *table = calloc(1, sizeof *table);
    if (!table) return DS_NO_MEMORY;
    table->config = *config;
    table->items.seed = config->seed;
    table->first_free = NO_USER;
    table->wall_clock = DS_MAX_TIME;
    ds_status status = resize_index(table, 16);
    if (status == DS_OK && plan) status = proactive_new(config, plan, &table->proactive);
    if (status == DS_OK) *out = table;
    else ds_table_free(table);
    return status;
}

void table_drop_postings(ds_table *table) {
    table_postings *old = table->postings;
    if (!old) return;
    for (size_t i = 0; i < old->unnoted.size / sizeof(uint32_t); i++)
        table->users[((uint32_t *)old->unnoted.data)[i]].unlisted = false;
    listing_free(&old->served);
    rebuild_free(old->next);
    ds_buffer_free(&old->unnoted);
    free(old);
    table->postings = NULL;
}

void table_note_new_sample(ds_table *table, user *u) {
    const uint32_t index = (uint32_t)(u - table->users);
    if (table->feeds) feeds_note(table->feeds, index);
    if (!table->postings || u->unlisted) return;
    u->unlisted = buffer_append(&table->postings->unnoted, &index, sizeof index) == DS_OK;
    if (!u->unlisted) table_drop_postings(table);
}

void ds_table_free(ds_table *table) {
    if (!table) return;
    table_drop_postings(table);
    for (uint32_t i = 0; i < table->user_count; i++) {
        user *u = &table->users[i];
        sketch_free(&u->sketch);
        free(u->activity);
        if (name_is_allocated(u)) free(u->name.text);
    }
    for (change_feed *feed = table->feeds, *next; feed; feed = next) {
        next = feed->next;
        feed_let_go(feed);
    }
    proactive_free(table->proactive);
    schedule_free(&table->changes);
    catalog_free(&table->items);
    ds_buffer_free(&table->stale);
    ds_buffer_free(&table->unmerged);
    free(table->user_block);
    free(table->index);
    free(table);
}

id table_name_of(const void *table, uint32_t index) {
    return user_name(&((const ds_table *)table)->users[index]);
}

/* The user's slot, or the free one where it would go. */
static uint32_t find_slot(const ds_table *table, id name, uint64_t hash) {
    for (uint32_t at = (uint32_t)hash;; at++) {
        index_slot slot = table->index[at & table->index_mask];
        if (slot.user == NO_USER ||
            (slot.hash == (uint32_t)hash && id_equal(name, user_name(&table->users[slot.user]))))
            return at & table->index_mask;
    }
}

uint32_t table_find(const ds_table *table, id name, uint64_t hash) {
    return table->index[find_slot(table, name, hash)].user;
}

/* realloc moves a large block by its pages, with no copy, but does not keep it aligned. */
static ds_status grow_users(ds_table *table) {
    const uint32_t capacity = table->user_capacity + table->user_capacity / 4 + 16;
    const size_t bytes = (capacity + 1ull) * sizeof(user),
                 was_at = (uintptr_t)table->users - (uintptr_t)table->user_block;
    if (table->config.min_count) TRY(schedule_reserve(&table->changes, capacity));
    uint8_t *block = ds_claim_memory(bytes / 5) ? realloc(table->user_block, bytes) : NULL;
    if (!block) return DS_NO_MEMORY;
    const size_t at = -(uintptr_t)block % _Alignof(user);
    table->user_block = with_huge_pages(block, bytes);
    table->users = (user *)(block + at);
    if (at != was_at) memmove(block + at, block + was_at, table->user_count * sizeof(user));
    table->user_capacity = capacity;
    return DS_OK;
}

static ds_status make_room(ds_table *table) {
    if (table->indexed >= MAX_USERS) return DS_NO_MEMORY;
    /* A small index is cheap to keep sparse, and then a lookup rarely takes a second probe. */
    uint32_t size = table->index_mask + 1;
    if (table->indexed >= (size <= 65536 ? size / 4 : size / 8 * 5))
        TRY(resize_index(table, size * 2));
    if (table->first_free != NO_USER || table->user_count < table->user_capacity) return DS_OK;
    return grow_users(table);
}

uint32_t table_find_text(const ds_table *table, const uint8_t *text, size_t size) {
    id name;
    if (!text || !id_of_text(text, size, &name)) return NO_USER;
    return table_find(table, name, id_hash(name, table->config.seed));
}

ds_status table_find_or_add(ds_table *table, id name, uint64_t hash, uint32_t *index) {
    if ((*index = table_find(table, name, hash)) != NO_USER) return DS_OK;
    TRY(make_room(table));
    user added = {.name.number = name.number,
                  .name_length = (uint16_t)name.length,
                  .signatures = NO_SIGNATURE,
                  .in_use = true};
    if (name_is_allocated(&added)) {
        if (!(added.name.text = malloc(name.length))) return DS_NO_MEMORY;
        memcpy(added.name.text, name.text, name.length);
    } else if (name.length) {
        memcpy(added.name.short_text, name.text, name.length);
    }
    *index = table->first_free;
    if (*index == NO_USER) {
        *index = table->user_count++;
    } else {
        table->first_free = table->users[*index].name.next_free;
        added.unmerged = table->users[*index].unmerged;
        added.unlisted = table->users[*index].unlisted;
    }
    table->index[find_slot(table, name, hash)] = (index_slot){(uint32_t)hash, *index};
    table->users[*index] = added;
    table->indexed++;
    return DS_OK;
}

static void unindex(ds_table *table, id name) {
    const uint32_t mask = table->index_mask;
    uint32_t hole = find_slot(table, name, id_hash(name, table->config.seed));
    assert(table->index[hole].user != NO_USER);
    for (uint32_t at = (hole + 1) & mask; table->index[at].user != NO_USER; at = (at + 1) & mask) {
        bool probed_past_hole = ((at - table->index[at].hash) & mask) >= ((at - hole) & mask);
        if (probed_past_hole) {
            table->index[hole] = table->index[at];
            hole = at;
        }
    }
    table->index[hole].user = NO_USER;
    table->indexed--;
}

void table_set_sketch(ds_table *table, user *u, sketch replacement) {
    table_note_new_sample(table, u);
    table->counts.users -= !sketch_is_empty(&u->sketch);
    table->counts.users += !sketch_is_empty(&replacement);
    sketch_free(&u->sketch);
    u->sketch = replacement;
}

void table_clear_user(ds_table *table, uint32_t index) {
    user *u = &table->users[index];
    free(u->activity);
    u->activity = NULL;
    catalog_clear(&table->items, index);
    table_set_sketch(table, u, (sketch){0});
}

void table_drop_if_empty(ds_table *table, uint32_t index) {
    user *u = &table->users[index];
    assert(u->in_use);
    if (user_has_state(u)) return;
    catalog_clear(&table->items, index);
    if (table->proactive) proactive_remove(table->proactive, &u->signatures);
    if (u->stored || feeds_pin(table->feeds, index)) return;
    unindex(table, user_name(u));
    table->counts.changed -= u->changed;
    sketch_free(&u->sketch);
    if (name_is_allocated(u)) free(u->name.text);
    *u = (user){
        .name.next_free = table->first_free, .unmerged = u->unmerged, .unlisted = u->unlisted};
    table->first_free = index;
}

ds_counts ds_table_counts(const ds_table *table) {
    ds_counts counts = table->counts;
    if (table->proactive) counts.signatures_computed = table->proactive->signatures_computed;
    const listing *l = table->postings ? &table->postings->served : NULL;
    if (l) /* a counter has one byte, and four more once a large sample has needed them */
        counts.list_bytes = l->lists.bytes + changes_bytes(&l->changed) +
                            table->postings->unnoted.capacity +
                            l->lists.count * (l->search.counts.wide ? 5ull : 1);
    return counts;
}
