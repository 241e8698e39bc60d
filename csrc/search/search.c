/* A search from queries to results: route, build tables, scan, score whole codes, re-rank. A batch scans each
 * query's best lists first, to set its threshold, and groups each round by list, so that a block is loaded
 * once for several queries. */
#include "search.h"

#define BATCH_BYTES (16 << 20)
#define BATCH_QUERIES 2048
#define USUAL_CANDIDATES 128
#define FEWEST_LEADERS 6 /* the very best head is too often a lucky one to set the threshold */

typedef struct {
    lod_arena arena;
    lod_scanner scanner;
    lod_router router;
    int batch, nprobe;
    int depth, limit; /* the results of the codes, and the most that a scan keeps for them */
    lod_searcher *searchers;
    lod_probe *probes; /* [query][rank] */
    int *probe_counts, *round_ends, *list_ends;
    lod_visit *visits;
    lod_candidate *candidates;
    int candidate_room, *rank_of_list;
    float *reranked;
    size_t scanned_lists, scanned_vectors;
} workspace;

static void take_searchers(workspace *work, const lod_model *model) {
    lod_arena *arena = &work->arena;
    size_t batch = (size_t)work->batch, d = (size_t)model->partition.d, width = lod_width(&model->decoder);
    size_t capacity = (size_t)lod_topk_capacity(work->limit), height = lod_height(&model->decoder);
    int leading_k = LOD_MAX(work->depth, FEWEST_LEADERS);
    size_t leaders = model->has_second_stage ? (size_t)lod_topk_capacity(leading_k) : 0;
    float *leading = lod_take(arena, batch * leaders, sizeof(float));
    float *rotated = lod_take(arena, (leaders ? batch : LOD_GROUP) * height, sizeof(float));
    work->searchers = lod_take(arena, batch, sizeof(lod_searcher));
    float *values = lod_take(arena, batch * d, sizeof(float));
    int16_t *shortened = lod_take(arena, LOD_GROUP * width, sizeof(int16_t));
    uint8_t *entries = lod_take(arena, batch, lod_table_bytes(model));
    int *zeros = lod_take(arena, batch * lod_segments(model), sizeof(int));
    float *scores = lod_take(arena, batch * capacity, sizeof(float));
    uint64_t *places = lod_take(arena, batch * capacity, sizeof(uint64_t));
    for (size_t i = 0; arena->allocation && i < batch; i++)
        work->searchers[i] = (lod_searcher){
            .query = {.values = values + i * d, .shortened = shortened + i % LOD_GROUP * width},
            .tables = {.entries = entries + i * lod_table_bytes(model),
                       .zeros = zeros + i * lod_segments(model)},
            .top = {.scores = scores + i * capacity,
                    .places = places + i * capacity,
                    .capacity = (int)capacity},
            .leaders = {.scores = leading + i * leaders,
                        .k = leaders ? leading_k : 0,
                        .capacity = (int)leaders},
            .rotated = rotated + (leaders ? i : i % LOD_GROUP) * height,
        };
}

/* Room for the candidates of a usual query, or for those of one whose heads are crowded. Even that has a
 * limit, so that heads which cannot be told apart do not make a second stage without end. */
static int scan_limit(const lod_request *request, int depth, int is_crowded) {
    if (!request->model->has_second_stage)
        return depth;
    double widening = LOD_MAX(request->deviations / 3, 1), usual = 8.0 * depth + 688;
    double limit = is_crowded ? 24 * usual * widening * widening * widening : usual;
    return (int)LOD_MAX(LOD_MIN(limit, LOD_MIN((double)request->store->total, 1 << 28)), depth);
}

