/* Settles which vectors of a batch get a second stage, and puts them in the order in which it is fastest. */
#include "workspace.h"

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
static void score_candidates(lod_workspace *work, int first, int end, int restores) {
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
        const lod_probe *probes = lod_probes_of(work, query);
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

void lod_score_whole_codes(lod_workspace *work, int count, int is_last_try) {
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
