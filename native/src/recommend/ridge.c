#include "recommend/ridge.h"

#define STEPS 3 /* of conjugate gradients, which recommend as well as the exact solution */
#define RARITY_UNIT 0x1p19f /* so that a row's sum fits 32 bits */
#define ALL_SHARES 0x1p25   /* so that a column's sum fits 32 bits, and the sum of squares 64 */

typedef struct {
    double scale; /* of the voter's row in Z */
    double residual, direction;
} ridge_voter;

static ds_status make_room(ridge *r, const ballot *b) {
    TRY(buffer_resize(&r->voters, ballot_row_count(b) * sizeof(ridge_voter)));
    TRY(buffer_resize(&r->shares, ballot_row_count(b) * sizeof(int32_t)));
    TRY(buffer_resize(&r->rarities, b->columns * sizeof(float)));
    TRY(buffer_resize(&r->packed, b->columns * sizeof(uint64_t)));
    return buffer_resize(&r->sums, b->columns * sizeof(int32_t));
}

/* Sets R, and each voter's entry of Z R x. Returns the mean of the diagonal of Z R Z'. */
static double set_up(ridge *r, const ballot *b) {
    float *rarities = (float *)r->rarities.data;
    uint64_t *packed = (uint64_t *)r->packed.data; /* the rarity, and above it R x */
    const uint32_t *weights = (const uint32_t *)b->weights.data;
    for (size_t column = 0; column < b->columns; column++) {
        rarities[column] = power_of(&r->of_holders, ((const uint32_t *)b->holders.data)[column]);
        const uint64_t units = (uint32_t)(rarities[column] * RARITY_UNIT);
        packed[column] = units | units * weights[column] / DS_FULL_WEIGHT << 32;
    }
    double diagonal = 0;
    for (size_t at = 0; at < ballot_row_count(b); at++) {
        const ballot_row row = ((const ballot_row *)b->rows.data)[at];
        const uint32_t *entries = (const uint32_t *)b->entries.data + row.start;
        uint64_t sum = 0;
#pragma GCC unroll 4
        for (size_t i = 0; i < row.count; i++) sum += packed[entries[i]];
        double shared = (double)(sum >> 32) / RARITY_UNIT;
        /* A sample may lack the shared items that made this user a voter. */
        if (row.count < row.size) shared = fmax(shared, row.weight * sqrt(row.size));
        const double scale = power_of(&r->of_size, row.size);
        diagonal += scale * scale * (uint32_t)sum / RARITY_UNIT;
        ((ridge_voter *)r->voters.data)[at] = (ridge_voter){scale, scale * shared, scale * shared};
    }
    return diagonal / (double)ballot_row_count(b);
}

/* Sets `sums` to Z' times the direction, in whole numbers. Returns what 1 stands for there. */
static double spread_direction(ridge *r, const ballot *b) {
    const ridge_voter *voters = (const ridge_voter *)r->voters.data;
    int32_t *shares = (int32_t *)r->shares.data;
    double unit = 0;
    for (size_t at = 0; at < ballot_row_count(b); at++)
        unit += fabs(voters[at].scale * voters[at].direction) / ALL_SHARES;
    for (size_t at = 0; at < ballot_row_count(b); at++)
        shares[at] = (int32_t)(voters[at].scale * voters[at].direction / unit);
    ballot_add_up(b, shares, (int32_t *)r->sums.data);
    return unit;
}

/* Sets `weighted` to R times the sums, and returns the product of the two. */
static int64_t weigh_sums(const ridge *r, size_t columns, int32_t *restrict weighted) {
    const int32_t *sums = (const int32_t *)r->sums.data;
    const float *rarities = (const float *)r->rarities.data;
    uint64_t product = 0;
    for (size_t column = 0; column < columns; column++) {
        weighted[column] = (int32_t)((float)sums[column] * rarities[column]);
        product += (uint64_t)((int64_t)sums[column] * weighted[column]);
    }
    return (int64_t)product;
}

static int64_t row_sum(const ballot *b, size_t at, const int32_t *by_column) {
    const ballot_row row = ((const ballot_row *)b->rows.data)[at];
    const uint32_t *entries = (const uint32_t *)b->entries.data + row.start;
    int64_t sum = 0;
#pragma GCC unroll 4
    for (size_t i = 0; i < row.count; i++) sum += by_column[entries[i]];
    return sum;
}

ds_status ridge_fit(ridge *r, const ballot *b, const ds_model *model, double asker_size,
                    double *votes, double *scores) {
    TRY(make_room(r, b));
    powers_choose(&r->of_size, model->size_power);
    powers_choose(&r->of_holders, model->holders_power);
    const double penalty = set_up(r, b) * (model->penalty + model->few_penalty / asker_size);
    const size_t count = ballot_row_count(b);
    ridge_voter *voters = (ridge_voter *)r->voters.data;
    int32_t *weighted = (int32_t *)r->packed.data;
    double left = 0; /* the square of the residual */
    for (size_t at = 0; at < count; at++) left += voters[at].residual * voters[at].residual;
    memset(votes, 0, count * sizeof *votes);
    memset(scores, 0, b->columns * sizeof *scores);
    for (int step = 1; left > 0; step++) {
        const double unit = spread_direction(r, b), before = left;
        double curvature = unit * unit * (double)weigh_sums(r, b->columns, weighted);
        for (size_t at = 0; at < count; at++)
            curvature += penalty * voters[at].direction * voters[at].direction;
        if (!(curvature > 0)) break;
        const double length = before / curvature;
        for (size_t column = 0; column < b->columns; column++)
            scores[column] += length * unit * ((const int32_t *)r->sums.data)[column];
        for (size_t at = 0; at < count; at++)
            votes[at] += length * voters[at].scale * voters[at].direction;
        if (step == STEPS) break;
        left = 0;
        for (size_t at = 0; at < count; at++) {
            ridge_voter *v = &voters[at];
            const double fitted = v->scale * unit * (double)row_sum(b, at, weighted);
            v->residual -= length * (fitted + penalty * v->direction);
            left += v->residual * v->residual;
        }
        for (size_t at = 0; at < count; at++)
            voters[at].direction = voters[at].residual + left / before * voters[at].direction;
    }
    return DS_OK;
}

void ridge_free(ridge *r) {
    ds_buffer *all[] = {&r->voters, &r->shares, &r->rarities, &r->packed, &r->sums};
    for (size_t i = 0; i < sizeof all / sizeof *all; i++) ds_buffer_free(all[i]);
}