static int open_workspace(workspace *work, const lod_request *request, int64_t count, lod_matches *matches,
                          int is_crowded) {
    const lod_model *model = request->model;
    *work = (workspace){.scanner = {.request = request, .matches = matches}, .nprobe = (int)request->nprobe};
    work->scanner.ranker = (lod_ranker){.kernel = request->kernel, .store = request->store};
    work->depth = (int)LOD_MAX(LOD_MIN(request->depth, request->store->total), 1);
    work->limit = matches ? 1 : scan_limit(request, work->depth, is_crowded);
    size_t nprobe = (size_t)work->nprobe, capacity = (size_t)lod_topk_capacity(work->limit);
    size_t query_bytes = 4 * (size_t)(model->partition.d + model->decoder.rows) + lod_table_bytes(model) +
                         12 * capacity + nprobe * (sizeof(lod_probe) + sizeof(lod_visit));
    int64_t most = (int64_t)LOD_MIN(BATCH_BYTES / query_bytes + 1, BATCH_QUERIES);
    int64_t batches = LOD_MAX((count + most - 1) / most, 1);
    work->batch = (int)((count + batches - 1) / batches);
    work->candidate_room = model->has_second_stage ? LOD_MAX(work->batch * USUAL_CANDIDATES, work->limit) : 0;
    for (int round = 0; round < 2; round++) {
        lod_arena *arena = &work->arena;
        if (round && lod_arena_open(arena))
            return -1;
        lod_scanner_take(&work->scanner, arena, (int)capacity);
        lod_router_take(&work->router, arena, &model->partition);
        take_searchers(work, model);
        work->reranked = lod_take(arena, request->rows ? (size_t)request->rows->d : 0, sizeof(float));
        work->probes = lod_take(arena, (size_t)work->batch * nprobe, sizeof(lod_probe));
        work->visits = lod_take(arena, (size_t)work->batch * nprobe, sizeof(lod_visit));
        work->candidates = lod_take(arena, (size_t)work->candidate_room, sizeof(lod_candidate));
        work->rank_of_list =
            lod_take(arena, model->has_second_stage ? (size_t)model->partition.nlist : 0, sizeof(int));
        work->probe_counts = lod_take(arena, (size_t)work->batch, sizeof(int));
        work->round_ends = lod_take(arena, (size_t)work->batch, sizeof(int));
        work->list_ends = lod_take(arena, (size_t)model->partition.nlist + 1, sizeof(int));
    }
    return 0;
}

static lod_probe *probes_of(const workspace *work, int query) {
    return work->probes + (size_t)query * (size_t)work->nprobe;
}

static int given_probes(const workspace *work, const lod_query *query, const int64_t *lists,
                        lod_probe *probes) {
    const lod_request *request = work->scanner.request;
    const lod_partition *partition = &request->model->partition;
    float at_origin = (float)(query->offset / query->gain);
    int count = 0;
    for (int rank = 0; rank < work->nprobe; rank++) {
        if (lists[rank] < 0 || lists[rank] >= partition->nlist)
            continue;
        int32_t list = (int32_t)lists[rank];
        float base = lod_base(request->kernel, partition, request->model->is_l2, query->values, list);
        float merit = partition->gains ? (base + at_origin) * partition->gains[list] - at_origin : base;
        probes[count++] = (lod_probe){list, base, merit, 0};
    }
    return count;
}

/* Keeps the probed lists that hold something, until the scan budget is spent. */
static int keep_within_budget(const lod_request *request, lod_probe *probes, int count) {
    int64_t scanned = 0;
    int kept = 0;
    for (int rank = 0; rank < LOD_MIN(count, 64); rank++)
        lod_prefetch_bytes(&request->store->lists[probes[rank].list], sizeof(lod_list) + LOD_LINE);
    for (int rank = 0; rank < count && (!request->max_codes || scanned < request->max_codes); rank++) {
        const lod_list *list = &request->store->lists[probes[rank].list];
        uint32_t size = lod_size(list);
        if (request->filter && request->max_codes) /* the budget counts what the filter keeps */
            size = lod_sift(request->filter, list, 0, size, NULL);
        probes[kept] = probes[rank];
        kept += size > 0;
        scanned += size;
    }
    return kept;
}

