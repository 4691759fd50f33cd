/* The asker's items that find the voters, and how much each counts. */
#pragma once

#include "base/bytes.h"

typedef struct {
    const ds_asked *items;
    size_t count;
} taste;

/* Fills `asked` with ds_asked. The latest, which come oldest first, count for most. */
ds_status choose_asked(ds_numbers held, ds_numbers latest, ds_buffer *scratch, ds_buffer *asked);

/* How many equal items the known ones are worth. */
double taste_size(taste t);
