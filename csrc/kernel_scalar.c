/* The portable kernel, and the reference for the others. It reads blocks of 32 vectors, one code byte
 * of each in a 32-byte row (kernel.h), and sums in 32 bits, which LOD_SEGMENT rows cannot overflow. */
#include "portable.h"

static void scan_pass(const lod_tile *tile, lod_pass *pass) {
    pass->hits = 0;
    for (int block = 0; block < tile->blocks; block++) {
        const uint8_t *row = tile->codes + (size_t)block * tile->stride, *tables = pass->tables;
        int32_t sums[LOD_BLOCK] = {0};
        for (int r = 0; r < tile->rows; r++, row += LOD_BLOCK, tables += 2 * LOD_WORDS)
            for (int byte = 0; byte < LOD_BLOCK; byte++)
                sums[byte] += tables[row[byte] & 15] + tables[LOD_WORDS + (row[byte] >> 4)];

        float *scores = pass->scores + pass->hits * LOD_BLOCK;
        int is_hit = 0;
        for (int i = 0; i < LOD_BLOCK; i++) {
            int at = block * LOD_BLOCK + i;
            float sum = (float)(sums[lod_block_byte((uint32_t)i)] - pass->zero);
            scores[i] = sum * tile->scales[at] + tile->sides[at] * pass->side_weight;
            is_hit |= !(scores[i] < pass->threshold);
        }
        if (is_hit)
            pass->blocks[pass->hits++] = block;
    }
}

static void scan(const lod_tile *tile, lod_pass *passes, int count) {
    for (int i = 0; i < count; i++)
        scan_pass(tile, &passes[i]);
}

static void project(const lod_matrix *matrix, const int16_t *x, const float *scales, int count, float *out) {
    int width = LOD_ROUND_UP(matrix->columns, 2), height = LOD_ROUND_UP(matrix->rows, LOD_PANEL);
    for (int i = 0; i < count; i++, x += width, out += height) {
        const int16_t *values = matrix->values;
        for (int first = 0; first < height; first += LOD_PANEL) {
            uint32_t sums[LOD_PANEL] = {0}; /* unsigned, so that a damaged matrix merely wraps */
            for (int j = 0; j < width; j += 2, values += 2 * LOD_PANEL)
                for (int row = 0; row < LOD_PANEL; row++)
                    sums[row] +=
                        (uint32_t)(values[2 * row] * x[j]) + (uint32_t)(values[2 * row + 1] * x[j + 1]);
            for (int row = 0; row < LOD_PANEL; row++)
                out[first + row] = (float)(int32_t)sums[row] * matrix->scales[first + row] * scales[i];
        }
    }
}

LOD_PORTABLE_KERNEL(lod_kernel_scalar, scan, project);
