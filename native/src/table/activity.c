#include "table/activity.h"

#include <stdlib.h>

/* A record is a key and stamps. Stamp 0 is the latest removal, and the rest are interactions,
 * latest first. A stamp is a time plus one, so that 0 means none. */
#define ACTIVITY_FORMAT 1
#define MAX_RECORDS (1u << 30)

static size_t record_bytes(const ds_config *config) {
    return KEY_BYTES + (1 + (size_t)config->min_count) * TIME_BYTES;
}

static uint8_t *record_at(const activity *log, const ds_config *config, size_t slot) {
    return (uint8_t *)log->records + slot * record_bytes(config);
}

static bool is_free(const uint8_t *record) { return key_at(record, 0) == NO_KEY; }

static int64_t stamp_at(const uint8_t *record, unsigned index) {
    int64_t stamp = 0;
    memcpy(&stamp, record + KEY_BYTES + index * TIME_BYTES, TIME_BYTES);
    return stamp;
}

static void stamp_put(uint8_t *record, unsigned index, int64_t stamp) {
    memcpy(record + KEY_BYTES + index * TIME_BYTES, &stamp, TIME_BYTES);
}

static uint32_t home_of(const activity *log, uint64_t key) {
    return (uint32_t)((key & UINT32_MAX) * log->capacity >> 32);
}

static uint32_t slot_after(const activity *log, uint32_t slot) {
    return slot + 1 == log->capacity ? 0 : slot + 1;
}

/* The key's slot, or the free one where it would go. */
static uint32_t find(const activity *log, const ds_config *config, uint64_t key) {
    assert(log->count < log->capacity);
    for (uint32_t slot = home_of(log, key);; slot = slot_after(log, slot)) {
        uint64_t held = key_at(record_at(log, config, slot), 0);
        if (held == key || held == NO_KEY) return slot;
    }
}

static activity *log_for(uint32_t count, const ds_config *config) {
    if (count > MAX_RECORDS) return NULL;
    uint32_t capacity = count + count / 2 + 2;
    activity *log = malloc(sizeof *log + capacity * record_bytes(config));
    if (!log) return NULL;
    *log = (activity){.capacity = capacity};
    memset(log->records, 0xff, capacity * record_bytes(config));
    return log;
}

static bool insert(activity *log, const ds_config *config, const uint8_t *record) {
    uint8_t *slot = record_at(log, config, find(log, config, key_at(record, 0)));
    if (is_free(record) || !is_free(slot)) return false;
    memcpy(slot, record, record_bytes(config));
    log->count++;
    return true;
}

static bool is_later(const uint8_t *record, int64_t stamp) {
    return !is_free(record) && MAX(stamp_at(record, 0), stamp_at(record, 1)) > stamp;
}

/* Keeps the `count` records that have a stamp later than `stamp`. */
static ds_status rebuild(activity **log, const ds_config *config, uint32_t count, int64_t stamp) {
    activity *built = log_for(count, config);
    if (!built) return DS_NO_MEMORY;
    for (uint32_t slot = 0; *log && slot < (*log)->capacity; slot++)
        if (is_later(record_at(*log, config, slot), stamp))
            insert(built, config, record_at(*log, config, slot));
    free(*log);
    *log = built;
    return DS_OK;
}

static void free_if_empty(activity **log) {
    if (*log && (*log)->count) return;
    free(*log);
    *log = NULL;
}

static void delete_record(activity *log, const ds_config *config, uint32_t slot) {
    uint8_t moved[KEY_BYTES + (1 + DS_MAX_MIN_COUNT) * TIME_BYTES];
    key_put(record_at(log, config, slot), 0, NO_KEY);
    log->count--;
    /* The rest of the run may have probed past this slot, so it is inserted again. */
    for (slot = slot_after(log, slot); !is_free(record_at(log, config, slot));
         slot = slot_after(log, slot)) {
        memcpy(moved, record_at(log, config, slot), record_bytes(config));
        key_put(record_at(log, config, slot), 0, NO_KEY);
        log->count--;
        insert(log, config, moved);
    }
}

static void note_interaction(uint8_t *record, const ds_config *config, int64_t stamp,
                             bool in_order) {
    if (in_order) stamp_put(record, 0, MIN(stamp, stamp_at(record, 0)));
    if (stamp < stamp_at(record, 0)) return;
    for (unsigned index = 1; index <= config->min_count; index++) {
        int64_t held = stamp_at(record, index);
        stamp_put(record, index, MAX(held, stamp));
        stamp = MIN(held, stamp);
    }
}

