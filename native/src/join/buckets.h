/* The buckets of one band: which members of a search share a band key. */
#pragma once

#include "base/bytes.h"

#define END_OF_BUCKET UINT32_MAX

/* The first `probers` members look for partners among the rest, and among each other if `mutual`.
 */
typedef struct {
    uint32_t members, probers;
    bool mutual;
} search_shape;

typedef struct {
    uint32_t prober, start; /* its partners are `partners[start]` up to END_OF_BUCKET */
} bucket_link;

typedef struct {
    ds_buffer partners; /* of uint32_t */
    ds_buffer links;
} band_buckets;

/* The memory is linear in the members, however many pairs the buckets hold. */
ds_status buckets_build(const uint32_t *band_keys, search_shape shape, ds_buffer *scratch,
                        band_buckets *out);
