#define _DEFAULT_SOURCE
#include "base/bytes.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

void *with_huge_pages(void *block, size_t size) {
#ifdef MADV_HUGEPAGE
    if (block && size >= LEAST_HUGE_BYTES) {
        size_t into_page = (uintptr_t)block % (uintptr_t)sysconf(_SC_PAGESIZE);
        (void)madvise((void *)((uintptr_t)block - into_page), size + into_page, MADV_HUGEPAGE);
    }
#else
    (void)size;
#endif
    return block;
}

void *allocate(size_t size) { return with_huge_pages(malloc(size + !size), size); }

ds_status buffer_grow(ds_buffer *buffer, size_t extra) {
    if (extra > SIZE_MAX / 4 - buffer->size) return DS_NO_MEMORY;
    size_t capacity = MAX(buffer->size + extra, buffer->capacity + buffer->capacity / 2 + 64);
    uint8_t *data = with_huge_pages(realloc(buffer->data, capacity), capacity);
    if (!data) return DS_NO_MEMORY;
    buffer->data = data;
    buffer->capacity = capacity;
    return DS_OK;
}

void ds_buffer_free(ds_buffer *buffer) {
    free(buffer->data);
    *buffer = (ds_buffer){0};
}
