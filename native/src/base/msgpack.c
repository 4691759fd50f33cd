#include "base/msgpack.h"

static uint64_t read_big_endian(reader *in, size_t size) {
    const uint8_t *bytes = read_bytes(in, size);
    uint64_t value = 0;
    for (size_t i = 0; bytes && i < size; i++) value = value << 8 | bytes[i];
    return value;
}

uint32_t msgpack_read_array(reader *in) {
    uint8_t type = read_byte(in);
    if ((type & 0xf0) == 0x90) return type & 0x0f;
    if (type == 0xdc || type == 0xdd) return (uint32_t)read_big_endian(in, type == 0xdc ? 2 : 4);
    in->failed = true;
    return 0;
}

static msgpack_value read_scalar(reader *in) {
    uint8_t type = read_byte(in);
    if (type < 0x80 || type >= 0xe0)
        return (msgpack_value){VALUE_SIGNED, (uint64_t)(int8_t)type, NULL};
    if ((type & 0xe0) == 0xa0) return (msgpack_value){VALUE_TEXT, type & 0x1fu, NULL};
    if (type >= 0xcc && type <= 0xcf)
        return (msgpack_value){VALUE_UNSIGNED, read_big_endian(in, 1u << (type - 0xcc)), NULL};
    if (type >= 0xd0 && type <= 0xd3) {
        unsigned size = 1u << (type - 0xd0);
        uint64_t sign = 1ull << (8 * size - 1);
        return (msgpack_value){VALUE_SIGNED, (read_big_endian(in, size) ^ sign) - sign, NULL};
    }
    if (type >= 0xd9 && type <= 0xdb)
        return (msgpack_value){VALUE_TEXT, read_big_endian(in, 1u << (type - 0xd9)), NULL};
    if (type >= 0xc4 && type <= 0xc6)
        return (msgpack_value){VALUE_BYTES, read_big_endian(in, 1u << (type - 0xc4)), NULL};
    return (msgpack_value){type == MSGPACK_NIL ? VALUE_NIL : VALUE_OTHER, 0, NULL};
}

msgpack_value msgpack_read(reader *in) {
    msgpack_value value = read_scalar(in);
    if (value.kind == VALUE_TEXT || value.kind == VALUE_BYTES)
        value.data = read_bytes(in, value.number);
    if (in->failed) value.kind = VALUE_OTHER;
    return value;
}

size_t msgpack_open(writer *out, uint8_t type) {
    size_t header = out->buffer->size;
    write_bytes(out, (uint8_t[MSGPACK_HEADER_BYTES]){type}, MSGPACK_HEADER_BYTES);
    return header;
}

void msgpack_close(writer *out, size_t header, size_t length) {
    if (length > UINT32_MAX) out->status = DS_NO_MEMORY;
    uint32_t big_endian = __builtin_bswap32((uint32_t)length);
    if (out->status == DS_OK) memcpy(out->buffer->data + header + 1, &big_endian, 4);
}

void msgpack_write_double(writer *out, double value) {
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    bits = __builtin_bswap64(bits);
    write_byte(out, MSGPACK_FLOAT64);
    write_bytes(out, &bits, sizeof bits);
}
