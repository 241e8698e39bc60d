/* A search from queries to results: scan, score whole codes, re-rank, report. */
#include "workspace.h"

static void count_scans(lod_workspace *work, int count) {
    size_t *counts = work->scanner.request->counts;
    if (counts) {
        counts[0] += (size_t)count;
        counts[1] += work->scanned_lists;
        counts[2] += work->scanned_vectors;
    }
    work->scanned_lists = work->scanned_vectors = 0;
}

/* Without a second stage, the codes can put a squared distance below zero: rank by it, then clamp. */
static float reported(const lod_model *model, float score) {
    return model->is_l2 ? LOD_MAX(-score, 0.0f) : score;
}

typedef struct {
    const float *queries, *originals;
    const int64_t *probes;
    float *scores;
    int64_t *ids;
    uint64_t *places;
} batch_arrays;

static void report(lod_workspace *work, int query, const batch_arrays *arrays) {
    const lod_request *request = work->scanner.request;
    const lod_model *model = request->model;
    const lod_ranker *ranker = &work->scanner.ranker;
    lod_topk *top = &work->searchers[query].top;
    int64_t number = work->searchers[query].number;
    if (request->rows || model->spills)
        lod_topk_settle(top, ranker);
    if (model->spills)
        lod_topk_drop_copies(top, ranker);
    if (request->rows)
        lod_rerank(request, arrays->originals + number * request->rows->d, top, ranker, work->reranked);
    int found = lod_topk_rank(top, ranker, (int)LOD_MIN(request->k, work->depth));
    for (int64_t rank = 0, at = number * request->k; rank < request->k; rank++, at++) {
        lod_result result = rank < found ? ranker->results[rank] : (lod_result){-1, UINT64_MAX, -FLT_MAX};
        arrays->scores[at] =
            model->is_l2 && request->is_unclamped ? -result.score : reported(model, result.score);
        arrays->ids[at] = result.id;
        if (arrays->places)
            arrays->places[at] = result.place;
    }
}

/* Searches again, alone and with more room. So whether a query was crowded changes no result. */
static int search_crowded(lod_workspace *roomy, const lod_request *request, int64_t number,
                          const batch_arrays *arrays) {
    if (!roomy->arena.allocation && lod_open_workspace(roomy, request, 1, NULL, 1))
        return -1;
    lod_scan_batch(roomy, arrays->queries, number, 1, arrays->probes, -FLT_MAX);
    lod_score_whole_codes(roomy, 1, 1);
    report(roomy, 0, arrays);
    return 0;
}

int lod_search(const lod_request *request, const float *queries, int64_t count, const int64_t *probes,
               const float *originals, float *scores, int64_t *ids, uint64_t *places) {
    batch_arrays arrays = {queries, originals, probes, scores, ids, places};
    lod_workspace work, roomy;
    roomy.arena.allocation = NULL;
    int status = lod_open_workspace(&work, request, count, NULL, 0);
    for (int64_t first = 0; !status && first < count; first += work.batch) {
        int batch = (int)LOD_MIN(count - first, work.batch);
        lod_scan_batch(&work, queries, first, batch, probes, -FLT_MAX);
        count_scans(&work, batch);
        if (request->model->has_second_stage)
            lod_score_whole_codes(&work, batch, 0);
        for (int i = 0; !status && i < batch; i++)
            if (!request->model->has_second_stage || !work.searchers[i].is_crowded)
                report(&work, i, &arrays);
            else
                status = search_crowded(&roomy, request, first + i, &arrays);
    }
    free(work.arena.allocation);
    free(roomy.arena.allocation);
    return status;
}

int lod_range_search(const lod_request *request, const float *queries, int64_t count, const int64_t *probes,
                     float radius, lod_matches *matches) {
    if (request->model->is_l2 && radius <= 0)
        return 0;
    lod_workspace work;
    if (lod_open_workspace(&work, request, count, matches, 0))
        return -1;
    for (int64_t first = 0; first < count; first += work.batch) {
        int batch = (int)LOD_MIN(count - first, work.batch);
        lod_scan_batch(&work, queries, first, batch, probes, request->model->is_l2 ? -radius : radius);
        count_scans(&work, batch);
    }
    for (int64_t i = 0; i < matches->count; i++)
        matches->items[i].score = reported(request->model, matches->items[i].score);
    free(work.arena.allocation);
    return work.scanner.is_out_of_memory ? -1 : 0;
}

void lod_matches_free(lod_matches *matches) {
    free(matches->items);
    *matches = (lod_matches){0};
}
