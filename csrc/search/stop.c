/* The fitted stop: a logistic model of "this list holds an answer", by which a search skips the lists that
 * are not worth their cost. It decides at fixed ranks and by the exact k-th best score so far, so that its
 * choice is the same in any batch. */
#include "search.h"

#define FIXED_COST 64 /* of a list, in vectors */
#define WIDEST_GAP 50.0f

/* Within .09 of the binary logarithm, and the same on every CPU. */
static float rough_log(float value) { return (float)lod_to_bits(value) * 0x1p-23f - 127; }

static float gap(float difference, float unit) {
    float ratio = difference / LOD_MAX(unit, 1e-30f);
    return LOD_MAX(LOD_MIN(ratio, WIDEST_GAP), -WIDEST_GAP);
}

/* Returns 0 if there are not yet k results. */
static int kth_best(lod_searcher *searcher, const lod_ranker *ranker, float *score) {
    lod_topk *top = &searcher->top;
    if (searcher->leaders.k) {
        lod_follow_leaders(top, &searcher->leaders, ranker, 1);
        *score = top->threshold;
        return *score > -FLT_MAX;
    }
    if (top->count < top->k)
        return 0;
    float highest;
    lod_topk_settle(top, ranker);
    ranker->kernel->extremes(top->scores, top->count, score, &highest);
    return 1;
}

int lod_choose_lists(lod_scanner *scanner, lod_searcher *searcher, lod_probe *probes, int round, int first,
                     int end) {
    const lod_request *request = scanner->request;
    const lod_model *model = request->model;
    const lod_query *query = &searcher->query;
    float kth, norm = query->scale * LOD_SHORT_NORM / sqrtf((float)model->partition.d);
    if (first >= end || !kth_best(searcher, &scanner->ranker, &kth))
        return end;
    kth = (float)LOD_MAX(LOD_MIN((kth - query->offset) / query->gain, FLT_MAX / 4), -FLT_MAX / 4);
    float lead = probes[0].merit - probes[LOD_FIRST_STOP - 1].merit;
    int kept = first;
    for (int rank = first; rank < end; rank++) {
        lod_probe probe = probes[rank];
        float level = model->levels[(size_t)probe.list * LOD_LEVELS + LOD_LEVELS / 2];
        float reach = level * (model->is_l2 ? sqrtf(-2 * probe.base / (float)model->partition.d) : norm);
        float mean = probe.base - (model->is_l2 ? level * level / 2 : 0);
        float inputs[LOD_STOP_INPUTS] = {
            1,
            rough_log((float)lod_size(&request->store->lists[probe.list]) + FIXED_COST),
            rough_log((float)rank),
            rough_log(LOD_MAX(level, 1e-6f)),
            gap(kth - mean, reach),
            gap(kth - probe.merit, reach),
            gap(probes[0].merit - probe.merit, reach),
            gap(lead, reach),
        };
        float odds = 0;
        for (int i = 0; i < LOD_STOP_INPUTS; i++)
            odds += request->stop[round * LOD_STOP_INPUTS + i] * inputs[i];
        if (request->trace) {
            lod_stop_trace *trace = request->trace + searcher->number * request->nprobe + rank;
            *trace = (lod_stop_trace){.list = probe.list, .round = round};
            memcpy(trace->inputs, inputs, sizeof inputs);
        }
        probes[kept] = probe;
        kept += odds >= 0;
    }
    return kept;
}
