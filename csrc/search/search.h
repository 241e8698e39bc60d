/* What the steps of a search share. */
#ifndef LOD_SEARCH_H
#define LOD_SEARCH_H

#include "kernels/matrix.h"
#include "lists/lists.h"

/* ---- select.c ---- */

/* A value that at least k of `values` reach, and, ties aside, at most k + slack. */
float lod_cut(const lod_kernel *kernel, const float *values, int count, int k, int slack);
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
    float *values;
    int16_t *shortened;
    float scale;
    double offset, gain;
} lod_query;

typedef struct {
    int32_t list;
    float base; /* q.c, or -|q - c|^2 / 2 */
} lod_probe;

typedef struct {
    float *scores, *bases;
    int *candidates;
    int64_t *keys, *spare;
} lod_router;

void lod_router_take(lod_router *router, lod_arena *arena, const lod_partition *partition);
/* Returns 0, and makes the query zero, if x is not finite. */
int lod_prepare_query(const lod_kernel *kernel, const lod_partition *partition, int is_l2, const float *x,
                      lod_query *query);
float lod_base(const lod_kernel *kernel, const lod_partition *partition, int is_l2, const float *query,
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
    float *products, *lows, *highs;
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

static inline int lod_topk_capacity(int k) { return LOD_ROUND_UP(2 * k + LOD_BLOCK, LOD_BLOCK); }
void lod_ranker_take(lod_ranker *ranker, lod_arena *arena, int capacity);
/* Drops all but about k entries, and raises the threshold. */
void lod_topk_shrink(lod_topk *top, const lod_ranker *ranker);
/* Leaves exactly the best k, or all there are, in no order. */
void lod_topk_settle(lod_topk *top, const lod_ranker *ranker);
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
    int64_t number;
} lod_searcher;

typedef struct {
    lod_searcher *searcher;
    float base;
    float side_weight; /* q.w, or -1 under L2 */
} lod_visit;

typedef struct {
    const lod_request *request;
    lod_ranker ranker;
    lod_table_scratch table_scratch;
    lod_matches *matches; /* set for a range search, whose thresholds never move */
    int is_out_of_memory, fetched_blocks;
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
void lod_set_bars(const lod_scanner *scanner, lod_pass *pass);
void lod_spread_tile(lod_scanner *scanner);
void lod_score_hits(lod_scanner *scanner, lod_pass *pass);
void lod_scanner_take(lod_scanner *scanner, lod_arena *arena, int capacity);
/* `next` is the list to be scanned after this one, and `later_visits` how many follow these. */
void lod_scan_list(lod_scanner *scanner, int32_t list, const lod_visit *visits, int count, int32_t next,
                   int later_visits);

#endif
