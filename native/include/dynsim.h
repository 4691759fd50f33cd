/* dynsim's sketches, and the search for similar users among them.
 *
 * Nothing here locks: one thread at a time may use a table or a join. A function appends to the
 * buffers that it is given, and borrows its other arguments for the call, unless it says otherwise.
 * The Python binding is generated from this file, so keep it to plain declarations. */
#ifndef DYNSIM_H
#define DYNSIM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define DS_MAX_ID_BYTES 1024
#define DS_MAX_SAMPLE_SIZE 65536
#define DS_MAX_MIN_COUNT 100
#define DS_MAX_BAND_HASHES 32
#define DS_MAX_BANDS 2048
#define DS_MAX_THREADS 64
#define DS_MAX_ASKED_ITEMS 8192
#define DS_SAMPLED_HOLDERS 1000
#define DS_EXACT_HOLDERS 2000
#define DS_SAMPLED_ITEMS 2048
#define DS_MAX_TAGS 64
#define DS_MAX_REASONS 3
#define DS_FULL_WEIGHT 1048576
#define DS_SURVEY_CELLS 512
#define DS_SURVEY_THINNING 16
#define DS_MAX_TIME 253402300799999

typedef enum {
    DS_OK,
    DS_NO_MEMORY,
    DS_BAD_ARGUMENT,
    DS_BAD_EVENT,
    DS_CORRUPT,
    DS_NEWER_FORMAT
} ds_status;

/* Start one zeroed. The caller frees it, also after an error. */
typedef struct {
    uint8_t *data;
    size_t size, capacity;
} ds_buffer;

void ds_buffer_free(ds_buffer *buffer);

/* In a container malloc never fails: the process is killed. So a thread may set a guard, which is
 * asked now and then whether so many more bytes fit. A refusal is DS_NO_MEMORY. NULL lifts it. */
void ds_set_memory_guard(bool (*has_room)(size_t size));

/* Whether the calling thread's guard, if it has one, allows this much more. */
bool ds_claim_memory(size_t size);

uint64_t ds_xxh64(const uint8_t *data, size_t size, uint64_t seed);

/* The vector path: "portable", "avx2" or "avx512". The best one is the default. Choosing one that
 * this processor lacks is DS_BAD_ARGUMENT. Choose before other threads start work. */
const char *ds_simd_path(void);
ds_status ds_simd_choose(const char *path);

/* ---- Events ---- */

typedef enum { DS_REMOVE = -1, DS_ADD = 1, DS_CLEAR = 2 } ds_op;

/* Either `numbers`, or `packed`. That is a MessagePack array of strings and integers, or with
 * `offsets` it is Arrow's large strings: id i runs from offsets[i] to offsets[i + 1]. */
typedef struct {
    const int64_t *numbers;
    const uint8_t *packed;
    size_t packed_size;
    const int64_t *offsets;
} ds_ids;

typedef struct {
    size_t count;
    ds_ids users, items;
    const int8_t *ops;    /* NULL: all are adds */
    const int64_t *times; /* Unix milliseconds, or NULL */
    bool in_order; /* each follows all earlier events of its user and item, whatever the times */
} ds_events;

/* On DS_BAD_EVENT, `bad` is the index of the first bad one. */
ds_status ds_events_check(const ds_events *events, size_t *bad);

/* Hashes events and appends each to its user's buffer, of `shard_count`. What lands in one buffer
 * over any number of calls is input for ds_table_apply_packed. Format 1 cannot hold events that
 * are `in_order`, or `with_names`, which a table that keeps items needs. */
ds_status ds_events_pack(const ds_events *events, uint64_t seed, bool with_names,
                         uint32_t shard_count, ds_buffer *shards);

/* The same, for events that are packed already. */
ds_status ds_events_repack(const uint8_t *packed, size_t size, uint64_t seed, bool with_names,
                           uint32_t shard_count, ds_buffer *shards);

/* Writes the shard of each event's user. */
ds_status ds_events_shards(const ds_events *events, uint64_t seed, uint32_t shard_count,
                           uint32_t *shards);

typedef struct {
    const uint8_t *text;
    size_t size;
} ds_word;

/* The names of an event's fields, and the words for ops. An event with no op has the empty word. */
typedef struct {
    ds_word user, item, op;
    const ds_word *op_words;
    const int8_t *op_meanings;
    size_t op_count;
} ds_vocabulary;

/* Reads `count` JSON events, with a zero byte between each two, into two MessagePack arrays and
 * `ops`. It takes only flat objects of short integers and of strings with no escape, and does not
 * check their UTF-8. Anything else is DS_BAD_EVENT, and is left to a full parser. */
