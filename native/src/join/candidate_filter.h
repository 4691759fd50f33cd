/* Quick tests that spare a join most of its comparisons. They drop no pair that would match.
 * Each moves the candidates that it keeps to the front, and counts them. */
#pragma once

#include "join/band_search.h"

#define MARKS (1u << 14) /* few enough to stay in the first cache */

void filter_fill_mask(key_mask *mask, const member *m);

/* Drops those whose sizes or masks alone show too great a difference. */
size_t filter_by_masks(const band_search *p, uint32_t prober, uint32_t *candidates, size_t count);

/* Drops those with too few keys in the places that the prober's keys mark. This reads the keys,
 * but at a fraction of the cost of a merge. `marks` is MARKS zeros, before and after. */
size_t filter_by_marks(const band_search *p, uint32_t prober, uint32_t *candidates, size_t count,
                       uint8_t *marks);
