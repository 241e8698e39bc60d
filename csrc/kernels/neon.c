/* NEON. Two registers hold one 32-byte row of a block (layout.h), and tbl reads a table. Up to four
 * look-ups are added in 8 bits, which the tables' scale allows, and at most LOD_SEGMENT such bytes
 * in 16. */
#include "kernel.h"

#ifdef LOD_ARM
#include "portable.h"

#include <arm_neon.h>

/* For each half of a row: the bytes summed in pairs, as 16-bit lanes, and the upper byte of each pair
 * alone. The lower bytes' sums follow from the two at the end. */
typedef struct {
    uint16x8_t mixed[2], odd[2];
} block_sums;

LOD_INLINE uint8x16_t look_up(const uint8_t *tables, uint8x16_t bytes) {
    return vaddq_u8(vqtbl1q_u8(vld1q_u8(tables), vandq_u8(bytes, vdupq_n_u8(15))),
                    vqtbl1q_u8(vld1q_u8(tables + LOD_WORDS), vshrq_n_u8(bytes, 4)));
}

LOD_INLINE void add_rows(const uint8_t *codes, const lod_pass *passes, size_t row, int is_paired,
                         block_sums *sums, int count) {
    size_t at = row * LOD_BLOCK, partner = at + 2 * LOD_BLOCK;
    LOD_UNROLL
    for (int q = 0; q < count; q++) {
        LOD_UNROLL
        for (int half = 0; half < 2; half++) {
            uint8x16_t sum = look_up(passes[q].tables + at, vld1q_u8(codes + at + 16 * half));
            if (is_paired)
                sum =
                    vaddq_u8(sum, look_up(passes[q].tables + partner, vld1q_u8(codes + partner + 16 * half)));
            sums[q].mixed[half] = vaddq_u16(sums[q].mixed[half], vreinterpretq_u16_u8(sum));
            sums[q].odd[half] = vsraq_n_u16(sums[q].odd[half], vreinterpretq_u16_u8(sum), 8);
        }
    }
}

LOD_INLINE void sift_block(const lod_tile *tile, int block, const block_sums *sums, lod_pass *pass) {
    const uint8_t *side_row = lod_sides_of(tile, block);
    uint16x8_t zero = vdupq_n_u16((uint16_t)pass->zero), mask = vdupq_n_u16((uint16_t)lod_side_mask(tile));
    int16x8_t weight = vdupq_n_s16((int16_t)pass->weights[block]), best = vdupq_n_s16(INT16_MIN);
    LOD_UNROLL
    for (int half = 0; half < 2; half++) {
        uint16x8_t bytes = vreinterpretq_u16_u8(vld1q_u8(side_row + 16 * half));
        uint16x8_t sides[2] = {vshlq_n_u16(bytes, 7), vshrq_n_u16(bytes, 1)};
        uint16x8_t totals[2] = {vsubq_u16(sums->mixed[half], vshlq_n_u16(sums->odd[half], 8)),
                                sums->odd[half]};
        LOD_UNROLL
        for (int is_odd = 0; is_odd < 2; is_odd++) {
            int16x8_t sum = vreinterpretq_s16_u16(vsubq_u16(totals[is_odd], zero));
            int16x8_t side = vreinterpretq_s16_u16(vandq_u16(sides[is_odd], mask));
            best = vmaxq_s16(best, vqaddq_s16(sum, vshrq_n_s16(vqdmulhq_s16(side, weight), 1)));
            vst1q_s16(pass->sums + pass->hits * LOD_BLOCK + 16 * is_odd + 8 * half, sum);
        }
    }
    pass->blocks[pass->hits] = block;
    pass->hits += vmaxvq_s16(best) >= (int16_t)pass->bars[block];
}

LOD_INLINE void scan_group(const lod_tile *tile, lod_pass *passes, int count) {
    for (int q = 0; q < count; q++)
        passes[q].hits = 0;
    for (int block = 0; block < tile->blocks; block++) {
        const uint8_t *codes = lod_rows_of(tile, block);
        block_sums sums[LOD_GROUP];
        for (int q = 0; q < count; q++)
            sums[q].mixed[0] = sums[q].mixed[1] = sums[q].odd[0] = sums[q].odd[1] = vdupq_n_u16(0);
        size_t row = 0;
        for (; row < 4 * (size_t)tile->quads; row += 4) {
            lod_prefetch_ahead(tile, codes + row * LOD_BLOCK);
            lod_prefetch_ahead(tile, codes + (row + 2) * LOD_BLOCK);
            add_rows(codes, passes, row, 1, sums, count);
            add_rows(codes, passes, row + 1, 1, sums, count);
        }
        for (; row < (size_t)tile->rows; row++)
            add_rows(codes, passes, row, 0, sums, count);
        LOD_UNROLL
        for (int q = 0; q < count; q++)
            sift_block(tile, block, &sums[q], &passes[q]);
    }
}

static void scan(const lod_tile *tile, lod_pass *passes, int count) {
    LOD_FOR_GROUP(count, scan_group, tile, passes);
}

LOD_INLINE void project_group(const lod_matrix *matrix, const int16_t *x, const float *scales, float *out,
                              int count) {
    size_t width = LOD_ROUND_UP((size_t)matrix->columns, 2);
    size_t height = LOD_ROUND_UP((size_t)matrix->rows, LOD_PANEL);
    const int16_t *values = matrix->values;
    for (size_t first = 0; first < height; first += LOD_PANEL) {
        int32x4_t sums[LOD_GROUP][4];
        for (int q = 0; q < count; q++)
            sums[q][0] = sums[q][1] = sums[q][2] = sums[q][3] = vdupq_n_s32(0);
        for (size_t j = 0; j < width; j += 2) {
            LOD_UNROLL
            for (int quarter = 0; quarter < 4; quarter++, values += 8) {
                int16x4x2_t columns = vld2_s16(values);
                LOD_UNROLL
                for (int q = 0; q < count; q++) {
                    sums[q][quarter] = vmlal_n_s16(sums[q][quarter], columns.val[0], x[q * width + j]);
                    sums[q][quarter] = vmlal_n_s16(sums[q][quarter], columns.val[1], x[q * width + j + 1]);
                }
            }
        }
        LOD_UNROLL
        for (int q = 0; q < count; q++) {
            LOD_UNROLL
            for (int quarter = 0; quarter < 4; quarter++) {
                size_t row = first + 4 * (size_t)quarter;
                float32x4_t total =
                    vmulq_f32(vcvtq_f32_s32(sums[q][quarter]), vld1q_f32(matrix->scales + row));
                vst1q_f32(out + q * height + row, vmulq_n_f32(total, scales[q]));
            }
        }
    }
}

static void project(const lod_matrix *matrix, const int16_t *x, const float *scales, int count, float *out) {
    LOD_FOR_GROUP(count, project_group, matrix, x, scales, out);
}

LOD_PORTABLE_KERNEL(lod_kernel_neon, scan, project);
#endif