ds_status ds_events_of_flat_json(const uint8_t *data, size_t size, size_t count,
                                 const ds_vocabulary *vocabulary, ds_buffer *users,
                                 ds_buffer *items, int8_t *ops);

/* ---- What a search accepts and finds ---- */

typedef enum { DS_RATIONAL, DS_COSINE, DS_OVERLAP } ds_formula;

/* The weights and the universe are a rational formula's. A score S becomes 1 - (1 - S)^root. */
typedef struct {
    ds_formula formula;
    double x, y, z, z_prime, root, universe;
} ds_measure;

typedef struct {
    ds_measure measure;
    /* Under a rational formula, samples of a and b items at level k are similar if they differ in
     * at most slope * (a + b) + offset / 2^k items. Under another, `slope` is the least score. */
    double slope, offset;
    /* Negative: bands are MinHashes. Otherwise they hash a share of the universe, chosen so that
     * profiles which differ in this many items agree in a hash half of the time. */
    double max_difference;
    uint32_t band_hashes, bands; /* with no hashes in a band, every pair is a candidate */
    uint64_t min_items;
    bool verify;
    bool use_lists; /* posting lists, which miss nothing, in place of the bands */
    /* With lists, each user `a` keeps only their best matches, so a pair may come from both of its
     * users. Ties go to the name that sorts first. 0 keeps all. */
    uint32_t top_k;
    bool directed; /* a join gives each left user's matches, and holds only `b` to min_items */
} ds_plan;

/* Two samples, compared at `level`, where they hold `together` distinct keys. */
typedef struct {
    uint32_t a, b;
    double score;
    uint32_t level, together;
} ds_match;

/* ---- A table of users ---- */

typedef struct {
    uint64_t seed;
    uint32_t sample_size;
    uint32_t level_capacity; /* at least sample_size; UINT32_MAX never folds */
    uint32_t min_count;      /* 0: no activity policy */
    int64_t expire_after;    /* milliseconds; 0: never */
    bool keep_items;         /* without it, a table passes by any names in its input */
} ds_config;

typedef struct {
    uint64_t users;   /* that hold any item */
    uint64_t changed; /* since they were last taken for a checkpoint */
    uint64_t stored;  /* that were loaded or taken, and whose deletion is not yet taken */
    uint64_t signatures_computed;
    uint64_t band_lookups;  /* searches that the band tables served */
    uint64_t expiry_visits; /* users whose activity records were checked for a change */
    uint64_t list_builds;   /* of the posting lists */
    uint64_t list_bytes;    /* that those hold now */
    int64_t clock;          /* the greatest time seen */
} ds_counts;

typedef struct {
    uint64_t bytes, folded_rows, stuck_rows, activity_records;
} ds_usage;

typedef struct ds_table ds_table;

/* The caller frees the table. `proactive`, if not NULL, is the plan to keep band tables for. */
ds_status ds_table_new(const ds_config *config, const ds_plan *proactive, ds_table **table);
void ds_table_free(ds_table *table);
ds_counts ds_table_counts(const ds_table *table);
ds_usage ds_table_usage(ds_table *table); /* visits every user */

/* Nothing expires later than this, however late an event's time. At first there is no limit. */
void ds_table_set_wall_clock(ds_table *table, int64_t now);

/* After an error every sketch is whole, and holds the first `applied` events. */
ds_status ds_table_apply(ds_table *table, const ds_events *events, size_t *applied);

/* Applies one op, with no time, to the MessagePack [user, item] or [user, [item...]]. If that is
 * not what `data` holds, the status is DS_BAD_EVENT, and nothing is applied. */
ds_status ds_table_apply_to_user(ds_table *table, const uint8_t *data, size_t size, ds_op op);

/* `position` is the batch's offset in its log: users loaded from a later one are left alone. */
ds_status ds_table_apply_packed(ds_table *table, const uint8_t *data, size_t size,
                                uint64_t position, size_t *applied);

/* Brings sketches and band tables up to date. Call it before reading samples or sketches. */
ds_status ds_table_settle(ds_table *table, int64_t now);

typedef enum { DS_EXPORT_ALL, DS_EXPORT_CHANGED, DS_EXPORT_DELETED } ds_export;

/* Writes about `limit` bytes of a MessagePack array: name, state, name, state... A deleted user's
 * state is nil. Start `cursor` at 0; an empty array is the end. The last two modes mark what they
 * write as stored. */
