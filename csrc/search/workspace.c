/* Sizes a batch, and takes all its arrays from one allocation. */
#include "workspace.h"

#define BATCH_BYTES (16 << 20)
#define BATCH_QUERIES 2048
#define USUAL_CANDIDATES 128
#define VAGUE_HEADS 0.2f /* with more of the variance in the tails, a usual query has many candidates */
#define FEWEST_LEADERS 6 /* the very best head is too often a lucky one to set the threshold */

static void take_searchers(lod_workspace *work, const lod_model *model) {
    lod_arena *arena = &work->arena;
    size_t batch = (size_t)work->batch, d = (size_t)model->partition.d, width = lod_width(&model->decoder);
    size_t capacity = (size_t)lod_topk_capacity(work->limit), height = lod_height(&model->decoder);
    int leading_k = LOD_MAX(work->depth, FEWEST_LEADERS);
    size_t leaders = model->has_second_stage ? (size_t)lod_topk_capacity(leading_k) : 0;
    float *leading = lod_take(arena, batch * leaders, sizeof(float));
    float *rotated = lod_take(arena, (leaders ? batch : LOD_GROUP) * height, sizeof(float));
    work->searchers = lod_take(arena, batch, sizeof(lod_searcher));
    float *values = lod_take(arena, batch * d, sizeof(float));
    size_t kept = model->byte_axes.values ? batch : LOD_GROUP; /* only those axes need it after routing */
    int16_t *shortened = lod_take(arena, kept * width, sizeof(int16_t));
    uint8_t *entries = lod_take(arena, batch, lod_table_bytes(model));
    int *zeros = lod_take(arena, batch * lod_segments(model), sizeof(int));
    float *scores = lod_take(arena, batch * capacity, sizeof(float));
    uint64_t *places = lod_take(arena, batch * capacity, sizeof(uint64_t));
    for (size_t i = 0; arena->allocation && i < batch; i++)
        work->searchers[i] = (lod_searcher){
            .query = {.values = values + i * d, .shortened = shortened + i % kept * width},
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
    double first_try = request->model->tail_share > VAGUE_HEADS ? 4 * usual : usual;
    double limit = is_crowded ? 24 * usual * widening * widening * widening : first_try;
    return (int)LOD_MAX(LOD_MIN(limit, LOD_MIN((double)request->store->total, 1 << 28)), depth);
}

int lod_open_workspace(lod_workspace *work, const lod_request *request, int64_t count, lod_matches *matches,
                       int is_crowded) {
    const lod_model *model = request->model;
    *work =
        (lod_workspace){.scanner = {.request = request, .matches = matches}, .nprobe = (int)request->nprobe};
    work->scanner.ranker = (lod_ranker){.kernel = request->kernel, .store = request->store};
    int64_t entries = model->spills ? 2 * request->depth : request->depth;
    work->depth = (int)LOD_MAX(LOD_MIN(entries, request->store->total), 1);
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
