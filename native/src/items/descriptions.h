/* What is known about items, whether or not anyone holds them: tags, a title, and hidden.
 *
 * Records are only appended. One that is replaced stays, marked as dead, until the dead are half
 * of all bytes, and then the rest are copied afresh. */
#pragma once

#include "base/id.h"
#include "items/number_map.h"

struct ds_descriptions {
    uint64_t seed;
    ds_buffer records, tags;
    number_map by_item, by_tag; /* from a short hash: to a record's offset, and a tag's number */
    size_t dead_bytes, hidden_count, title_count;
};

/* Whether the item is not hidden, and has all these tags, which are hashes. */
bool descriptions_pass(const ds_descriptions *d, uint64_t item, ds_numbers tags);

/* No more items than this have all the tags. */
size_t descriptions_most_tagged(const ds_descriptions *d, ds_numbers tags);

/* Writes the item's title as MessagePack, or nil. */
void descriptions_write_title(writer *out, const ds_descriptions *d, uint64_t item);
