/* Reads the plainest JSON events with no Python object for each, which is most of a router's time.
 */
#include "base/msgpack.h"

#define MOST_DIGITS 18 /* so that it fits 64 bits */

typedef struct {
    const uint8_t *at, *end;
} scanner;

static inline void skip_spaces(scanner *s) {
    while (s->at < s->end && *s->at <= ' ' &&
           (*s->at == ' ' || *s->at == '\n' || *s->at == '\r' || *s->at == '\t'))
        s->at++;
}

static inline bool take(scanner *s, uint8_t wanted) {
    skip_spaces(s);
    if (s->at == s->end || *s->at != wanted) return false;
    s->at++;
    return true;
}

/* The opening quote has been taken. */
static inline bool take_string(scanner *s, ds_word *out) {
    const uint8_t *at = s->at;
    while (at < s->end && *at != '"' && *at != '\\' && *at >= ' ') at++;
    if (at == s->end || *at != '"') return false;
    *out = (ds_word){s->at, (size_t)(at - s->at)};
    s->at = at + 1;
    return true;
}

/* As an id or an op, an integer means what its digits do as a string. */
static inline bool take_integer(scanner *s, ds_word *out) {
    const uint8_t *start = s->at, *digits = start + (start < s->end && *start == '-');
    for (s->at = digits; s->at < s->end && *s->at >= '0' && *s->at <= '9';) s->at++;
    *out = (ds_word){start, (size_t)(s->at - start)};
    return s->at > digits && s->at - digits <= MOST_DIGITS && (*digits != '0' || out->size == 1);
}

static inline bool same_word(ds_word a, ds_word b) {
    size_t at = 0;
    if (a.size != b.size) return false;
    while (at < a.size && a.text[at] == b.text[at]) at++;
    return at == a.size;
}

typedef struct {
    ds_word user, item, op;
} flat_event;

static inline bool take_event(scanner *s, const ds_vocabulary *names, flat_event *out) {
    *out = (flat_event){0};
    if (!take(s, '{')) return false;
    do {
        ds_word name, value;
        if (!take(s, '"') || !take_string(s, &name) || !take(s, ':')) return false;
        if (!(take(s, '"') ? take_string(s, &value) : take_integer(s, &value))) return false;
        if (same_word(name, names->user)) out->user = value;
        else if (same_word(name, names->item)) out->item = value;
        else if (same_word(name, names->op)) out->op = value;
    } while (take(s, ','));
    return take(s, '}') && out->user.size && out->item.size;
}

static inline bool look_up_op(const ds_vocabulary *vocabulary, ds_word word, int8_t *op) {
    for (size_t i = 0; i < vocabulary->op_count; i++) {
        *op = vocabulary->op_meanings[i];
        if (same_word(word, vocabulary->op_words[i])) return true;
    }
    return false;
}

static inline void write_word(writer *out, ds_word word) {
    const uint8_t header[] = {MSGPACK_STR32, (uint8_t)(word.size >> 24), (uint8_t)(word.size >> 16),
                              (uint8_t)(word.size >> 8), (uint8_t)word.size};
    write_bytes(out, header, sizeof header);
    write_bytes(out, word.text, word.size);
}

ds_status ds_events_of_flat_json(const uint8_t *data, size_t size, size_t count,
                                 const ds_vocabulary *vocabulary, ds_buffer *user_buffer,
                                 ds_buffer *item_buffer, int8_t *ops) {
    scanner s = {data, data + size};
    writer users = {user_buffer, DS_OK}, items = {item_buffer, DS_OK};
    msgpack_close(&users, msgpack_open(&users, MSGPACK_ARRAY32), count);
    msgpack_close(&items, msgpack_open(&items, MSGPACK_ARRAY32), count);
    for (size_t i = 0; i < count; i++) {
        flat_event next;
        if ((i && !take(&s, 0)) || !take_event(&s, vocabulary, &next) ||
            !look_up_op(vocabulary, next.op, &ops[i]))
            return DS_BAD_EVENT;
        write_word(&users, next.user);
        write_word(&items, next.item);
    }
    TRY(users.status);
    TRY(items.status);
    skip_spaces(&s);
    return s.at == s.end ? DS_OK : DS_BAD_EVENT;
}