ds_status ds_table_export(ds_table *table, ds_export mode, uint64_t position, size_t limit,
                          uint32_t *cursor, ds_buffer *out);

/* Reads an exported array. Each user replaces any of the same name. */
ds_status ds_table_import(ds_table *table, const uint8_t *data, size_t size, bool mark_stored);

/* For a table that will export no deletions. A user who is emptied then leaves no name behind. */
void ds_table_unmark_stored(ds_table *table);

/* For users who move to another log, in which they have had no batch yet. */
void ds_table_forget_positions(ds_table *table);

/* A MessagePack array of these users' names. With NULL `indexes`, of all who hold any item. */
ds_status ds_table_names(const ds_table *table, const uint32_t *indexes, size_t count,
                         ds_buffer *out);

/* Writes about `limit` bytes of whole samples, and counts them in `users`. None is the end.
 * Samples may be concatenated freely. */
ds_status ds_table_samples(ds_table *table, size_t limit, uint32_t *cursor, uint32_t *users,
                           ds_buffer *out);

/* One user's sample, or whole sketch. For a user who holds nothing, they write nothing. */
ds_status ds_table_sample(ds_table *table, const uint8_t *name, size_t size, ds_buffer *out);
ds_status ds_table_sketch(ds_table *table, const uint8_t *name, size_t size, ds_buffer *out);

/* The size of the profile that this sample stands for, as `min_items` judges it. */
ds_status ds_sample_items(const uint8_t *sample, size_t size, uint64_t *items);

/* Writes a ds_match for each user who is similar to `sample`, with their index in `b`. If it
 * `is_a_user`, the user of its name is left out. The plan's `min_items` does not apply to it.
 * With `use_lists` they come best first, and the measure must give strangers 0. The first such
 * call builds the table's posting lists. */
ds_status ds_table_neighbors(ds_table *table, const uint8_t *sample, size_t size, bool is_a_user,
                             const ds_plan *plan, ds_buffer *out);

/* From now on, only the first search by lists waits for them to be built. Later ones are built on a
 * thread of their own, from a copy, which for a while takes about 20 bytes for each sampled key. */
void ds_table_keep_steady(ds_table *table);

/* Does now what the next search by lists would have to: it builds them, or takes in changes. */
ds_status ds_table_prepare_lists(ds_table *table);

/* As ds_table_neighbors, for each user of these concatenated samples, who is numbered from 0 in
 * `a`. It stops after the user who takes it to `limit` matches, and counts those `served`. */
ds_status ds_table_neighbors_of_each(ds_table *table, const uint8_t *samples, size_t size,
                                     const ds_plan *plan, size_t limit, uint32_t *served,
                                     ds_buffer *out);

/* How much the samples hold, and how much they have in common. One user in DS_SURVEY_THINNING is
 * chosen by name, so the surveys of any shards add up to that of one table. */
typedef struct {
    uint64_t users, keys;
    uint64_t cells[DS_SURVEY_CELLS]; /* the chosen users' keys, by their low bits */
} ds_survey;

ds_status ds_table_survey(ds_table *table, ds_survey *survey);

/* ---- Live lists ---- */

/* Users' best matches in a table, kept current. To use one is to use its table. */
typedef struct ds_watch ds_watch;

/* The plan must `use_lists`, and its measure must give strangers 0. It keeps nobody's list yet. The
 * caller frees it, from any thread, and before or after the table. */
ds_status ds_watch_new(ds_table *table, const ds_plan *plan, uint32_t shard_count,
                       ds_watch **watch);
void ds_watch_free(ds_watch *watch);

/* Says for each shard whether to keep its users' lists. Those of a new shard count as empty. */
ds_status ds_watch_keep(ds_watch *watch, const bool *shards);

/* Does a bounded piece of work, and writes about `limit` bytes at most of a MessagePack map. That
 * has each list which is not what was last written for its user, as the topic has it.
 * Once it has `finished`, all that was written agrees with the table. An error loses no list. */
ds_status ds_watch_next(ds_watch *watch, size_t limit, bool *finished, ds_buffer *out);

typedef struct {
    uint64_t searches; /* for a user's list */
    uint64_t walks;    /* for the lists that a changed user belongs in */
    uint64_t lists_checked, bytes;
} ds_watch_counts;

ds_watch_counts ds_watch_counts_of(const ds_watch *watch);

/* ---- Kept items ---- */

/* Here an item is known by its 64-bit hash. A table that does not keep items has none. */

