/* The first stage of a batch: route, build tables, scan. Each query's best lists come first, to set its
 * threshold, and each round is grouped by list, so that a block is loaded once for several queries. */
#include "workspace.h"

static int given_probes(const lod_workspace *work, const lod_query *query, const int64_t *lists,
                        lod_probe *probes) {
    const lod_request *request = work->scanner.request;
    const lod_partition *partition = &request->model->partition;
    float at_origin = (float)(query->offset / query->gain);
    int count = 0;
    for (int rank = 0; rank < work->nprobe; rank++) {
        if (lists[rank] < 0 || lists[rank] >= partition->nlist)
            continue;
        int32_t list = (int32_t)lists[rank];
        float base = lod_base(request->kernel, partition, request->model->is_l2, query, list);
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
        if (model->byte_axes.values) {
            probe->side_weight = lod_dot_row(request->kernel, query, model->byte_axes, probe->list, (int)d);
        } else if (model->axes) {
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

static void prepare_group(lod_workspace *work, int first, int count, const float *x, const int64_t *lists) {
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
        lod_probe *probes = lod_probes_of(work, first + i);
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
        lod_ready_for_levels(model, &searchers[i]);
    }
}

static void scan_in_rank_order(lod_workspace *work, int query, int first_rank) {
    const lod_probe *probes = lod_probes_of(work, query);
    for (int rank = first_rank, end = work->round_ends[query]; rank < end; rank++) {
        lod_visit visit = {&work->searchers[query], probes[rank].base, probes[rank].side_weight};
        int32_t next = probes[LOD_MIN(rank + 1, work->probe_counts[query] - 1)].list;
        lod_scan_list(&work->scanner, probes[rank].list, &visit, 1, next, 0);
    }
}

static void scan_by_list(lod_workspace *work, int count, int first_rank) {
    int nlist = work->scanner.request->model->partition.nlist, *ends = work->list_ends;
    memset(ends, 0, ((size_t)nlist + 1) * sizeof *ends);
    for (int query = 0; query < count; query++)
        for (int rank = first_rank; rank < work->round_ends[query]; rank++)
            ends[lod_probes_of(work, query)[rank].list + 1]++;
    for (int list = 0; list < nlist; list++)
        ends[list + 1] += ends[list];
    for (int query = 0; query < count; query++)
        for (int rank = first_rank; rank < work->round_ends[query]; rank++) {
            lod_probe at = lod_probes_of(work, query)[rank];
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
static void scan_round(lod_workspace *work, int count, int first_rank, int end_rank, int stop_round) {
    if (first_rank >= LOD_MIN(end_rank, work->nprobe))
        return;
    for (int i = 0; i < count; i++) {
        lod_probe *probes = lod_probes_of(work, i);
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

void lod_scan_batch(lod_workspace *work, const float *queries, int64_t first, int count,
                    const int64_t *probes, float threshold) {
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