static void weigh_sides(const lod_request *request, const lod_query *query, lod_probe *probes, int first,
                        int end) {
    const lod_model *model = request->model;
    size_t d = (size_t)model->partition.d;
    for (int rank = first; rank < end; rank++) {
        lod_probe *probe = probes + rank;
        probe->side_weight = model->is_l2 ? -1.0f : 0.0f;
        if (model->axes) {
            if (rank + 2 < end)
                lod_prefetch_bytes(model->axes + (size_t)probe[2].list * d, 2 * d);
            probe->side_weight = request->kernel->dot[LOD_FLOAT16](
                query->values, model->axes + (size_t)probe->list * d, NULL, (int)d);
        } else if (model->has_split) {
            probe->side_weight = (probe->base + (float)(query->offset / query->gain)) *
                                 model->partition.inverse_norms[probe->list];
        }
    }
}

static void prepare_group(workspace *work, int first, int count, const float *x, const int64_t *lists) {
    const lod_kernel *kernel = work->scanner.request->kernel;
    const lod_model *model = work->scanner.request->model;
    lod_searcher *searchers = work->searchers + first;
    float scales[LOD_GROUP];
    int is_finite[LOD_GROUP];
    for (int i = 0; i < count; i++, x += model->partition.d) {
        is_finite[i] = lod_prepare_query(kernel, &model->partition, model->is_l2, x, &searchers[i].query);
        scales[i] = searchers[i].query.scale;
    }
    if (!lists)
        kernel->project(&model->partition.packed, searchers->query.shortened, scales, count,
                        work->router.scores);
    if (!model->local_tables && model->decoder.values)
        kernel->project(&model->decoder, searchers->query.shortened, scales, count, searchers->rotated);
    else if (!model->local_tables)
        lod_project(kernel, &model->decoder, searchers->query.values, count, NULL, searchers->rotated);
    for (int i = 0; i < count; i++) {
        const lod_query *query = &searchers[i].query;
        lod_probe *probes = probes_of(work, first + i);
        int found = !is_finite[i] ? 0
                    : lists ? given_probes(work, query, lists + (size_t)i * (size_t)work->nprobe, probes)
                            : lod_pick_lists(kernel, &model->partition, model->is_l2, query, &work->router, i,
                                             work->nprobe, probes);
        work->probe_counts[first + i] = keep_within_budget(work->scanner.request, probes, found);
        if (model->local_tables)
            continue;
        lod_build_tables(kernel, model, searchers[i].rotated, &work->scanner.table_scratch,
                         &searchers[i].tables);
        searchers[i].head_error = lod_head_error(&work->scanner.finisher, searchers[i].rotated, NULL);
    }
}

static void scan_in_rank_order(workspace *work, int query, int first_rank) {
    const lod_probe *probes = probes_of(work, query);
    for (int rank = first_rank, end = work->round_ends[query]; rank < end; rank++) {
        lod_visit visit = {&work->searchers[query], probes[rank].base, probes[rank].side_weight};
        int32_t next = probes[LOD_MIN(rank + 1, work->probe_counts[query] - 1)].list;
        lod_scan_list(&work->scanner, probes[rank].list, &visit, 1, next, 0);
    }
}

static void scan_by_list(workspace *work, int count, int first_rank) {
    int nlist = work->scanner.request->model->partition.nlist, *ends = work->list_ends;
    memset(ends, 0, ((size_t)nlist + 1) * sizeof *ends);
    for (int query = 0; query < count; query++)
        for (int rank = first_rank; rank < work->round_ends[query]; rank++)
            ends[probes_of(work, query)[rank].list + 1]++;
    for (int list = 0; list < nlist; list++)
        ends[list + 1] += ends[list];
    for (int query = 0; query < count; query++)
        for (int rank = first_rank; rank < work->round_ends[query]; rank++) {
            lod_probe at = probes_of(work, query)[rank];
            work->visits[ends[at.list]++] = (lod_visit){&work->searchers[query], at.base, at.side_weight};
        }
    for (int list = 0, start = 0, next, total = ends[nlist]; start < total; start = ends[list], list = next) {
        for (next = list; ends[list] < total && ends[next] == ends[list];)
            next++;
        if (ends[list] > start)
            lod_scan_list(&work->scanner, list, work->visits + start, ends[list] - start, next,
                          total - ends[list]);
    }
}

