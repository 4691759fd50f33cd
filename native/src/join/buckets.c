#include "join/buckets.h"

#define MIX 0x9E3779B1u
#define DIGIT_BITS 11
#define DIGITS 3
#define AHEAD 32

typedef struct {
    uint32_t key, member;
} entry;

/* Most members are alone in their bucket. A filter of two bits a slot, small enough to stay in
 * cache, drops nearly all of those before the sort. */
static size_t keep_possible_repeats(const uint32_t *band_keys, uint32_t count, uint64_t *filter,
                                    unsigned slot_bits, entry *kept) {
    const unsigned shift = 32 - slot_bits;
    const bool is_large = slot_bits > MOST_CACHED_SLOT_BITS;
    memset(filter, 0, ((size_t)1 << slot_bits) / 4);
    for (size_t i = 0; i < count; i++) {
        if (is_large && i + AHEAD < count)
            __builtin_prefetch(&filter[(band_keys[i + AHEAD] * MIX >> shift) / 32]);
        uint32_t slot = band_keys[i] * MIX >> shift;
        uint64_t word = filter[slot / 32], seen = 1ull << slot % 32;
        filter[slot / 32] = word | seen | (word & seen) << 32;
    }
    size_t kept_count = 0;
    for (size_t i = 0; i < count; i++) {
        if (is_large && i + AHEAD < count)
            __builtin_prefetch(&filter[(band_keys[i + AHEAD] * MIX >> shift) / 32]);
        uint32_t key = band_keys[i] * MIX, slot = key >> shift;
        kept[kept_count] = (entry){key, (uint32_t)i};
        kept_count += filter[slot / 32] >> (32 + slot % 32) & 1;
    }
    return kept_count;
}

static uint32_t digit_of(uint32_t key, int digit) {
    return key >> digit * DIGIT_BITS & ((1u << DIGIT_BITS) - 1);
}

/* Stable, so a bucket's members stay in order. Returns whichever array holds the result. */
static entry *sort_by_key(entry *from, entry *to, size_t count) {
    uint32_t starts[DIGITS][1 << DIGIT_BITS] = {{0}};
    for (size_t i = 0; i < count; i++)
        for (int digit = 0; digit < DIGITS; digit++) starts[digit][digit_of(from[i].key, digit)]++;
    for (int digit = 0; digit < DIGITS; digit++) {
        for (uint32_t value = 0, total = 0; value < 1u << DIGIT_BITS; value++) {
            uint32_t size = starts[digit][value];
            starts[digit][value] = total;
            total += size;
        }
        for (size_t i = 0; i < count; i++)
            to[starts[digit][digit_of(from[i].key, digit)]++] = from[i];
        entry *sorted = to;
        to = from;
        from = sorted;
    }
    return from;
}

static ds_status add_bucket(const entry *bucket, size_t size, search_shape shape,
                            band_buckets *out) {
    size_t probers = 0;
    while (probers < size && bucket[probers].member < shape.probers) probers++;
    size_t first_partner = shape.mutual ? 1 : probers;
    if (probers == 0 || first_partner == size) return DS_OK;
    const size_t link_count = MIN(probers, size - 1), partner_count = size - first_partner;
    TRY(buffer_reserve(&out->links, link_count * sizeof(bucket_link)));
    TRY(buffer_reserve(&out->partners, (partner_count + 1) * sizeof(uint32_t)));
    const uint32_t start = (uint32_t)(out->partners.size / sizeof(uint32_t));
    bucket_link *links = (bucket_link *)(out->links.data + out->links.size);
    uint32_t *partners = (uint32_t *)out->partners.data + start;
    for (uint32_t i = 0; i < link_count; i++)
        links[i] = (bucket_link){bucket[i].member, shape.mutual ? start + i : start};
    for (size_t i = 0; i < partner_count; i++) partners[i] = bucket[first_partner + i].member;
    partners[partner_count] = END_OF_BUCKET;
    out->links.size += link_count * sizeof(bucket_link);
    out->partners.size += (partner_count + 1) * sizeof(uint32_t);
    return DS_OK;
}

ds_status buckets_build(const uint32_t *band_keys, search_shape shape, ds_buffer *scratch,
                        band_buckets *out) {
    unsigned slot_bits = 8;
    while (slot_bits < 32 && (1ull << slot_bits) < 8ull * shape.members) slot_bits++;
    size_t filter_bytes = ((size_t)1 << slot_bits) / 4;
    /* The filter borrows the space that the sort will need. */
    size_t entry_bytes = shape.members * sizeof(entry);
    TRY(buffer_reserve(scratch, entry_bytes + MAX(entry_bytes, filter_bytes)));
    entry *entries = (entry *)scratch->data;
    size_t count = keep_possible_repeats(
        band_keys, shape.members, (uint64_t *)(scratch->data + entry_bytes), slot_bits, entries);
    entries = sort_by_key(entries, entries + count, count);
    for (size_t start = 0, end; start < count; start = end) {
        for (end = start + 1; end < count && entries[end].key == entries[start].key;) end++;
        if (end - start > 1) TRY(add_bucket(entries + start, end - start, shape, out));
    }
    return DS_OK;
}
