/* A query's look-up tables, rounded to the finest step at which the scan's 8-bit sums cannot wrap
 * (kernel.h). Each entry errs by at most half a step. */
#include "search.h"

#define SMALLEST_STEP 1e-20f

void lod_table_scratch_take(lod_table_scratch *scratch, lod_arena *arena, const lod_model *model) {
    size_t count = LOD_ROUND_UP((size_t)model->codebooks.count, 4);
    scratch->products = lod_take(arena, count * LOD_WORDS, sizeof(float));
    scratch->lows = lod_take(arena, count, sizeof(float));
    scratch->highs = lod_take(arena, count, sizeof(float));
    scratch->gathered = lod_take(arena, model->sources ? 4 * count : 0, sizeof(float));
    scratch->floors = lod_take(arena, count, sizeof(int32_t));
}

static float row_range(const lod_table_scratch *scratch, int row) {
    return (scratch->highs[2 * row] - scratch->lows[2 * row]) +
           (scratch->highs[2 * row + 1] - scratch->lows[2 * row + 1]);
}

void lod_build_tables(const lod_kernel *kernel, const lod_model *model, const float *rotated,
                      const lod_table_scratch *scratch, lod_tables *tables) {
    int count = model->codebooks.count, rows = lod_table_rows(model), row = 0;
    if (model->sources) {
        for (int j = 0; j < 4 * count; j++)
            scratch->gathered[j] = rotated[model->sources[j]];
        rotated = scratch->gathered;
    }
    kernel->multiply_words(&model->codebooks, rotated, scratch->products, scratch->lows, scratch->highs);
    if (count % 2)
        scratch->lows[count] = scratch->highs[count] = 0;

    float widest = 0;
    for (; !model->fine_tables && row + 4 <= rows; row += 4)
        for (int first = row; first < row + 2; first++)
            widest = LOD_MAX(row_range(scratch, first) + row_range(scratch, first + 2), widest);
    for (; row < rows; row++)
        widest = LOD_MAX(row_range(scratch, row), widest);
    /* Rounding can widen each of four tables by one. */
    tables->step = LOD_MAX(widest / 250.9f, SMALLEST_STEP);

    float gain = 1 / tables->step;
    for (int first = 0; first < count; first += 2 * LOD_SEGMENT) {
        int zero = 0, end = LOD_MIN(first + 2 * LOD_SEGMENT, count);
        for (int m = first; m < end; m++)
            zero -= scratch->floors[m] = lod_round(scratch->lows[m] * gain);
        tables->zeros[first / (2 * LOD_SEGMENT)] = zero;
    }
    kernel->round_tables(scratch->products, scratch->floors, gain, count, tables->entries);
    size_t used = (size_t)count * LOD_WORDS;
    memset(tables->entries + used, 0, lod_table_bytes(model) - used);
}
