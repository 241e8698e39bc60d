#include "termination.h"

#define FIXED_COST 64 /* of a list, in vectors */
#define WIDEST_GAP 50.0f

/* Within .09 of the binary logarithm, and the same on every CPU. */
static float rough_log(float value) { return (float)lod_to_bits(value) * 0x1p-23f - 127; }

static float gap(float difference, float unit) {
    float ratio = difference / LOD_MAX(unit, 1e-30f);
    return LOD_MAX(LOD_MIN(ratio, WIDEST_GAP), -WIDEST_GAP);
}

int lod_keep_promising_lists(const lod_request *request, lod_query_state *state, int round, int first,
                             int end) {
    const lod_model *model = request->model;
    const lod_query *query = &state->query;
    lod_probe *probes = state->probes;
    float kth = state->top.threshold, norm = lod_query_norm(query) / sqrtf((float)model->partition.d);
    if (first >= end || state->top.count < state->top.k)
        return end;
    kth = (float)LOD_MAX(LOD_MIN((kth - query->offset) / query->gain, FLT_MAX / 4), -FLT_MAX / 4);
    float lead = probes[0].routing_score - probes[LOD_FIRST_STOP - 1].routing_score;
    int kept = first;
    for (int rank = first; rank < end; rank++) {
        lod_probe probe = probes[rank];
        float level = model->quantizers[probe.list].levels[LOD_LEVELS / 2];
        float reach = level * (model->is_l2 ? sqrtf(-2 * probe.base / (float)model->partition.d) : norm);
        float mean = probe.base - (model->is_l2 ? level * level / 2 : 0);
        float inputs[LOD_STOP_INPUTS] = {
            1,
            rough_log((float)lod_size(&request->store->lists[probe.list]) + FIXED_COST),
            rough_log((float)rank),
            rough_log(LOD_MAX(level, 1e-6f)),
            gap(kth - mean, reach),
            gap(kth - probe.routing_score, reach),
            gap(probes[0].routing_score - probe.routing_score, reach),
            gap(lead, reach),
        };
        float odds = 0;
        for (int i = 0; i < LOD_STOP_INPUTS; i++)
            odds += request->stop[round * LOD_STOP_INPUTS + i] * inputs[i];
        if (request->trace) {
            lod_stop_trace *trace = request->trace + state->number * request->nprobe + rank;
            *trace = (lod_stop_trace){.list = probe.list, .round = round};
            memcpy(trace->inputs, inputs, sizeof inputs);
        }
        probes[kept] = probe;
        kept += odds >= 0;
    }
    return kept;
}
