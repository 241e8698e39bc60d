/* A lone query scans all its lists in one queue, and selects afterwards. A batch with a small k is grouped by
 * list, so that a block is loaded once for several queries; each query's best lists then come first, to set
 * its threshold.
 */
#include "rounds.h"

#include "filter.h"

#define PREFETCHED_PROBES 128
#define SHARED_BYTES                                                                                         \
    (24 << 10) /* of blocks that stay in the first cache while a list's queries take turns                   \
                */
#define AXIS_BYTES_AHEAD 4096

static void prefetch_probes(const lod_request *request, const lod_probe *probes, int count) {
    for (int rank = 0; rank < LOD_MIN(count, PREFETCHED_PROBES); rank++) {
        lod_prefetch_bytes(&request->store->lists[probes[rank].list], sizeof(lod_list));
        lod_prefetch_bytes(&request->model->quantizers[probes[rank].list], sizeof(lod_quantizers));
    }
}

/* Keeps the probed lists that hold something, until `max_codes` is spent. */
static int keep_within_budget(const lod_request *request, lod_probe *probes, int count) {
    int64_t scanned = 0;
    int kept = 0;
    for (int rank = 0; rank < count && (!request->max_codes || scanned < request->max_codes); rank++) {
        const lod_list *list = &request->store->lists[probes[rank].list];
        uint32_t size = lod_size(list);
        if (request->filter && request->max_codes) /* the budget counts what the filter keeps */
            size = lod_filter_list(request->filter, list, 0, size, NULL);
        probes[kept] = probes[rank];
        kept += size > 0;
        scanned += size;
    }
    return kept;
}

static void set_side_weights(const lod_request *request, const lod_query_state *state, int first) {
    const lod_model *model = request->model;
    const lod_query *query = &state->query;
    lod_probe *probes = state->probes;
    size_t d = (size_t)model->partition.d;
    if (model->axes && !model->byte_axes.values) {
        for (int ahead = (int)(AXIS_BYTES_AHEAD / (2 * d)) + 1, rank = first - ahead; rank < state->round_end;
             rank++) {
            if (rank + ahead < state->round_end)
                lod_prefetch_bytes(model->axes + (size_t)probes[rank + ahead].list * d, 2 * d);
            if (rank >= first)
                probes[rank].side_weight = request->kernel->dot[LOD_FLOAT16](
                    query->values, model->axes + (size_t)probes[rank].list * d, NULL, (int)d);
        }
        return;
    }
    for (int rank = first;
         model->byte_axes.values && rank < LOD_MIN(state->round_end, first + PREFETCHED_PROBES); rank++)
        lod_prefetch_bytes(model->byte_axes.values + (size_t)probes[rank].list * d, d);
    float at_origin = lod_origin_score(query);
    for (lod_probe *probe = probes + first; probe < probes + state->round_end; probe++)
        probe->side_weight =
            model->byte_axes.values
                ? lod_dot_row(request->kernel, query, model->byte_axes, probe->list, (int)d)
            : model->has_split ? (probe->base + at_origin) * model->partition.table.inverse_norms[probe->list]
            : model->is_l2     ? -1.0f
                               : 0.0f;
}

static void route_group(lod_workspace *work, const lod_batch *batch, int first, int count) {
    const lod_request *request = work->request;
    lod_query_state *states = work->states + first;
    size_t d = (size_t)request->model->partition.d, width = lod_width(&request->model->decoder);
    lod_open_group(&work->router, batch->queries + (size_t)states->number * d, count,
                   work->values + (size_t)first * d,
                   batch->probes ? batch->probes + states->number * request->nprobe : NULL);
    for (int member = 0; member < count; member++) {
        lod_query_state *state = &states[member];
        state->query = work->router.queries[member];
        if (request->model->byte_axes.values) /* only those need it after the group's turn */
            state->query.quantized = memcpy(work->quantized + (size_t)(first + member) * width,
                                            state->query.quantized, width * sizeof(int16_t));
        state->probe_count = lod_route_member(&work->router, member, state->probes);
        prefetch_probes(request, state->probes, state->probe_count);
    }
    lod_end_stage(request, LOD_STAGE_ROUTING);
}