/* Scans each query's lists of these ranks: all of them, or those that this round of the stop chooses. */
static void scan_round(workspace *work, int count, int first_rank, int end_rank, int stop_round) {
    if (first_rank >= LOD_MIN(end_rank, work->nprobe))
        return;
    for (int i = 0; i < count; i++) {
        lod_probe *probes = probes_of(work, i);
        int end = LOD_MIN(end_rank, work->probe_counts[i]);
        if (stop_round >= 0)
            end = lod_choose_lists(&work->scanner, &work->searchers[i], probes, stop_round, first_rank, end);
        work->round_ends[i] = end;
        for (int rank = first_rank; rank < end; rank++, work->scanned_lists++)
            work->scanned_vectors += lod_size(&work->scanner.request->store->lists[probes[rank].list]);
        weigh_sides(work->scanner.request, &work->searchers[i].query, probes, first_rank, end);
        if (count < LOD_GROUP)
            scan_in_rank_order(work, i, first_rank);
    }
    if (count >= LOD_GROUP)
        scan_by_list(work, count, first_rank);
}

static void scan_batch(workspace *work, const float *queries, int64_t first, int count, const int64_t *probes,
                       float threshold) {
    size_t d = (size_t)work->scanner.request->model->partition.d, nprobe = (size_t)work->nprobe;
    work->scanner.finisher.visit.searcher = NULL; /* the searchers get new queries */
    for (int i = 0; i < count; i++) {
        lod_searcher *searcher = &work->searchers[i];
        searcher->number = first + i;
        searcher->top.count = searcher->leaders.count = searcher->is_crowded = 0;
        searcher->top.k = work->limit;
        searcher->top.threshold = threshold;
        searcher->top.tie_id = INT64_MAX;
    }
    for (int i = 0; i < count; i += LOD_GROUP)
        prepare_group(work, i, LOD_MIN(count - i, LOD_GROUP), queries + (size_t)(first + i) * d,
                      probes ? probes + (size_t)(first + i) * nprobe : NULL);
    int has_stop = work->scanner.request->stop && !work->scanner.matches;
    int best = has_stop ? LOD_FIRST_STOP : work->nprobe / 8 + 1, is_grouped = count >= LOD_GROUP;
    scan_round(work, count, 0, is_grouped, -1);
    scan_round(work, count, is_grouped, best, -1);
    scan_round(work, count, best, has_stop ? LOD_SECOND_STOP : work->nprobe, has_stop ? 0 : -1);
    if (has_stop)
        scan_round(work, count, LOD_SECOND_STOP, work->nprobe, 1);
}

static void count_scans(workspace *work, int count) {
    size_t *counts = work->scanner.request->counts;
    if (counts) {
        counts[0] += (size_t)count;
        counts[1] += work->scanned_lists;
        counts[2] += work->scanned_vectors;
    }
    work->scanned_lists = work->scanned_vectors = 0;
}

/* A crowded query gives up its candidates, unless this is already its second try. */
static void settle_candidates(lod_searcher *searcher, const lod_ranker *ranker, int is_last_try) {
    lod_follow_leaders(&searcher->top, &searcher->leaders, ranker, 1);
    lod_topk_prune(&searcher->top, ranker);
    searcher->is_crowded |= searcher->top.count > searcher->top.k;
    if (is_last_try)
        lod_topk_settle(&searcher->top, ranker);
    else if (searcher->is_crowded)
        searcher->top.count = 0;
}

