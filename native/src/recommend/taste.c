#include "recommend/taste.h"

#include <stdlib.h>

#include "base/sorting.h"

/* The whole profile weighs 1. The newest item gets this much more, and each before it less. */
#define NEWEST_BONUS 0.3
#define FADING 0.7
#define MOST_WITH_A_BONUS 32

static int compare_numbers(const void *left, const void *right) {
    const uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

ds_status choose_asked(ds_numbers held, ds_numbers latest, ds_buffer *scratch, ds_buffer *asked) {
    const size_t most = held.count + latest.count, stressed = MIN(latest.count, MOST_WITH_A_BONUS);
    TRY(buffer_resize(scratch, 3 * most * sizeof(uint64_t)));
    uint64_t *members = (uint64_t *)scratch->data, *room = members + most;
    size_t count = latest.count;
    for (size_t i = 0; i < count; i++) room[i] = members[i] = latest.numbers[count - 1 - i];
    qsort(room, count, sizeof *room, compare_numbers);
    for (size_t i = 0; i < held.count; i++)
        if (find_sorted(room, latest.count, 1, held.numbers[i]) == latest.count)
            members[count++] = held.numbers[i];
    /* Of too many items, those with the highest hashes are taken. */
    const uint64_t least =
        kth_largest(members + stressed, count - stressed, DS_MAX_ASKED_ITEMS - stressed, room);
    const double share = 1 / (double)MAX(count, 1), top = share + (stressed ? NEWEST_BONUS : 0);
    double bonus = NEWEST_BONUS;
    writer out = {asked, DS_OK};
    asked->size = 0;
    for (size_t i = 0; i < count && asked->size < DS_MAX_ASKED_ITEMS * sizeof(ds_asked); i++) {
        if (i >= stressed) bonus = 0;
        const uint32_t weight = (uint32_t)((share + bonus) / top * DS_FULL_WEIGHT);
        if (i < stressed || members[i] >= least)
            write_bytes(&out, &(ds_asked){members[i], 0, MAX(weight, 1)}, sizeof(ds_asked));
        bonus *= FADING;
    }
    return out.status;
}

double taste_size(taste t) {
    uint64_t sum = 0, squares = 0;
    for (size_t i = 0; i < t.count; i++) {
        const uint64_t weight = t.items[i].holders ? t.items[i].weight : 0;
        sum += weight;
        squares += weight * weight;
    }
    return sum ? (double)sum * (double)sum / (double)squares : 1;
}