static void note_removal(uint8_t *record, const ds_config *config, int64_t stamp, bool in_order) {
    stamp_put(record, 0, MAX(stamp, stamp_at(record, 0)));
    for (unsigned index = 1; index <= config->min_count; index++)
        if (in_order || stamp_at(record, index) <= stamp) stamp_put(record, index, 0);
}

ds_status activity_note(activity **log, const ds_config *config, const event *next) {
    uint32_t count = *log ? (*log)->count : 0;
    if (!*log || (count + 1ull) * 8 > (*log)->capacity * 7ull) TRY(rebuild(log, config, count, -1));
    (*log)->settled_until = 0;
    uint32_t slot = find(*log, config, next->key);
    uint8_t *record = record_at(*log, config, slot);
    if (is_free(record)) {
        key_put(memset(record, 0, record_bytes(config)), 0, next->key);
        (*log)->count++;
    }
    /* Without expiry, times play no part, and a removal need not be remembered. */
    if (next->op == DS_ADD)
        note_interaction(record, config, config->expire_after ? next->time + 1 : 1, next->in_order);
    else if (config->expire_after) note_removal(record, config, next->time + 1, next->in_order);
    else delete_record(*log, config, slot);
    free_if_empty(log);
    return DS_OK;
}

/* When the item leaves the profile, or 0 if it has not entered. A gap of expire_after starts the
 * count again, but not before the gap is over: the time after it may still lie in the future. */
static int64_t leaves_at(const uint8_t *record, const ds_config *config) {
    if (is_free(record) || stamp_at(record, config->min_count) == 0) return 0;
    if (!config->expire_after) return INT64_MAX;
    int64_t last = stamp_at(record, 1);
    for (unsigned index = 1; index < config->min_count; index++)
        if (stamp_at(record, index) - stamp_at(record, index + 1) >= config->expire_after)
            last = stamp_at(record, index + 1);
    return last - 1 + config->expire_after;
}

bool activity_holds(const activity *log, const ds_config *config, uint64_t key, int64_t now) {
    return log && leaves_at(record_at(log, config, find(log, config, key)), config) > now;
}

ds_status activity_settle(activity *log, const ds_config *config, int64_t now, sketch *out) {
    *out = (sketch){0};
    int64_t next_change = INT64_MAX;
    ds_status status = DS_OK;
    for (uint32_t slot = 0; log && slot < log->capacity && status == DS_OK; slot++) {
        const uint8_t *record = record_at(log, config, slot);
        int64_t leaves = leaves_at(record, config);
        if (leaves <= now) continue;
        next_change = MIN(next_change, leaves);
        status = sketch_update(out, config, key_at(record, 0), DS_ADD);
    }
    if (status != DS_OK || keyset_merge(&out->exact) != DS_OK) {
        sketch_free(out);
        return DS_NO_MEMORY;
    }
    if (log) log->settled_until = next_change;
    return DS_OK;
}

ds_status activity_purge(activity **log, const ds_config *config, int64_t now, bool *changed) {
    /* A time counts only in a chain of min_count that reaches now, each gap under expire_after. */
    int64_t useless = now - config->min_count * config->expire_after + 1;
    uint32_t count = 0;
    for (uint32_t slot = 0; *log && slot < (*log)->capacity; slot++)
        count += is_later(record_at(*log, config, slot), useless);
    *changed = *log && count < (*log)->count;
    if (*changed) TRY(rebuild(log, config, count, useless));
    free_if_empty(log);
    return DS_OK;
}

size_t activity_bytes(const activity *log, const ds_config *config) {
    return log ? sizeof *log + log->capacity * record_bytes(config) : 0;
}

void activity_write(writer *out, const activity *log, const ds_config *config) {
    write_byte(out, ACTIVITY_FORMAT);
    write_varint(out, log->count);
    for (uint32_t slot = 0; slot < log->capacity; slot++)
        if (!is_free(record_at(log, config, slot)))
            write_bytes(out, record_at(log, config, slot), record_bytes(config));
}

ds_status activity_read(reader *in, const ds_config *config, activity **log) {
    TRY(read_version(in, ACTIVITY_FORMAT));
    uint64_t count = read_varint(in);
    if (count == 0 || count > MAX_RECORDS) return DS_CORRUPT;
    const uint8_t *records = read_bytes(in, count * record_bytes(config));
    if (!records) return DS_CORRUPT;
    activity *read = log_for((uint32_t)count, config);
    if (!read) return DS_NO_MEMORY;
    for (size_t i = 0; i < count; i++) {
        if (!insert(read, config, records + i * record_bytes(config))) {
            free(read);
            return DS_CORRUPT;
        }
    }
    *log = read;
    return DS_OK;
}
