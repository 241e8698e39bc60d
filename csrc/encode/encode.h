/* What encoding, decoding and the second stage of a search share. */
#ifndef LOD_ENCODE_H
#define LOD_ENCODE_H

#include "kernels/matrix.h"

/* Value j of the internal vector of x. */
static inline float lod_internal(const lod_partition *partition, const float *x, int j) {
    return (float)(((double)x[j] - partition->origin[j]) * partition->unit);
}
#include "kernels/trellis.h"

/* The length of an array with a value for each direction, as any routine may read it. */
static inline size_t lod_padded_rows(const lod_model *model) {
    return LOD_ROUND_UP((size_t)model->decoder.rows, LOD_CHUNK);
}

/* ---- product.c ---- */

void lod_measure_words(const lod_codebooks *books, float *half_norms);
/* The rows of the words that a code's head names. */
void lod_read_words(const lod_codebooks *books, const uint8_t *code, float *values);

/* ---- viterbi.c ---- */

typedef struct {
    int32_t *firsts;
    float *costs;
    uint32_t *choices;
    uint8_t *indices;
} lod_paths;

void lod_paths_take(lod_paths *paths, lod_arena *arena, const lod_trellis *trellis);
/* Sets the bits of the best path for y in a cleared code, and leaves its stored indices in `paths`. */
void lod_find_path(const lod_kernel *kernel, const lod_trellis *trellis, const float *y,
                   const lod_paths *paths, uint8_t *padded_code);

/* ---- scalars.c ---- */

typedef struct {
    float scale, side;
} lod_scalars;

/* A side value is a - b * scale + c * scale^2. */
typedef struct {
    float a, b, c;
} lod_side_terms;

/* The list's level for a scale, or the scale itself where it would be an outlier. */
float lod_level_for(const lod_model *model, int32_t list, float scale);
/* Writes the scalars into a padded code, and returns its tag. */
uint32_t lod_encode_scalars(const lod_model *model, int32_t list, float scale, lod_side_terms terms,
                            uint8_t *code);
lod_scalars lod_decode_scalars(const lod_model *model, int32_t list, uint32_t tag, const uint8_t *code);

/* ---- decode.c ---- */

/* The value of each direction. `levels` is scratch. */
void lod_read_values(const lod_kernel *kernel, const lod_model *model, const uint8_t *padded_code,
                     int16_t *levels, float *values);

#endif