/* Writes the hash of each name in a MessagePack array of strings. */
ds_status ds_item_hashes(const uint8_t *names, size_t size, uint64_t seed, ds_buffer *out);

/* Writes the hashes of all of a user's items, in no order, even if the sketch `is_folded`. */
ds_status ds_table_held(const ds_table *table, const uint8_t *name, size_t size, bool *is_folded,
                        ds_buffer *out);

size_t ds_table_held_count(const ds_table *table, const uint8_t *name, size_t size);

/* A MessagePack array of these items' names, with nil for one that nobody here holds. */
ds_status ds_table_item_names(const ds_table *table, const uint64_t *hashes, size_t count,
                              ds_buffer *out);

void ds_table_holders(const ds_table *table, const uint64_t *hashes, size_t count,
                      uint64_t *holders);

/* ---- Descriptions of items ---- */

/* Hashes, unless something else is said. */
typedef struct {
    const uint64_t *numbers;
    size_t count;
} ds_numbers;

typedef struct ds_descriptions ds_descriptions;

ds_status ds_descriptions_new(uint64_t seed, ds_descriptions **descriptions);
void ds_descriptions_free(ds_descriptions *descriptions);

/* Takes a MessagePack array of [item, tags, title or nil, hidden]. One that says nothing deletes.
 */
ds_status ds_describe(ds_descriptions *descriptions, const uint8_t *rows, size_t size);

/* Writes such an array, for those of the items that have a description, or with NULL for all. */
ds_status ds_descriptions_read(const ds_descriptions *descriptions, const ds_numbers *items,
                               ds_buffer *out);

/* Writes the hash of each item that is not hidden and has all the tags, of which there are some. */
ds_status ds_descriptions_tagged(const ds_descriptions *descriptions, ds_numbers tags,
                                 ds_buffer *out);

/* Sets the bit of each such item among these, which ascend. */
void ds_descriptions_sift(const ds_descriptions *descriptions, ds_numbers items, ds_numbers tags,
                          uint8_t *bits);

typedef struct {
    size_t items, titles, bytes;
} ds_description_counts;
ds_description_counts ds_descriptions_count(const ds_descriptions *descriptions);

/* ---- Recommendations ---- */

/* The first two recommend, and the next two find the items like one. For the last, an item's score
 * is its number of holders. docs/method.md explains them. */
typedef enum { DS_VOTES, DS_RIDGE, DS_ITEM_COSINE, DS_ITEM_JACCARD, DS_POPULAR } ds_model_kind;

typedef struct {
    ds_model_kind kind;
    uint32_t voters, min_voters;
    double rarity, novelty;
    double sharpness;                                       /* of votes */
    double size_power, holders_power, penalty, few_penalty; /* of the ridge fit */
} ds_model;

/* `items` has no repeats. They are all that the asker holds, or a user's latest, oldest first. */
typedef struct {
    ds_model model;
    size_t top_k;
    ds_numbers items, excluded, only, tags;
    bool has_only, explain;
} ds_question;

/* Threads, and room for each to work in. One thread at a time may use it, on any table, and
 * changes nothing there. The caller frees it. */
typedef struct ds_recommender ds_recommender;

ds_status ds_recommender_new(uint32_t threads, ds_recommender **recommender);
void ds_recommender_free(ds_recommender *recommender);

/* Answers for the first of a MessagePack array of users, and for more as time allows. The user ""
 * holds just the question's items. Each answer is [is known, names, scores, titles, reasons], best
 * first. The titles are nil if no item has one, and the reasons if none were asked for. */
ds_status ds_table_recommend(const ds_table *table, const ds_descriptions *descriptions,
                             ds_recommender *recommender, const ds_question *question,
                             const uint8_t *users, size_t size, ds_buffer *out);

/* The rest is the same work in steps, for users who are spread over several tables. */

typedef struct {
    uint64_t hash;
    uint32_t holders, weight; /* in all tables, and up to DS_FULL_WEIGHT */
} ds_asked;

/* Writes the items that find the voters, with no holders yet: DS_MAX_ASKED_ITEMS at most. */
ds_status ds_choose_asked(ds_recommender *recommender, ds_numbers held, ds_numbers latest,
                          ds_buffer *out);

typedef struct {
    uint64_t user; /* the hash of the name */
    double weight;
    uint32_t size, index; /* how many items they hold, and where they are in their table */
} ds_voter;

/* Writes this table's best voters. The named user is not among them. */
ds_status ds_table_voters(const ds_table *table, ds_recommender *recommender, const ds_model *model,
                          const uint8_t *name, size_t size, const ds_asked *asked, size_t count,
                          ds_buffer *out);

