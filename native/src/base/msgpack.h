/* The little of MessagePack that carries columns between Python and C. */
#pragma once

#include "base/bytes.h"

enum {
    MSGPACK_SHORT_MAP = 0x80, /* these two, plus the length */
    MSGPACK_SHORT_STR = 0xa0,
    MSGPACK_NIL = 0xc0,
    MSGPACK_FALSE = 0xc2,
    MSGPACK_TRUE = 0xc3,
    MSGPACK_BIN32 = 0xc6,
    MSGPACK_FLOAT64 = 0xcb,
    MSGPACK_STR32 = 0xdb,
    MSGPACK_ARRAY32 = 0xdd,
    MSGPACK_MAP32 = 0xdf
};

typedef struct {
    enum { VALUE_OTHER, VALUE_NIL, VALUE_SIGNED, VALUE_UNSIGNED, VALUE_TEXT, VALUE_BYTES } kind;
    uint64_t number; /* the length, for text and bytes */
    const uint8_t *data;
} msgpack_value;

uint32_t msgpack_read_array(reader *in);
msgpack_value msgpack_read(reader *in);

/* Writes a header whose length msgpack_close fills in. Returns where it is. */
size_t msgpack_open(writer *out, uint8_t type);
void msgpack_close(writer *out, size_t header, size_t length);

void msgpack_write_double(writer *out, double value);

/* Of up to 31 bytes. */
static inline void msgpack_write_word(writer *out, const char *word) {
    write_byte(out, (uint8_t)(MSGPACK_SHORT_STR + strlen(word)));
    write_bytes(out, word, strlen(word));
}

#define MSGPACK_HEADER_BYTES 5
