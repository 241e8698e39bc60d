/* What the steps of a search share. */
#ifndef LOD_SEARCH_H
#define LOD_SEARCH_H

#include "encode/encode.h"
#include "lists/lists.h"

/* ---- select.c ---- */

/* A value that at least k of `values` reach, and, ties aside, at most k + slack. */
float lod_cut(const lod_kernel *kernel, const float *values, int count, int k, int slack);
/* The same for a few of many, with about a tenth of k to spare. `scratch` holds `count` values. */
float lod_rough_cut(const lod_kernel *kernel, const float *values, int count, int k, float *scratch);
/* A key that orders by score, best first, and then by index. */
static inline int64_t lod_key(float score, uint32_t index) {
    uint32_t bits = lod_to_bits(score + 0.0f);
    uint32_t descending = bits >> 31 ? bits : bits ^ 0x7fffffff;
    return (int64_t)((uint64_t)(descending ^ 0x80000000u) << 32 | index);
}
/* Sorts keys made in index order. The result is in `keys` or in `spare`, whichever is returned. */
int64_t *lod_sort(const lod_kernel *kernel, int64_t *keys, int64_t *spare, int count);

/* ---- route.c ---- */

/* A vector in the partition's terms. An internal score s stands for offset + s * gain. */
typedef struct {
    const float *original;
    float *values;
    int16_t *shortened;
    float scale;
    double offset, gain;
} lod_query;

/* To the bit what a projection gives with the same row. */
static inline float lod_dot_row(const lod_kernel *kernel, const lod_query *query, lod_byte_rows rows,
                                int32_t row, int d) {
    int32_t sum = kernel->dot_bytes(query->shortened, rows.values + (size_t)row * (size_t)d, d);
    return (float)sum * rows.steps[row] * query->scale;
}

typedef struct {
    int32_t list;
    float base;        /* q.c, or -|q - c|^2 / 2 */
    float merit;       /* what ranked it, on the same scale */
    float side_weight; /* set just before the scan */
} lod_probe;

typedef struct {
    float *scores, *ranks, *bases, *merits, *scratch;
    int *candidates;
    int64_t *keys, *spare;
} lod_router;

void lod_router_take(lod_router *router, lod_arena *arena, const lod_partition *partition);
/* Returns 0, and makes the query zero, if x is not finite. */
int lod_prepare_query(const lod_kernel *kernel, const lod_partition *partition, int is_l2, const float *x,
                      lod_query *query);
float lod_base(const lod_kernel *kernel, const lod_partition *partition, int is_l2, const lod_query *query,
               int32_t list);
/* Picks lists for one query from its row of router->scores, the projection on the packed centres. */
int lod_pick_lists(const lod_kernel *kernel, const lod_partition *partition, int is_l2,
                   const lod_query *query, lod_router *router, int row, int nprobe, lod_probe *probes);

/* ---- tables.c ---- */

typedef struct {
    uint8_t *entries;
    int *zeros; /* for each segment of rows, the sum that stands for nothing */
    float step;
} lod_tables;

typedef struct {
    float *products, *lows, *highs, *gathered;
    int32_t *floors;
} lod_table_scratch;

static inline int lod_table_rows(const lod_model *model) { return (model->codebooks.count + 1) / 2; }
static inline size_t lod_table_bytes(const lod_model *model) {
    return LOD_ROUND_UP((size_t)model->codebooks.count, 4) * LOD_WORDS;
}
static inline size_t lod_segments(const lod_model *model) {
    return ((size_t)lod_table_rows(model) + LOD_SEGMENT - 1) / LOD_SEGMENT;
}

void lod_table_scratch_take(lod_table_scratch *scratch, lod_arena *arena, const lod_model *model);
void lod_build_tables(const lod_kernel *kernel, const lod_model *model, const float *rotated,
                      const lod_table_scratch *scratch, lod_tables *tables);

/* ---- topk.c ---- */

