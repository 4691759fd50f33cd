#include "join/list_join.h"

#include <limits.h>
#include <stdlib.h>

#include "base/sorting.h"

#define PIECES_PER_CALL 1024

struct asking_thread {
    _Alignas(64) list_search search;
    ds_buffer matches;
};

/* Where a piece's matches lie in its thread's buffer, and the first asker that it left undone. */
typedef struct {
    size_t start, end;
    uint32_t thread, next;
} piece_result;

typedef struct {
    list_join *join;
    uint32_t first;
    size_t most_matches;
    atomic_size_t matches, work;
    atomic_bool enough;
    piece_result pieces[PIECES_PER_CALL];
} asking;

static id name_in_input(const void *input, uint32_t index) { return input_name(input, index); }

static sample sample_by_name(const void *owner, uint32_t user) {
    const list_join *join = owner;
    return input_sample(join->input, join->by_name[user]);
}

typedef enum { LEFT = 1, RIGHT = 2 } sides;

static uint32_t round_count(const list_join *join) {
    const ds_plan *plan = &join->matcher->plan;
    return input_has_right(join->input) && plan->top_k && !plan->directed ? 2 : 1;
}

ds_status list_join_start(list_join *join, const matcher *m, thread_pool *pool,
                          const join_input *input) {
    join->matcher = m;
    join->pool = pool;
    join->input = input;
    join->source = (user_source){.owner = join, .sample_of = sample_by_name};
    if (!(join->by_name = allocate(input_size(input) * sizeof *join->by_name))) return DS_NO_MEMORY;
    for (uint32_t index = 0; index < input_size(input); index++) join->by_name[index] = index;
    return sort_by_name(join->by_name, input_size(input), name_in_input, input);
}

static void close_round(list_join *join) {
    for (uint32_t thread = 0; join->threads && thread < pool_size(join->pool); thread++) {
        list_search_free(&join->threads[thread].search);
        ds_buffer_free(&join->threads[thread].matches);
    }
    mutual_free(&join->mutual);
    free(join->threads);
    free(join->askers);
    lists_free(&join->lists);
    join->threads = NULL;
    join->askers = NULL;
    join->rounds_opened = 0;
}

void list_join_free(list_join *join) {
    close_round(join);
    free(join->by_name);
}

/* Appends these sides' users to `askers`, in order of name. */
static void choose_users(list_join *join, sides chosen, bool of_any_size) {
    for (uint32_t user = 0; user < input_size(join->input); user++) {
        const sample s = sample_by_name(join, user);
        if (chosen & (join->by_name[user] < join->input->left_count ? LEFT : RIGHT) &&
            (of_any_size ? s.count > 0 : matcher_admits(join->matcher, s)))
            join->askers[join->asker_count++] = user;
    }
}

/* That writes nothing until its end, so it is not for blocks, which another worker may take over.
 * Its offers pay only where there is much to count. */
static bool is_best_done_mutually(const list_join *join) {
    const ds_plan *plan = &join->matcher->plan;
    return join->input->copies && plan->directed && plan->top_k &&
           plan->top_k <= MOST_RANKED_BY_INSERTION && !matcher_scores_strangers(join->matcher) &&
           join->lists.work / MAX(join->lists.count, 1) >= LEAST_MUTUAL_WORK;
}

static ds_status open_round(list_join *join, uint32_t round) {
    close_round(join);
    const size_t thread_bytes = pool_size(join->pool) * sizeof *join->threads;
    if (!(join->threads = aligned_alloc(_Alignof(struct asking_thread), thread_bytes)))
        return DS_NO_MEMORY;
    memset(join->threads, 0, thread_bytes);
    if (!(join->askers = allocate(input_size(join->input) * sizeof *join->askers)))
        return DS_NO_MEMORY;
    const ds_plan *plan = &join->matcher->plan;
    const sides partners = RIGHT | (join->input->within_left ? LEFT : 0);
    const bool left_asks = round == 0 && (plan->directed || plan->top_k);
    join->asker_count = 0;
    choose_users(join, left_asks ? partners : LEFT, false);
    /* A key of one user serves nobody, if all who ask are listed. */
    const bool all_are_listed = join->input->within_left && !input_has_right(join->input) &&
                                (!plan->directed || join->asker_count == input_size(join->input));
    const list_layout fast = {1 + all_are_listed, JOIN_KEYS_PER_BUCKET, JOIN_LEAST_LONG_LIST,
                              JOIN_BITMAP_BYTES_PER_USER};
    TRY(lists_build(&join->lists, &join->source, join->askers, join->asker_count, fast,
                    join->pool));
    const bool is_triangular = round == 0 && !left_asks && join->input->within_left;
    join->asker_count = join->looking_ahead = is_triangular ? join->lists.count : 0;
    memcpy(join->askers, join->lists.users, join->asker_count * sizeof *join->askers);
    choose_users(join, left_asks ? LEFT : RIGHT, plan->directed);
    if (all_are_listed && is_best_done_mutually(join)) {
        join->mutual = (mutual_search){.matcher = join->matcher,
                                       .pool = join->pool,
                                       .source = &join->source,
                                       .lists = &join->lists};
        TRY(mutual_start(&join->mutual));
    }
    join->rounds_opened = round + 1;
    return DS_OK;
}