/* Many queries' candidates are grouped by list, since a head is spread over its whole block. */
static void score_candidates(workspace *work, int first, int end, int restores) {
    int nlist = work->scanner.request->model->partition.nlist, *starts = work->list_ends, count = 0;
    int is_grouped = end - first >= LOD_GROUP;
    if (is_grouped) {
        memset(starts, 0, ((size_t)nlist + 1) * sizeof *starts);
        for (int query = first; query < end; query++)
            for (int entry = 0; entry < work->searchers[query].top.count; entry++)
                starts[(work->searchers[query].top.places[entry] >> 32) + 1]++;
        for (int list = 0; list < nlist; list++)
            starts[list + 1] += starts[list];
    }
    for (int query = first; query < end; query++) {
        const lod_probe *probes = probes_of(work, query);
        const lod_topk *top = &work->searchers[query].top;
        /* Backward: where the stop dropped lists, it left copies of later ones that lack their weights. */
        for (int rank = work->probe_counts[query] - 1; rank >= 0; rank--)
            work->rank_of_list[probes[rank].list] = rank;
        for (int entry = 0; entry < top->count; entry++, count++) {
            const lod_probe *probe = probes + work->rank_of_list[top->places[entry] >> 32];
            work->candidates[is_grouped ? starts[probe->list]++ : count] =
                (lod_candidate){top->places[entry], query, entry, probe->base, probe->side_weight};
        }
    }
    lod_finish(&work->scanner.finisher, work->searchers, work->candidates, count, restores);
}

static void score_whole_codes(workspace *work, int count, int is_last_try) {
    const lod_ranker *ranker = &work->scanner.ranker;
    int restores = work->scanner.request->model->restorer.rows > 0;
    for (int query = 0; query < count; query++)
        settle_candidates(&work->searchers[query], ranker, is_last_try);
    for (int first = 0, end = 0; first < count; first = end) {
        for (int room = work->candidate_room; end < count && work->searchers[end].top.count <= room; end++)
            room -= work->searchers[end].top.count;
        score_candidates(work, first, end, 0);
        for (int query = first; query < end; query++) {
            work->searchers[query].top.k = work->depth;
            if (restores)
                lod_topk_settle(&work->searchers[query].top, ranker);
        }
        if (restores)
            score_candidates(work, first, end, 1);
    }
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

static void report(workspace *work, int query, const batch_arrays *arrays) {
    const lod_request *request = work->scanner.request;
    const lod_model *model = request->model;
    const lod_ranker *ranker = &work->scanner.ranker;
    lod_topk *top = &work->searchers[query].top;
    int64_t number = work->searchers[query].number;
    if (request->rows) {
        lod_topk_settle(top, ranker);
        lod_rerank(request, arrays->originals + number * request->rows->d, top, ranker, work->reranked);
    }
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
static int search_crowded(workspace *roomy, const lod_request *request, int64_t number,
                          const batch_arrays *arrays) {
    if (!roomy->arena.allocation && open_workspace(roomy, request, 1, NULL, 1))
        return -1;
    scan_batch(roomy, arrays->queries, number, 1, arrays->probes, -FLT_MAX);
    score_whole_codes(roomy, 1, 1);
    report(roomy, 0, arrays);
    return 0;
}

int lod_search(const lod_request *request, const float *queries, int64_t count, const int64_t *probes,
               const float *originals, float *scores, int64_t *ids, uint64_t *places) {
    batch_arrays arrays = {queries, originals, probes, scores, ids, places};
    workspace work, roomy;
    roomy.arena.allocation = NULL;
    int status = open_workspace(&work, request, count, NULL, 0);
    for (int64_t first = 0; !status && first < count; first += work.batch) {
        int batch = (int)LOD_MIN(count - first, work.batch);
        scan_batch(&work, queries, first, batch, probes, -FLT_MAX);
        count_scans(&work, batch);
        if (request->model->has_second_stage)
            score_whole_codes(&work, batch, 0);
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
    workspace work;
    if (open_workspace(&work, request, count, matches, 0))
        return -1;
    for (int64_t first = 0; first < count; first += work.batch) {
        int batch = (int)LOD_MIN(count - first, work.batch);
        scan_batch(&work, queries, first, batch, probes, request->model->is_l2 ? -radius : radius);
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