/* A reservoir of the best `k` results so far. Larger scores are better; L2 distances are negated. */
typedef struct {
    float *scores;
    uint64_t *places;
    int count, k, capacity;
    float threshold; /* nothing below it can be a result */
    int64_t tie_id;  /* nor anything at it with a larger id */
} lod_topk;

typedef struct {
    int64_t id;
    uint64_t place;
    float score;
} lod_result;

typedef struct {
    const lod_kernel *kernel;
    const lod_store *store;
    int *indices;
    int64_t *keys, *spare;
    lod_result *results;
} lod_ranker;

/* Before a second stage, the reservoir ranks the most that a whole code can be hoped to score, and its k
 * is only a limit. What sets its threshold is the k-th best of the heads' own scores. These are the ones
 * above the threshold. */
typedef struct {
    float *scores;
    int count, k, capacity;
} lod_leaders;

static inline int lod_topk_capacity(int k) {
    return LOD_ROUND_UP(k + LOD_MIN(k, k / 2 + 64) + LOD_BLOCK, LOD_BLOCK);
}
static inline void lod_topk_raise(lod_topk *top, float threshold) {
    if (threshold > top->threshold) {
        top->threshold = threshold;
        top->tie_id = INT64_MAX;
    }
}
/* Raises the threshold toward the k-th best leader, or with `is_exact` to it. */
void lod_follow_leaders(lod_topk *top, lod_leaders *leaders, const lod_ranker *ranker, int is_exact);
/* Drops the entries that the threshold has passed. */
void lod_topk_prune(lod_topk *top, const lod_ranker *ranker);
void lod_ranker_take(lod_ranker *ranker, lod_arena *arena, int capacity);
/* Drops all but about k entries, and raises the threshold. */
void lod_topk_shrink(lod_topk *top, const lod_ranker *ranker);
/* Leaves exactly the best k, or all there are, in no order. */
void lod_topk_settle(lod_topk *top, const lod_ranker *ranker);
/* Of the entries that share an id, leaves the best. */
void lod_topk_drop_copies(lod_topk *top, const lod_ranker *ranker);
/* Puts the best `k` in ranker->results, best first and ties by id; returns their number. */
int lod_topk_rank(lod_topk *top, const lod_ranker *ranker, int k);

/* ---- rerank.c ---- */

/* Replaces the scores in `top` by those of the stored rows. `scratch` holds d floats. */
void lod_rerank(const lod_request *request, const float *query, lod_topk *top, const lod_ranker *ranker,
                float *scratch);

/* ---- scan.c, tile.c ---- */

#define LOD_TILE_BLOCKS 48
#define LOD_TILE (LOD_TILE_BLOCKS * LOD_BLOCK)

/* All that the scan knows of one query. */
typedef struct {
    lod_query query;
    lod_tables tables;
    lod_topk top;
    lod_leaders leaders;
    float *rotated;   /* kept for the second stage */
    float head_error; /* of a unit vector's product with it, unless that depends on the list */
    int64_t number;
    int is_crowded; /* candidates were dropped for want of room */
} lod_searcher;

typedef struct {
    lod_searcher *searcher;
    float base;
    float side_weight; /* q.w, or -1 under L2 */
} lod_visit;

/* How far a whole code's score may lie above its head's: per_scale * scale + flat, in table steps. */
typedef struct {
    float per_scale, flat;
} lod_margin;

/* The second stage, for one query in one list at a time. */
typedef struct {
    const lod_request *request;
    lod_visit visit;
    int32_t list;
    float uncoded;  /* L2: the squared distance from the centre outside the coded directions */
    float trim;     /* L2: undoes what the rounded matrix did to the length of q - c */
    float *shifted; /* L2: q - c */
    float *toward;  /* what multiplies a code's levels or values */
    float *values, *restored, *zeros;
    int16_t *levels, *shortened;
    uint8_t *codes[2];
} lod_finisher;

/* Which vectors of the tile at hand pass the filter, where that is asked first. */
typedef struct {
    int64_t asked, admitted; /* so far in this call */
    int is_known;
    uint32_t blocks[LOD_TILE_BLOCKS];
} lod_sieve;

