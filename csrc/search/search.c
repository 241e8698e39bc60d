/* A search from queries to results: scan and select, refine, report. */
#include "refine.h"
#include "rounds.h"

#define FINAL_JOBS 64
#define RANGE_DEVIATIONS 4.0f /* at least: every match counts, where a top-k can spare its last results */

static void count_scans(lod_workspace *work, int count) {
    size_t *counts = work->request->counts;
    if (counts) {
        counts[0] += (size_t)count;
        counts[1] += work->scanned_lists;
        counts[2] += work->scanned_vectors;
    }
    work->scanned_lists = work->scanned_vectors = 0;
}

/* Without rescoring, the codes can put a squared distance below zero: rank by it, then clamp. */
static float reported(const lod_request *request, float score) {
    return !request->model->is_l2 ? score : request->is_unclamped ? -score : LOD_MAX(-score, 0.0f);
}

/* Replaces the scores that only served to rank. */
static void finalize_scores(lod_workspace *work, lod_query_state *state) {
    lod_topk *top = &state->top;
    lod_rescoring_job jobs[FINAL_JOBS];
    float scores[FINAL_JOBS];
    int indices[FINAL_JOBS], are_all_rough = work->request->model->restorer.rows > 0;
    for (int i = 0, count = 0; i < top->count; i++) {
        jobs[count] = (lod_rescoring_job){state, top->locations[indices[count] = i]};
        count += are_all_rough || top->locations[i] & LOD_CAPPED;
        if (count < FINAL_JOBS && i + 1 < top->count)
            continue;
        lod_rescore(&work->rescorer, jobs, count, 1, scores);
        for (int job = 0; job < count; job++)
            top->scores[indices[job]] = lod_result_score(&state->query, scores[job]);
        count = 0;
    }
}

static int64_t label_of(const lod_request *request, int64_t id) {
    if (!request->labels || id < 0)
        return id;
    return request->labels[LOD_MIN(id, request->label_count - 1)]; /* a mapped file's ids are unchecked */
}

static void finish_selection(lod_workspace *work, lod_query_state *state) {
    lod_topk *top = &state->top;
    lod_topk_tighten(top, &work->collector.selector, 0);
    for (int i = 0; i < top->count; i++)
        lod_prefetch_id(lod_list_at(top, top->locations[i]), lod_position_of(top->locations[i]));
    if (work->request->rescores && !work->request->rows)
        finalize_scores(work, state);
    lod_end_stage(work->request, LOD_STAGE_SELECTION);
}

static void report(lod_workspace *work, lod_query_state *state, const lod_batch *batch) {
    const lod_request *request = work->request;
    const lod_selector *selector = &work->collector.selector;
    lod_topk *top = &state->top;
    if (request->rows || request->model->spills)
        lod_topk_read_ids(top, selector);
    if (request->model->spills)
        lod_topk_drop_copies(top, selector);
    if (request->rows)
        lod_refine(request, batch->originals + state->number * request->rows->d, top, selector,
                   work->refined_query);
    int found = lod_topk_sort(top, selector, (int)LOD_MIN(request->k, top->k));
    for (int64_t rank = 0, at = state->number * request->k; rank < request->k; rank++, at++) {
        lod_result result = rank < found ? selector->results[rank] : (lod_result){-1, 0, -FLT_MAX};
        batch->scores[at] = reported(request, result.score);
        batch->ids[at] = label_of(request, result.id);
        if (batch->places)
            batch->places[at] = rank < found ? lod_place(state->probes[result.location >> 32].list,
                                                         lod_position_of(result.location))
                                             : UINT64_MAX;
    }
    lod_end_stage(request, request->rows ? LOD_STAGE_REFINEMENT : LOD_STAGE_SELECTION);
}

int lod_search(lod_context *context, const lod_batch *batch) {
    const lod_request *request = &context->request;
    if (request->clock)
        request->clock->last = request->clock->now();
    if (batch->count && !context->workspace &&
        !(context->workspace = lod_open_workspace(request, batch->count, NULL)))
        return -1;
    lod_workspace *work = context->workspace;
    if (work)
        work->collector.candidates.asked = work->collector.candidates.passed =
            0; /* the filter may be another */
    for (int64_t first = 0; first < batch->count; first += work->batch) {
        int count = (int)LOD_MIN(batch->count - first, work->batch);
        lod_scan_batch(work, batch, first, count, -FLT_MAX);
        count_scans(work, count);
        /* A query's ids are on their way while the one before it is reported. */
        for (int i = 0; i <= count; i++) {
            if (i + 1 < count)
                lod_prefetch_results(&work->states[i + 1]);
            if (i < count)
                finish_selection(work, &work->states[i]);
            if (i)
                report(work, &work->states[i - 1], batch);
        }
    }
    return 0;
}

void lod_close_context(lod_context *context) {
    lod_close_workspace(context->workspace);
    context->workspace = NULL;
}

int lod_range_search(const lod_request *request, const lod_batch *batch, float radius, lod_matches *matches) {
    if (!batch->count || (request->model->is_l2 && radius <= 0))
        return 0;
    lod_request widened = *request;
    widened.margin = LOD_MAX(request->margin, RANGE_DEVIATIONS + request->model->spare_deviations);
    lod_workspace *work = lod_open_workspace(&widened, batch->count, matches);
    if (!work)
        return -1;
    for (int64_t first = 0; first < batch->count; first += work->batch) {
        int count = (int)LOD_MIN(batch->count - first, work->batch);
        lod_scan_batch(work, batch, first, count, request->model->is_l2 ? -radius : radius);
        count_scans(work, count);
    }
    for (int64_t i = 0; i < matches->count; i++)
        matches->items[i].score = reported(request, matches->items[i].score);
    int status = work->collector.candidates.is_out_of_memory ? -1 : 0;
    lod_close_workspace(work);
    return status;
}

void lod_matches_free(lod_matches *matches) {
    free(matches->items);
    *matches = (lod_matches){0};
}
