/* Growing output and bounded input. Both remember a failure, so callers check once, at the end. */
#pragma once

#include <assert.h>
#include <string.h>

#include "base/tuning.h"
#include "dynsim.h"

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "stored formats are little-endian memory images"
#endif

#define TRY(call)                                                                                  \
    do {                                                                                           \
        ds_status tried = (call);                                                                  \
        if (tried != DS_OK) return tried;                                                          \
    } while (0)

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* Asks for huge pages under a large block, and returns the block, which may be NULL. Random access
 * to hundreds of megabytes otherwise spends most of its time on address translation. */
void *with_huge_pages(void *block, size_t size);

typedef bool (*memory_guard)(size_t size);
memory_guard own_memory_guard(void); /* the calling thread's, or NULL */

/* As malloc and aligned_alloc, with huge pages. NULL if memory has run out, or the guard says so.
 */
void *allocate(size_t size);
void *allocate_aligned(size_t alignment, size_t size);

ds_status buffer_grow(ds_buffer *buffer, size_t extra);

static inline ds_status buffer_reserve(ds_buffer *buffer, size_t extra) {
    bool fits = buffer->data && extra <= buffer->capacity - buffer->size;
    return fits ? DS_OK : buffer_grow(buffer, extra);
}

static inline ds_status buffer_append(ds_buffer *buffer, const void *data, size_t size) {
    TRY(buffer_reserve(buffer, size));
    if (size) memcpy(buffer->data + buffer->size, data, size);
    buffer->size += size;
    return DS_OK;
}

/* Adds zeros, if the buffer is shorter than `size`. */
static inline ds_status buffer_pad(ds_buffer *buffer, size_t size) {
    if (size <= buffer->size) return DS_OK;
    TRY(buffer_reserve(buffer, size - buffer->size));
    memset(buffer->data + buffer->size, 0, size - buffer->size);
    buffer->size = size;
    return DS_OK;
}

/* Makes it this long. What it then holds is undefined. */
static inline ds_status buffer_resize(ds_buffer *buffer, size_t size) {
    buffer->size = 0;
    TRY(buffer_reserve(buffer, size));
    buffer->size = size;
    return DS_OK;
}

typedef struct {
    ds_buffer *buffer;
    ds_status status;
} writer;

static inline void write_bytes(writer *out, const void *data, size_t size) {
    if (out->status == DS_OK) out->status = buffer_append(out->buffer, data, size);
}

static inline void write_byte(writer *out, uint8_t value) { write_bytes(out, &value, 1); }

static inline void write_varint(writer *out, uint64_t value) {
    for (; value >= 0x80; value >>= 7) write_byte(out, (uint8_t)(value | 0x80));
    write_byte(out, (uint8_t)value);
}

typedef struct {
    const uint8_t *at;
    size_t left;
    bool failed;
} reader;

static inline reader reader_of(const uint8_t *data, size_t size) {
    return (reader){data, size, false};
}

/* NULL if the input is too short. */
static inline const uint8_t *read_bytes(reader *in, uint64_t size) {
    if (in->failed || size > in->left || !in->at) {
        in->failed = true;
        return NULL;
    }
    const uint8_t *start = in->at;
    in->at += size;
    in->left -= size;
    return start;
}

static inline uint64_t read_little_endian(reader *in, size_t size) {
    assert(size <= sizeof(uint64_t));
    uint64_t value = 0;
    const uint8_t *bytes = read_bytes(in, size);
    if (bytes) memcpy(&value, bytes, size);
    return value;
}

static inline uint8_t read_byte(reader *in) { return (uint8_t)read_little_endian(in, 1); }

static inline uint64_t read_varint(reader *in) {
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64; shift += 7) {
        uint8_t byte = read_byte(in);
        value |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80) return value;
    }
    in->failed = true;
    return 0;
}

/* Reads the byte that starts every stored record. */
static inline ds_status read_version(reader *in, uint8_t current) {
    uint8_t version = read_byte(in);
    return version == current ? DS_OK : version > current ? DS_NEWER_FORMAT : DS_CORRUPT;
}
