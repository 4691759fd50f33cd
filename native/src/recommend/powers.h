/* Small counts to one negative power, each worked out once. */
#pragma once

#include <math.h>

#include "base/bytes.h"

#define KEPT_POWERS 4096

/* Start it zeroed. */
typedef struct {
    double exponent;
    float values[KEPT_POWERS]; /* 0 until it is needed */
} powers;

static inline void powers_choose(powers *p, double exponent) {
    if (p->exponent != exponent) memset(p->values, 0, sizeof p->values);
    p->exponent = exponent;
}

/* A count of 0, which an item has if it has just gone, is taken for 1. */
static inline float power_of(powers *p, uint32_t count) {
    if (count < KEPT_POWERS && p->values[count]) return p->values[count];
    const float value = (float)pow(MAX(count, 1), -p->exponent);
    if (count < KEPT_POWERS) p->values[count] = value;
    return value;
}