typedef struct {
    const lod_request *request;
    lod_finisher finisher;
    lod_sieve sieve;
    lod_ranker ranker;
    lod_table_scratch table_scratch;
    lod_matches *matches; /* set for a range search, whose thresholds never move */
    int is_out_of_memory;
    size_t fetched; /* the bytes at the start of the next tile that are already on their way */
    float *scales, *sides, *totals, *shifted, *rotated;
    int16_t *shortened;
    int *survivors;
    lod_tables local[LOD_GROUP];
    lod_pass passes[LOD_GROUP];
    /* The tile at hand: `size` vectors of `list`, from `first`. */
    lod_tile tile;
    int32_t list;
    uint32_t first;
    int size, outlier_blocks, is_spread;
    float tilt, *inverse_scales;
} lod_scanner;

void lod_open_tile(lod_scanner *scanner, int32_t list, uint32_t first);
void lod_set_bars(const lod_scanner *scanner, lod_pass *pass, lod_margin margin);
/* No vector in the blocks that passed has a larger one. */
float lod_largest_scale(const lod_scanner *scanner, const lod_pass *pass);
void lod_spread_tile(lod_scanner *scanner);
void lod_score_hits(lod_scanner *scanner, lod_pass *pass);
/* A kernel score t stands for the result offset + t * gain. */
typedef struct {
    double offset, gain;
} lod_score_map;

static inline float lod_full_score(lod_score_map map, float t) {
    return (float)lod_clamp(map.offset + t * map.gain, -FLT_MAX, FLT_MAX);
}

/* ---- collect.c ---- */

/* Errs low, by more than the rounding either way. */
float lod_kernel_threshold(lod_score_map map, float threshold);
/* Offers the scored blocks of a pass to its query's reservoir, or to the matches of a range search. */
void lod_collect(lod_scanner *scanner, const lod_visit *visit, lod_score_map map, lod_margin margin,
                 const lod_pass *pass);

/* ---- filter.c ---- */

int lod_admits(const lod_filter *filter, int64_t id);
/* Sets a bit for each of `count` vectors from `first` that passes, if `bits` is given. Returns their number.
 */
uint32_t lod_sift(const lod_filter *filter, const lod_list *list, uint32_t first, uint32_t count,
                  uint32_t *bits);

/* ---- whole.c ---- */

void lod_finisher_take(lod_finisher *finisher, lod_arena *arena);
/* The standard deviation of what the tail adds to a unit vector's product with `rotated`, less `centre`. */
float lod_head_error(const lod_finisher *finisher, const float *rotated, const float *centre);
/* Once the tables are built: makes an inner-product searcher's `rotated` what multiplies a code's levels. */
void lod_ready_for_levels(const lod_model *model, lod_searcher *searcher);
/* One vector's final score. */
float lod_score_whole(lod_finisher *finisher, const lod_visit *visit, uint64_t place);
/* An entry of a searcher's reservoir, with that searcher's visit to its list. */
typedef struct {
    uint64_t place;
    int32_t searcher, entry;
    float base, side_weight;
} lod_candidate;

/* Replaces their scores in the reservoirs by those of the whole codes. In a stretched space, only with
 * `restores` is an L2 score the distance to the decoded vector. */
void lod_finish(lod_finisher *finisher, lod_searcher *searchers, const lod_candidate *candidates, int count,
                int restores);

/* ---- stop.c ---- */

/* Moves the probes from `first` to `end` that are worth a scan to the front of those, and returns their end.
 */
int lod_choose_lists(lod_scanner *scanner, lod_searcher *searcher, lod_probe *probes, int round, int first,
                     int end);

/* ---- scan.c ---- */

void lod_scanner_take(lod_scanner *scanner, lod_arena *arena, int capacity);
/* `next` is the list to be scanned after this one, and `later_visits` how many follow these. */
void lod_scan_list(lod_scanner *scanner, int32_t list, const lod_visit *visits, int count, int32_t next,
                   int later_visits);

#endif