static void build_luts(lod_workspace *work, int first, int count) {
    const lod_kernel *kernel = work->request->kernel;
    const lod_model *model = work->request->model;
    lod_query_state *states = work->states + first;
    if (model->decoder.values)
        kernel->project(&model->decoder, work->router.quantized, work->router.scales, count, states->rotated);
    else
        lod_project(kernel, &model->decoder, states->query.values, count, NULL, states->rotated);
    for (lod_query_state *state = states; state < states + count; state++) {
        lod_build_lut(kernel, model, state->rotated, &work->scanner.lut_scratch, &state->lut);
        if (work->request->rescores)
            lod_prepare_rescoring(&work->rescorer, state);
    }
    lod_end_stage(work->request, LOD_STAGE_LUT);
}

static int blocks_left(const lod_list *list, uint32_t position) {
    return (int)lod_blocks_for(lod_size(list) - position);
}

static void scan_alone(lod_workspace *work, lod_query_state *state, int rank) {
    lod_scanner *scanner = &work->scanner;
    for (uint32_t position = 0; rank < state->round_end;) {
        lod_clear_probes(scanner);
        lod_choose_masking(&work->collector);
        lod_clear_blocks(scanner);
        while (rank < state->round_end && scanner->scan.count < scanner->capacity &&
               scanner->term_count < LOD_MOST_TERMS) {
            const lod_list *list = &work->request->store->lists[state->probes[rank].list];
            int count = LOD_MIN(blocks_left(list, position), scanner->capacity - scanner->scan.count);
            if (lod_mask_blocks(&work->collector, list, position, count))
                lod_queue_blocks(scanner, list, lod_queue_probe(scanner, rank), position, count);
            position += (uint32_t)count * LOD_BLOCK;
            if (position >= lod_size(list)) {
                rank++;
                position = 0;
            }
        }
        if (!scanner->scan.count)
            continue;
        lod_scan_queue(scanner, &state, 1, NULL, 0);
        lod_end_stage(work->request, LOD_STAGE_SCAN);
        lod_collect(&work->collector, state, scanner->passes);
        lod_end_stage(work->request, LOD_STAGE_SELECTION);
    }
}

/* Each step needs what the one before it fetched: first the states, then their LUTs and probes. */
static void prefetch_visits(const lod_workspace *work, const lod_visit *visits, int count) {
    size_t lut_size = LOD_MIN(lod_lut_size(work->request->model), 16 * LOD_LINE);
    for (int i = LOD_GROUP; i < LOD_MIN(count, 2 * LOD_GROUP); i++) {
        const lod_query_state *state = &work->states[visits[i].query];
        lod_prefetch_bytes(state->lut.entries, lut_size);
        LOD_PREFETCH(state->lut.zeros);
        LOD_PREFETCH(&state->probes[visits[i].rank]);
    }
    for (int i = 2 * LOD_GROUP; i < LOD_MIN(count, 3 * LOD_GROUP); i++)
        lod_prefetch_bytes(&work->states[visits[i].query], sizeof(lod_query_state));
}

/* `later` visits follow these, and the first of them is to the list `next`. */
static void scan_shared(lod_workspace *work, int32_t number, const lod_visit *visits, int count, int later,
                        int32_t next) {
    lod_scanner *scanner = &work->scanner;
    lod_candidates *candidates = &work->collector.candidates;
    const lod_list *list = &work->request->store->lists[number];
    int most = LOD_MIN((int)(SHARED_BYTES / scanner->scan.block_size) / 2 * 2 + 8, scanner->capacity);
    lod_prefetch_bytes(&work->request->model->quantizers[next], sizeof(lod_quantizers));
    for (uint32_t position = 0, end; position < lod_size(list); position = end) {
        int blocks = LOD_MIN(blocks_left(list, position), most);
        end = position + (uint32_t)blocks * LOD_BLOCK;
        lod_clear_blocks(scanner);
        lod_choose_masking(&work->collector);
        if (!lod_mask_blocks(&work->collector, list, position, blocks))
            continue;
        lod_queue_blocks(scanner, list, 0, position, blocks);
        const lod_list *following = end < lod_size(list) ? list : &work->request->store->lists[next];
        uint32_t start = end < lod_size(list) ? end : 0;
        for (int done = 0; done < count; done += LOD_GROUP) {
            int group = LOD_MIN(count - done, LOD_GROUP), is_last = done + group == count;
            lod_query_state *states[LOD_GROUP];
            prefetch_visits(work, visits + done, count - done + later);
            lod_clear_probes(scanner);
            for (int q = 0; q < group; q++) {
                states[q] = &work->states[visits[done + q].query];
                lod_queue_probe(scanner, visits[done + q].rank);
            }
            lod_scan_queue(scanner, states, group,
                           is_last ? following->codes + start / LOD_BLOCK * scanner->scan.block_size : NULL,
                           blocks_left(following, start));
            lod_end_stage(work->request, LOD_STAGE_SCAN);
            for (int q = 0; q < group; q++) {
                lod_collect(&work->collector, states[q], &scanner->passes[q]);
                if (candidates->count)
                    lod_release_pending(candidates, states[q]);
            }
            lod_end_stage(work->request, LOD_STAGE_SELECTION);
        }
        lod_verify_queued(candidates); /* while their blocks are in the cache */
    }
}

