/* Matrices and vectors in 16-bit integers. Rows and vectors are scaled to a norm of LOD_SHORT_NORM, so
 * a product stays near 2^30 at most, and errs by about 1e-5 of the two norms in any dimension. */
#include "matrix.h"

void lod_pack_matrix(const float *dense, int32_t rows, int32_t columns, int16_t *values, float *scales) {
    lod_matrix shape = {values, scales, rows, columns};
    size_t width = lod_width(&shape), height = lod_height(&shape);
    memset(values, 0, width * height * sizeof *values);
    memset(scales, 0, height * sizeof *scales);
    for (size_t row = 0; row < (size_t)rows; row++, dense += columns) {
        double squares = 0;
        for (int32_t j = 0; j < columns; j++)
            squares += (double)dense[j] * dense[j];
        if (!(squares > 1e-60))
            continue;
        scales[row] = (float)(sqrt(squares) / LOD_SHORT_NORM);
        int16_t *out = values + row / LOD_PANEL * LOD_PANEL * width + row % LOD_PANEL * 2;
        for (size_t j = 0; j < (size_t)columns; j++)
            out[j / 2 * 2 * LOD_PANEL + j % 2] = (int16_t)lod_round(dense[j] / scales[row]);
    }
}

float lod_shorten(const lod_kernel *kernel, const float *x, int d, int16_t *out) {
    float squares = lod_dot(kernel, x, x, d);
    if (!(squares > 1e-36f && squares <= FLT_MAX)) {
        memset(out, 0, LOD_ROUND_UP((size_t)d, 2) * sizeof *out);
        return 0;
    }
    float scale = sqrtf(squares) / LOD_SHORT_NORM;
    kernel->round_to_int16(x, 1 / scale, d, out);
    if (d % 2)
        out[d] = 0;
    return scale;
}