/* Writes the best of several tables' voters. */
ds_status ds_best_voters(ds_recommender *recommender, const ds_model *model, const ds_voter *voters,
                         size_t count, ds_buffer *out);

/* A user of `size` items, of which `count` lie in some entries, from `start` on. */
typedef struct {
    uint64_t user, start;
    uint32_t count, size;
} ds_holding;

/* Writes a ds_holding for each of these voters who is here. An entry is a uint32_t, and the place
 * of an item among the `hashes`. */
ds_status ds_table_holdings(const ds_table *table, ds_recommender *recommender, ds_numbers voters,
                            bool sampled, ds_buffer *holdings, ds_buffer *entries,
                            ds_buffer *hashes);

/* Gives each hash its place among all, which ascend, or their count if it is not there. */
void ds_find_places(ds_numbers all, ds_numbers hashes, uint32_t *places);

/* Writes the hashes of at least `count` items, or of all. No other has over `most_left` holders. */
ds_status ds_table_popular(const ds_table *table, size_t count, uint32_t *most_left,
                           ds_buffer *out);

/* Those of several tables. Holdings ascend by user, and so do the hashes. */
typedef struct {
    const ds_holding *holdings;
    const uint32_t *entries;
    size_t holding_count, entry_count;
    ds_numbers hashes;
    const uint64_t *holders;       /* of each, in all tables */
    const uint8_t *shown, *tagged; /* from ds_descriptions_sift, without and with the tags */
} ds_gathered;

typedef struct {
    uint64_t hash;
    double score;
    uint64_t reasons[DS_MAX_REASONS], reason_count;
} ds_scored;

/* Writes the best `top_k` and any that tie with the last, in no order. The question's items are all
 * that the asker holds, and the voters are from ds_best_voters. */
ds_status ds_rank_gathered(ds_recommender *recommender, const ds_question *question,
                           const ds_gathered *gathered, const ds_voter *voters, size_t voter_count,
                           const ds_asked *asked, size_t asked_count, ds_buffer *out);

/* ---- Distances ---- */

/* Profiles `a` and `b` differ in `different` of the items at `level` and above. */
typedef struct {
    uint64_t size_a, size_b;
    uint32_t a, b, different, level;
} ds_difference;

/* Whole sketches, numbered from 0, to be compared with each other. The caller frees it. */
typedef struct ds_comparison ds_comparison;

ds_status ds_comparison_new(const ds_config *config, ds_comparison **comparison);
void ds_comparison_free(ds_comparison *comparison);

/* Size 0 is an empty profile. */
ds_status ds_comparison_add(ds_comparison *comparison, const uint8_t *sketch, size_t size);

/* Does a bounded piece of work, and writes from 1 to `limit` ds_differences, or none at the end.
 * It starts at pair number `first` of (0,1), (0,2) ... (1,2) ... */
ds_status ds_comparison_next(const ds_comparison *comparison, uint64_t first, size_t limit,
                             ds_buffer *out);

/* ---- The join ---- */

typedef struct ds_join ds_join;

/* Joins the samples in `left` with those in `right`, and also with each other if `within_left`.
 * Both are borrowed until the caller frees the join. Matches number the users of `left`, then of
 * `right`; but with `use_lists`, all of them in the order of their names. */
ds_status ds_join_new(const uint8_t *left, size_t left_size, const uint8_t *right,
                      size_t right_size, bool within_left, const ds_plan *plan, uint32_t threads,
                      ds_join **join);

/* Joins a copy of the table's samples, which later updates do not affect. */
ds_status ds_join_of_table(ds_table *table, const ds_plan *plan, uint32_t threads, ds_join **join);
void ds_join_free(ds_join *join);

/* A size that the largest profile surely has. */
uint64_t ds_join_largest_profile(const ds_join *join);

/* Does a bounded piece of work and writes its matches, about `limit` at most for each thread, and
 * those of one more user. Start `cursor` at 0. Any join of the same input can go on from a cursor,
 * and repeats no match. Directed lists come in order of `a`, and then best first. */
ds_status ds_join_next(ds_join *join, size_t limit, uint64_t *cursor, bool *finished,
                       ds_buffer *out);

/* The share of its work, from 0 to 1, that the join has done so far. */
double ds_join_progress(const ds_join *join);

/* A MessagePack array of these users' names. With NULL `indexes`, of all. */
ds_status ds_join_names(const ds_join *join, const uint32_t *indexes, size_t count, ds_buffer *out);

#endif