static void scan_by_list(lod_workspace *work, int count, int first_rank) {
    int nlist = work->request->model->partition.nlist, *ends = work->list_ends;
    memset(ends, 0, ((size_t)nlist + 1) * sizeof *ends);
    for (const lod_query_state *state = work->states; state < work->states + count; state++)
        for (int rank = first_rank; rank < state->round_end; rank++)
            ends[state->probes[rank].list + 1]++;
    for (int list = 0; list < nlist; list++)
        ends[list + 1] += ends[list];
    for (int query = 0; query < count; query++)
        for (int rank = first_rank; rank < work->states[query].round_end; rank++)
            work->visits[ends[work->states[query].probes[rank].list]++] = (lod_visit){query, rank};
    for (int list = 0, start = 0, next, total = ends[nlist]; start < total; start = ends[list], list = next) {
        for (next = list; ends[list] < total && ends[next] == ends[list];)
            next++;
        if (ends[list] > start)
            scan_shared(work, list, work->visits + start, ends[list] - start, total - ends[list], next);
    }
}

static int groups_by_list(const lod_workspace *work, int count) {
    return count >= LOD_GROUP && work->can_group;
}

/* Scans each query's lists of these ranks. */
static void scan_round(lod_workspace *work, int count, int first_rank, int end_rank) {
    const lod_request *request = work->request;
    int is_grouped = groups_by_list(work, count);
    if (first_rank >= end_rank)
        return;
    for (lod_query_state *state = work->states; state < work->states + count; state++) {
        state->round_end = LOD_MIN(end_rank, state->probe_count);
        if (first_rank) {
            lod_prefetch_results(LOD_MIN(state + 1, work->states + count - 1));
            lod_raise_threshold(&work->collector, state);
        }
        size_t vectors = 0;
        for (int rank = first_rank; rank < state->round_end; rank++, work->scanned_lists++)
            vectors += lod_size(&request->store->lists[state->probes[rank].list]);
        set_side_weights(request, state, first_rank);
        lod_end_stage(request, LOD_STAGE_ROUTING);
        if (lod_chooses_cells(&work->collector)) {
            size_t in_blocks = LOD_BLOCK * lod_scan_cells(&work->cell_chooser, state, first_rank);
            vectors = LOD_MIN(in_blocks, vectors);
        } else if (!is_grouped) {
            scan_alone(work, state, first_rank);
        }
        lod_release_pending(&work->collector.candidates, state);
        lod_verify_queued(&work->collector.candidates);
        work->scanned_vectors += vectors;
    }
    if (is_grouped)
        scan_by_list(work, count, first_rank);
}

void lod_scan_batch(lod_workspace *work, const lod_batch *batch, int64_t first, int count, float threshold) {
    const lod_request *request = work->request;
    for (int i = 0; i < count; i++) {
        lod_query_state *state = &work->states[i];
        state->number = first + i;
        state->rotated = work->rotated + (size_t)i * lod_height(&request->model->decoder);
        state->top.count = 0;
        state->top.threshold = threshold;
        state->top.tie_id = INT64_MAX;
    }
    for (int i = 0; i < count; i += LOD_GROUP) {
        int group = LOD_MIN(count - i, LOD_GROUP);
        route_group(work, batch, i, group);
        if (!request->model->local_tables)
            build_luts(work, i, group);
        for (lod_query_state *state = work->states + i; state < work->states + i + group; state++) {
            state->probe_count = keep_within_budget(request, state->probes, state->probe_count);
            state->threshold = lod_internal_threshold(&state->query, threshold);
        }
    }
    int nprobe = (int)request->nprobe;
    if (!groups_by_list(work, count) || work->collector.candidates.matches) {
        scan_round(work, count, 0, nprobe);
        return;
    }
    int best = nprobe / 8 + 1;
    scan_round(work, count, 0, 1);
    scan_round(work, count, 1, best);
    scan_round(work, count, best, nprobe);
}
