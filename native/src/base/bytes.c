#define _DEFAULT_SOURCE
#include "base/bytes.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif

static _Thread_local memory_guard guard;
static _Thread_local size_t unguarded_bytes;

void ds_set_memory_guard(bool (*has_room)(size_t size)) { guard = has_room; }

memory_guard own_memory_guard(void) { return guard; }

bool ds_claim_memory(size_t size) {
    if (!guard || (unguarded_bytes += size) < MOST_UNGUARDED_BYTES) return true;
    unguarded_bytes = 0;
    if (guard(size)) return true;
#ifdef __GLIBC__
    malloc_trim(0); /* what was freed counts as in use until the system has it back */
#endif
    return guard(size);
}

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

void *allocate(size_t size) {
    return ds_claim_memory(size) ? with_huge_pages(malloc(size + !size), size) : NULL;
}

void *allocate_aligned(size_t alignment, size_t size) {
    return ds_claim_memory(size) ? with_huge_pages(aligned_alloc(alignment, size), size) : NULL;
}

ds_status buffer_grow(ds_buffer *buffer, size_t extra) {
    if (extra > SIZE_MAX / 4 - buffer->size) return DS_NO_MEMORY;
    size_t capacity = MAX(buffer->size + extra, buffer->capacity + buffer->capacity / 2 + 64);
    if (!ds_claim_memory(capacity - buffer->capacity)) return DS_NO_MEMORY;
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
