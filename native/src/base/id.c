#include "base/id.h"

#include <stdlib.h>

#include "base/msgpack.h"

static bool parse_integer(const uint8_t *text, size_t length, int64_t *number) {
    bool negative = text[0] == '-';
    size_t digits = length - negative;
    if (digits == 0 || digits > 19 || (text[negative] == '0' && length > 1)) return false;
    uint64_t magnitude = 0;
    for (size_t i = negative; i < length; i++) {
        unsigned digit = (unsigned)text[i] - '0';
        if (digit > 9) return false;
        magnitude = magnitude * 10 + digit;
    }
    if (magnitude > (uint64_t)INT64_MAX + negative) return false;
    *number = (int64_t)(negative ? 0 - magnitude : magnitude);
    return true;
}

bool id_of_text(const uint8_t *text, uint64_t length, id *out) {
    if (length == 0 || length > DS_MAX_ID_BYTES) return false;
    int64_t number;
    *out = parse_integer(text, length, &number) ? id_of_number(number)
                                                : (id){.text = text, .length = (uint32_t)length};
    return true;
}

void id_write(writer *out, id value) {
    write_varint(out, value.length);
    if (value.length) write_bytes(out, value.text, value.length);
    else write_varint(out, (uint64_t)value.number);
}

id id_read(reader *in) {
    uint64_t length = read_varint(in);
    if (length == 0) return id_of_number((int64_t)read_varint(in));
    id value = id_of_number(0);
    const uint8_t *text = read_bytes(in, length);
    if (!text || !id_of_text(text, length, &value)) in->failed = true;
    return value;
}

id id_as_text(id value, uint8_t decimal[DECIMAL_BYTES]) {
    if (value.length) return value;
    uint64_t rest = value.number < 0 ? 0 - (uint64_t)value.number : (uint64_t)value.number;
    uint8_t *start = decimal + DECIMAL_BYTES;
    do *--start = (uint8_t)('0' + rest % 10);
    while (rest /= 10);
    if (value.number < 0) *--start = '-';
    return (id){.text = start, .length = (uint32_t)(decimal + DECIMAL_BYTES - start)};
}

void id_write_msgpack(writer *out, id value) {
    uint8_t decimal[DECIMAL_BYTES];
    value = id_as_text(value, decimal);
    msgpack_close(out, msgpack_open(out, MSGPACK_STR32), value.length);
    write_bytes(out, value.text, value.length);
}

ds_status id_own(id *value) {
    if (!value->length) return DS_OK;
    uint8_t *text = malloc(value->length);
    if (text) value->text = memcpy(text, value->text, value->length);
    return text ? DS_OK : DS_NO_MEMORY;
}

void id_free(id owned) {
    if (owned.length) free((void *)owned.text);
}
