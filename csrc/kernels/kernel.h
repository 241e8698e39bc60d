/* The routines that each instruction set supplies. All kernels give the same bits: sums are either
 * integers or floats added in the order fixed here, and products are never fused.
 *
 * Overflow. Tables are scaled so that some look-ups can be added in 8 bits: in each of the first
 * `quads` groups of four rows, rows 0 and 2 together and rows 1 and 3 together; after those, the two
 * codebooks of a row. One scan covers at most LOD_SEGMENT rows, and each table spans zero, so a sum
 * less its `zero` is within 128 * 255 and fits a signed 16-bit lane. */
#ifndef LOD_KERNEL_H
#define LOD_KERNEL_H

#include "layout.h"

#define LOD_SEGMENT 128
#define LOD_SPARE 16
#define LOD_STATES 32
#define LOD_GROUP 4 /* queries that share one load of a block or a panel */

/* Calls an inlined routine with a constant group size, so that its sums stay in registers. */
#define LOD_FOR_GROUP(count, routine, ...)                                                                   \
    ((count) == 4   ? routine(__VA_ARGS__, 4)                                                                \
     : (count) == 3 ? routine(__VA_ARGS__, 3)                                                                \
     : (count) == 2 ? routine(__VA_ARGS__, 2)                                                                \
                    : routine(__VA_ARGS__, 1))

/* Consecutive blocks of one list. */
typedef struct {
    const uint8_t *codes;
    const float *scales, *sides; /* for each vector; only score_blocks reads them */
    size_t stride;
    int blocks, first_row, rows, quads; /* the scan sums `rows` rows from `first_row` */
    int side_bits;
    /* The scan fetches the codes that lie `ahead` of it, and from `end` on those a `leap` further. */
    uintptr_t ahead, end, leap;
} lod_tile;

LOD_INLINE const uint8_t *lod_rows_of(const lod_tile *tile, int block) {
    return tile->codes + (size_t)block * tile->stride + (size_t)tile->first_row * LOD_BLOCK;
}

LOD_INLINE const uint8_t *lod_sides_of(const lod_tile *tile, int block) {
    return tile->codes + (size_t)block * tile->stride + lod_side_row_offset(tile->stride);
}

/* Shifted to end at bit 14 and masked by this, a side byte is its code in 15-bit fixed point. */
LOD_INLINE int16_t lod_side_mask(const lod_tile *tile) {
    return (int16_t)(0x8000 - (0x8000 >> tile->side_bits));
}

LOD_INLINE void lod_prefetch_ahead(const lod_tile *tile, const uint8_t *codes) {
    uintptr_t address = (uintptr_t)codes + tile->ahead;
    LOD_PREFETCH((const void *)(address + (address >= tile->end ? tile->leap : 0)));
}

/* One query's pass over a tile. A vector's score is (sum - zero) * scale + side * side_weight, but the
 * scan first asks a cheaper question in 16 bits, with saturation, and with a bar and a weight for each
 * block (held twice over in 32 bits):
 *
 *     (sum - zero) + (fixed-point side code * weight >> 16) >= bar
 *
 * Each block in which some vector passes is appended to `blocks`, and its 32 values of sum - zero to
 * `sums`: those of a row's even bytes, then those of its odd ones. */
typedef struct {
    const uint8_t *tables; /* LOD_WORDS bytes a codebook, padded with zeros to a multiple of four */
    int zero;
    float side_weight, threshold;
    uint32_t *bars, *weights;
    int16_t *sums;
    float *scores;
    int *blocks;
    int hits;
} lod_pass;

/* bar = need / scale + lift * max(weight, 0) + offset, and weight = pull / scale, each at whichever
 * of the block's scales lets more through. */
typedef struct {
    float need, offset, pull, lift;
} lod_hurdle;

/* (scale * products + shift) * gains + weights[0] * extras[0] + weights[1] * extras[1], without the terms
 * whose arrays are NULL. */
typedef struct {
    const float *products, *gains, *extras[2];
    float scale, shift, weights[2];
} lod_blend;

typedef float (*lod_compare)(const float *query, const void *row, const float *steps, int d);

struct lod_kernel {
    /* Block b's scales lie between the inverses of inverse_scales[b] and [b + 1]. Arrays are padded to 8. */
    void (*set_bars)(const lod_hurdle *hurdle, const float *inverse_scales, int blocks, lod_pass *pass);
    void (*scan)(const lod_tile *tile, lod_pass *passes, int count);
    /* The 32 scores of each block that passed, in the vectors' order. */
    void (*score_blocks)(const lod_tile *tile, lod_pass *pass);
    /* sides = side code + tilt * scale */
    void (*read_sides)(const lod_tile *tile, float tilt, float *sides);
    /* Sets each run's scale. It may write 64 values past the last end. */
    void (*fill_runs)(const float *values, const int *ends, int runs, float *out);
    /* out[i][row] = (matrix row . x[i]) * row scale * scales[i], for up to LOD_GROUP vectors. */
    void (*project)(const lod_matrix *matrix, const int16_t *x, const float *scales, int count, float *out);
    void (*blend)(const lod_blend *terms, int count, float *out);
    /* products[m][word] = y . word, and each codebook's extremes, which include zero. */
    void (*multiply_words)(const lod_codebooks *books, const float *y, float *products, float *lows,
                           float *highs);
    /* tables[m][word] = round(products * gain) - floors[m] */
    void (*round_tables)(const float *products, const int32_t *floors, float gain, int count,
                         uint8_t *tables);
    /* The first word of each codebook that maximises y . word - half_norms[m][word]. */
    void (*nearest_words)(const lod_codebooks *books, const float *half_norms, const float *y,
                          uint8_t *words);
    /* By format. Sixteen partial sums, folded in halves, then the last d % 8 terms in order. Only
     * the distances to integers read `steps`. */
    lod_compare dot[4], distance[4];
    int32_t (*dot_bytes)(const int16_t *x, const int8_t *row, int d);
    /* The sum of weights * (a - b)^2, in that order too. */
    float (*weigh_gaps)(const float *a, const float *b, const float *weights, int d);
    /* A trellis code's level in each direction, for whole chunks. */
    void (*expand)(const lod_trellis *trellis, const uint8_t *padded_code, int16_t *levels);
    /* For each direction, the first of the four levels around y / gain, and the cost of each subset's one. */
    void (*price_levels)(const lod_trellis *trellis, const float *y, int32_t *firsts, float *costs);
    /* Viterbi's forward pass: where each state came from at each step, and the states' costs at the end. */
    void (*extend_paths)(const float *costs, int count, uint32_t *choices, float *totals);
    void (*round_to_int16)(const float *x, float gain, int count, int16_t *out);
    void (*extremes)(const float *values, int count, float *low, float *high);
    /* These two may read `values` up to the next multiple of LOD_BLOCK. */
    int (*count_from)(const float *values, int count, float threshold);
    /* Writes the indices of the values at or above the threshold, and up to LOD_SPARE more of no meaning. */
    int (*select_from)(const float *values, int count, float threshold, int *indices);
    /* Sorts a few distinct keys, ascending. */
    void (*sort_few)(const int64_t *keys, int count, int64_t *sorted);
};

extern const lod_kernel lod_kernel_scalar, lod_kernel_avx2, lod_kernel_avx512, lod_kernel_neon;

#endif
