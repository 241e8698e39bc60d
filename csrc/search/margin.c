#include "margin.h"

#include "encode/scalars.h"

#define WIDEST_MARGIN 1e18f
#define BEST_DEVIATIONS 3.5f         /* about how far the best of many scores lie above their mean */
#define UNIFORM_VARIANCE (1.0f / 12) /* of a rounding, in steps */

/* The sum of weights * (rotated - centroid)^2. */
static float weigh(const lod_request *request, const float *rotated, const float *centroid,
                   const float *weights) {
    const lod_model *model = request->model;
    return weights ? request->kernel->weigh_gaps(rotated, centroid ? centroid : model->zeros, weights,
                                                 model->decoder.rows)
                   : 0;
}

/* Under L2 a code meets q - c. */
static const float *centroid_of(const lod_model *model, const lod_probe *probe) {
    return model->rotated_centres ? model->rotated_centres + (size_t)probe->list * lod_height(&model->decoder)
                                  : NULL;
}

/* Heads are unbiased for queries like the vectors. They underrate the best vectors of a query that weighs
 * their weak directions more. */
static float deviations_for(const lod_request *request, const float *rotated, const float *centroid) {
    const lod_model *model = request->model;
    float shortfall = weigh(request, rotated, centroid, model->shortfalls);
    if (!(shortfall > 0))
        return LOD_MAX(request->margin - model->spare_deviations, 0);
    float spreads = sqrtf(weigh(request, rotated, centroid, model->variances)) *
                    sqrtf(weigh(request, rotated, centroid, model->tail_variances));
    return request->margin + BEST_DEVIATIONS * (shortfall < spreads ? shortfall / spreads : 1);
}

void lod_prepare_margins(const lod_request *request, lod_query_state *state) {
    const lod_model *model = request->model;
    state->head_error = sqrtf(weigh(request, state->rotated, NULL, model->tail_variances));
    state->deviations = deviations_for(request, state->rotated,
                                       state->probe_count ? centroid_of(model, state->probes) : NULL);
}

lod_margin lod_margin_in_list(const lod_request *request, const lod_query_state *state,
                              const lod_probe *probe, float lut_step, const float *local) {
    const lod_model *model = request->model;
    const lod_quantizers *quantizers = &model->quantizers[probe->list];
    const float *centroid = centroid_of(model, probe);
    float error = local || centroid
                      ? sqrtf(weigh(request, local ? local : state->rotated, centroid, model->tail_variances))
                      : state->head_error;
    float deviations = local ? deviations_for(request, local, NULL) : state->deviations;
    error = LOD_MIN(error, WIDEST_MARGIN);
    float variance = error * error + lut_step * lut_step * ((float)model->codebooks.count * UNIFORM_VARIANCE);
    float side_step = LOD_MIN(fabsf(probe->side_weight * quantizers->side_step), WIDEST_MARGIN);
    float deviation = sqrtf(variance), flat = 0, per_side = 0;
    if (model->is_l2 || model->fine_side_bits) {
        float least = LOD_MIN(deviation * quantizers->levels[LOD_LEVELS - 1], WIDEST_MARGIN);
        flat = sqrtf(least * least + side_step * side_step * UNIFORM_VARIANCE) - least;
        per_side = fabsf(probe->side_weight) * (LOD_BFLOAT_RANGE / 2);
    }
    float per_scale = LOD_MIN(deviation * deviations, WIDEST_MARGIN);
    if (model->head_bias) { /* it grows with a vector's cosine to the query, and the error with the sine */
        float bias =
            model->head_bias * (model->is_l2 ? sqrtf(-2 * probe->base) : lod_query_norm(&state->query));
        bias = LOD_MIN(bias, WIDEST_MARGIN);
        per_scale = sqrtf(per_scale * per_scale + bias * bias);
    }
    float widest = model->variances ? LOD_MIN(LOD_WIDEST_OWN_MARGIN * error, WIDEST_MARGIN) : 0;
    float last = (float)((1 << model->side_bits) - 1);
    return (lod_margin){per_scale, LOD_MAX(flat, 0) * deviations, per_scale + (last ? 0 : widest),
                        last ? widest / (last * last) : 0, per_side};
}
