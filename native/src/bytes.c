#include "bytes.h"

#include <stdlib.h>

ds_status buffer_grow(ds_buffer *buffer, size_t extra) {
    if (extra > SIZE_MAX / 4 - buffer->size) return DS_NO_MEMORY;
    size_t capacity = MAX(buffer->size + extra, buffer->capacity + buffer->capacity / 2 + 64);
    uint8_t *data = realloc(buffer->data, capacity);
    if (!data) return DS_NO_MEMORY;
    buffer->data = data;
    buffer->capacity = capacity;
    return DS_OK;
}

void ds_buffer_free(ds_buffer *buffer) {
    free(buffer->data);
    *buffer = (ds_buffer){0};
}
