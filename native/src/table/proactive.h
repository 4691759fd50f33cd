/* Signatures and band tables for one plan, kept current as sketches change.
 *
 * A user has a chain of signatures: one for its own level, and one for each higher level at which
 * it is still large enough to match a user of that level. The user holds the first one's index. */
#pragma once

#include "sketch/matcher.h"

#define NO_SIGNATURE UINT32_MAX

typedef struct {
    uint64_t fingerprint; /* of the sample that was signed */
    uint32_t user, next;
    uint8_t level;
} signature;

/* One for each band of each signature. Links run both ways, to leave a huge bucket at once. */
typedef struct {
    uint32_t band_key, previous, next;
} band_node;

typedef struct {
    ds_config config;
    matcher matcher;
    signature *signatures;
    band_node *nodes;
    uint32_t *buckets;
    uint32_t signature_count, signature_capacity, first_free, bucket_count;
    uint64_t signatures_computed;
} proactive;

ds_status proactive_new(const ds_config *config, const ds_plan *plan, proactive **out);
void proactive_free(proactive *index);
size_t proactive_bytes(const proactive *index);

/* Whether an event for this key can change the sample. The level below it decides where it ends. */
static inline bool proactive_reads(const proactive *index, uint32_t first, uint64_t key) {
    return first == NO_SIGNATURE || key_level(key) + 1 >= index->signatures[first].level;
}

ds_status proactive_update(proactive *index, uint32_t user, const sketch *s, uint32_t *first);
void proactive_remove(proactive *index, uint32_t *first);

/* Whether the tables hold every user that this plan could match with this sample. */
bool proactive_covers(const proactive *index, const ds_plan *plan, sample asked);

/* Appends each user who shares a band with the sample, once or more, as a uint32_t. */
ds_status proactive_candidates(const proactive *index, sample asked, ds_buffer *users);
