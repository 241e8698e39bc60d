/* A vector's scale and side value, to their tag and codes and back. Each has a coarse value, which the scan
 * sees, and may have a fine code that divides the range around it evenly. */
#include "encode.h"

#define BFLOAT_RANGE 0x1p-7f /* of an outlier's own values, relative to them */

static const float *levels_of(const lod_model *model, int32_t list) {
    return model->levels + (size_t)list * LOD_LEVELS;
}

static uint32_t nearest_level(const float *levels, float scale) {
    uint32_t nearest = 0;
    float least = INFINITY;
    for (uint32_t level = 0; level < LOD_LEVELS; level++) {
        float gap = fabsf(levels[level] - scale);
        nearest = gap < least ? level : nearest;
        least = LOD_MIN(gap, least);
    }
    return nearest;
}

static int is_far_from_levels(const lod_model *model, const float *levels, float scale) {
    /* Under L2 short residuals matter as much as long ones, and a trellis code fits only near its level. */
    if (model->is_l2 && model->trellis.count &&
        fabsf(levels[nearest_level(levels, scale)] - scale) > scale / 4)
        return 1;
    return scale > levels[0] + LOD_MAX(levels[0] - levels[1], levels[0] / 10) ||
           scale < levels[LOD_LEVELS - 1] / 4;
}

float lod_level_for(const lod_model *model, int32_t list, float scale) {
    const float *levels = levels_of(model, list);
    return is_far_from_levels(model, levels, scale) ? lod_outlier_scale(lod_outlier_tag(scale, 0))
                                                    : levels[nearest_level(levels, scale)];
}

/* A coarse value, and the width of the range that its fine code divides. */
typedef struct {
    float middle, width;
} range;

static range scale_range(const lod_model *model, int32_t list, uint32_t tag) {
    if (tag & LOD_OUTLIER)
        return (range){lod_outlier_scale(tag),
                       lod_outlier_scale(tag) * LOD_MAX(model->fine_scale_range, BFLOAT_RANGE)};
    float level = levels_of(model, list)[tag % LOD_LEVELS];
    return (range){level, level * model->fine_scale_range};
}

static range side_range(const lod_model *model, int32_t list, uint32_t tag, uint32_t code) {
    if (tag & LOD_OUTLIER)
        return (range){lod_outlier_side(tag), fabsf(lod_outlier_side(tag)) * BFLOAT_RANGE};
    float step = model->side_steps[list], level = levels_of(model, list)[tag % LOD_LEVELS];
    return (range){model->side_lows[list] + step * (float)code + model->side_tilts[list] * level, step};
}

static float refined(range around, uint32_t code, int bits) {
    return bits ? around.middle + around.width * (((float)code + 0.5f) / (float)(1 << bits) - 0.5f)
                : around.middle;
}

static uint32_t fine_code(range around, float value, int bits) {
    float codes = (float)(1 << bits),
          code = around.width > 0 ? ((value - around.middle) / around.width + 0.5f) * codes : 0;
    code = LOD_MAX(code, 0.0f);
    return (uint32_t)LOD_MIN(code, codes - 1);
}

/* Sets the scale's fine code, and returns the side value that goes with the scale as it will be decoded. */
static float settle_scale(const lod_model *model, int32_t list, uint32_t tag, float scale,
                          lod_side_terms terms, lod_scalar_codes *codes) {
    range around = scale_range(model, list, tag);
    codes->fine_scale = fine_code(around, scale, model->fine_scale_bits);
    scale = refined(around, codes->fine_scale, model->fine_scale_bits);
    /* A side value with a square in it serves only the scan, whose products have the coarse scale. */
    return terms.a - (terms.c ? around.middle : scale) * terms.b + terms.c * scale * scale;
}

uint32_t lod_encode_scalars(const lod_model *model, int32_t list, float scale, lod_side_terms terms,
                            uint8_t *code) {
    const float *levels = levels_of(model, list);
    lod_scalar_codes codes = {0};
    uint32_t tag = nearest_level(levels, scale);
    int is_outlier = is_far_from_levels(model, levels, scale);
    float side = settle_scale(model, list, tag, scale, terms, &codes);
    if (model->side_bits || model->is_l2) {
        int last = (1 << model->side_bits) - 1;
        double wanted = rint(((double)side - model->side_tilts[list] * levels[tag] - model->side_lows[list]) /
                             model->side_steps[list]);
        codes.side = wanted > 0 ? (uint32_t)LOD_MIN(wanted, last) : 0;
        /* The half step of a 4-bit code is an error that is not worth four bytes, unless the code is fine. */
        is_outlier |= fabs(wanted - codes.side) > (model->fine_side_bits ? 0 : last / 64);
    }
    if (is_outlier && model->keeps_outliers) {
        side = settle_scale(model, list, lod_outlier_tag(scale, 0), scale, terms, &codes);
        tag = lod_outlier_tag(scale, side);
    }
    codes.fine_side = fine_code(side_range(model, list, tag, codes.side), side, model->fine_side_bits);
    lod_put_scalars(model, code, codes);
    return tag;
}

lod_scalars lod_decode_scalars(const lod_model *model, int32_t list, uint32_t tag, const uint8_t *code) {
    lod_scalar_codes codes = lod_read_scalars(model, code);
    return (lod_scalars){
        refined(scale_range(model, list, tag), codes.fine_scale, model->fine_scale_bits),
        refined(side_range(model, list, tag, codes.side), codes.fine_side, model->fine_side_bits)};
}
