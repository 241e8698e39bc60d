/* The portable kernel, and the reference for the others. It reads blocks of 32 vectors, one code byte
 * of each in a 32-byte row (layout.h), and sums in 32 bits, which LOD_SEGMENT rows cannot overflow. */
#include "portable.h"

static void scan_pass(const lod_tile *tile, lod_pass *pass) {
    pass->hits = 0;
    for (int block = 0; block < tile->blocks; block++) {
        const uint8_t *row = lod_rows_of(tile, block), *tables = pass->tables;
        int32_t sums[LOD_BLOCK] = {0};
        for (int r = 0; r < tile->rows; r++, row += LOD_BLOCK, tables += 2 * LOD_WORDS)
            for (int byte = 0; byte < LOD_BLOCK; byte++)
                sums[byte] += tables[row[byte] & 15] + tables[LOD_WORDS + (row[byte] >> 4)];

        const uint8_t *side_row = lod_sides_of(tile, block);
        int is_hit = 0;
        for (int byte = 0; byte < LOD_BLOCK; byte++) {
            int32_t sum = sums[byte] - pass->zero, side = side_row[byte] << 7 & lod_side_mask(tile);
            int32_t total = sum + (side * (int16_t)pass->weights[block] >> 16);
            pass->sums[pass->hits * LOD_BLOCK + byte % 2 * 16 + byte / 2] = (int16_t)sum;
            is_hit |= LOD_MAX(total, INT16_MIN) >= (int16_t)pass->bars[block];
        }
        if (is_hit)
            pass->blocks[pass->hits++] = block;
    }
}

static void scan(const lod_tile *tile, lod_pass *passes, int count) {
    for (int i = 0; i < count; i++)
        scan_pass(tile, &passes[i]);
}

LOD_INLINE int value_at(const lod_matrix *matrix, size_t at) {
    return matrix->is_narrow ? ((const int8_t *)matrix->values)[at] : ((const int16_t *)matrix->values)[at];
}

static void project(const lod_matrix *matrix, const int16_t *x, const float *scales, int count, float *out) {
    int width = LOD_ROUND_UP(matrix->columns, 2), height = LOD_ROUND_UP(matrix->rows, LOD_PANEL);
    for (int i = 0; i < count; i++, x += width, out += height) {
        size_t at = 0;
        for (int first = 0; first < height; first += LOD_PANEL) {
            uint32_t sums[LOD_PANEL] = {0}; /* unsigned, so that a damaged matrix merely wraps */
            for (int j = 0; j < width; j += 2)
                for (int row = 0; row < LOD_PANEL; row++, at += 2)
                    sums[row] += (uint32_t)(value_at(matrix, at) * x[j]) +
                                 (uint32_t)(value_at(matrix, at + 1) * x[j + 1]);
            for (int row = 0; row < LOD_PANEL; row++)
                out[first + row] = (float)(int32_t)sums[row] * matrix->scales[first + row] * scales[i];
        }
    }
}

LOD_PORTABLE_KERNEL(lod_kernel_scalar, scan, project, portable_expand, portable_extend_paths);
