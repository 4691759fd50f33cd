/* A stored sample: version, name, level, key count in three bytes, and the keys. */
#include "sketch/sample.h"

#define COUNT_BYTES 3

void sample_write(writer *out, id name, sample s) {
    write_byte(out, SAMPLE_FORMAT);
    id_write(out, name);
    write_byte(out, (uint8_t)s.level);
    write_bytes(out, &s.count, COUNT_BYTES);
    write_bytes(out, s.keys, s.count * KEY_BYTES);
}

ds_status sample_read(reader *in, id *name, sample *out) {
    TRY(read_version(in, SAMPLE_FORMAT));
    *name = id_read(in);
    out->level = read_byte(in);
    out->count = (uint32_t)read_little_endian(in, COUNT_BYTES);
    out->keys = read_bytes(in, out->count * KEY_BYTES);
    return in->failed || out->level > MAX_LEVEL || out->count > DS_MAX_SAMPLE_SIZE ? DS_CORRUPT
                                                                                   : DS_OK;
}

ds_status ds_sample_items(const uint8_t *data, size_t size, uint64_t *items) {
    reader in = reader_of(data, size);
    id name;
    sample read;
    TRY(sample_read(&in, &name, &read));
    *items = sample_items(read);
    return DS_OK;
}

id sample_name(const uint8_t *stored, size_t size) {
    reader in = reader_of(stored + 1, size - 1);
    return id_read(&in);
}