static ds_status ask(const list_join *join, uint32_t number, struct asking_thread *own) {
    const ds_plan *plan = &join->matcher->plan;
    const uint32_t user = join->askers[number];
    if (join->mutual.lists) return mutual_write(&join->mutual, user, &own->matches);
    const sample next = sample_by_name(join, join->askers[MIN(number + 1, join->asker_count - 1)]);
    keys_prefetch(next.keys, next.count);
    ranking_start(&own->search.best, &join->source, plan->top_k);
    TRY(list_search_run(&own->search, &join->lists, join->matcher, sample_by_name(join, user), user,
                        number < join->looking_ahead ? number + 1 : 0));
    return ranking_write(&own->search.best, user, plan->directed, &own->matches);
}

static uint32_t piece_end(const asking *job, size_t piece) {
    return (uint32_t)MIN(job->first + (piece + 1) * PROBE_PIECE, job->join->asker_count);
}

static ds_status ask_piece(void *context, size_t piece, uint32_t thread) {
    asking *job = context;
    struct asking_thread *own = &job->join->threads[thread];
    const size_t start = own->matches.size;
    uint32_t next = job->first + (uint32_t)piece * PROBE_PIECE;
    size_t found = 0, *work = &own->search.counts.work;
    for (*work = 0;
         next < piece_end(job, piece) && found < job->most_matches && *work < JOIN_WORK_PER_CALL;
         next++) {
        TRY(ask(job->join, next, own));
        found = (own->matches.size - start) / sizeof(ds_match);
    }
    job->pieces[piece] = (piece_result){start, own->matches.size, thread, next};
    const bool full = (job->matches += found) >= job->most_matches;
    const bool late =
        (job->work += *work) >= (size_t)JOIN_WORK_PER_CALL * pool_size(job->join->pool);
    if (full || late || next < piece_end(job, piece)) job->enough = true;
    return DS_OK;
}

/* Pieces after one that was cut short are dropped, to be done again. */
static ds_status ask_some(list_join *join, size_t limit, uint32_t *next, ds_buffer *out) {
    asking job = {.join = join, .first = *next, .most_matches = MAX(limit, 1)};
    const size_t pieces =
        MIN((join->asker_count - *next + PROBE_PIECE - 1) / PROBE_PIECE, PIECES_PER_CALL);
    for (uint32_t thread = 0; thread < pool_size(join->pool); thread++)
        join->threads[thread].matches.size = 0;
    size_t done;
    TRY(pool_run_until(join->pool, pieces, ask_piece, &job, &job.enough, &done));
    TRY(buffer_reserve(out, job.matches * sizeof(ds_match)));
    for (size_t piece = 0; piece < done; piece++) {
        const piece_result result = job.pieces[piece];
        TRY(buffer_append(out, join->threads[result.thread].matches.data + result.start,
                          result.end - result.start));
        if ((*next = result.next) < piece_end(&job, piece)) break;
    }
    return DS_OK;
}

static ds_status advance_or_close(list_join *join) {
    const ds_status status = mutual_advance(&join->mutual);
    if (status != DS_OK) close_round(join);
    return status;
}

ds_status list_join_next(list_join *join, size_t limit, uint64_t *cursor, bool *finished,
                         ds_buffer *out) {
    const uint32_t rounds = round_count(join);
    uint32_t round = (uint32_t)(*cursor >> 32), next = (uint32_t)*cursor;
    if (round < rounds) {
        if (join->rounds_opened != round + 1) TRY(open_round(join, round));
        if (!mutual_is_done(&join->mutual)) TRY(advance_or_close(join));
        else if (next < join->asker_count) TRY(ask_some(join, limit, &next, out));
        if (next >= join->asker_count) {
            round++;
            next = 0;
        }
    }
    join->progress = (round + (double)next / MAX(join->asker_count, 1)) / rounds;
    if (join->mutual.lists)
        join->progress =
            0.99 * join->mutual.work_done / join->mutual.work_in_all + 0.01 * join->progress;
    *cursor = (uint64_t)round << 32 | next;
    *finished = round >= rounds;
    return DS_OK;
}
