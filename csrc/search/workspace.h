/* The memory of one call of a search, which serves a batch of queries at a time. */
#ifndef LOD_WORKSPACE_H
#define LOD_WORKSPACE_H

#include "search.h"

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
} lod_workspace;

static inline lod_probe *lod_probes_of(const lod_workspace *work, int query) {
    return work->probes + (size_t)query * (size_t)work->nprobe;
}

/* workspace.c. The caller frees work->arena.allocation. */
int lod_open_workspace(lod_workspace *work, const lod_request *request, int64_t count, lod_matches *matches,
                       int is_crowded);
/* rounds.c. Leaves the best vectors of `count` queries, from `first`, in the searchers' reservoirs. */
void lod_scan_batch(lod_workspace *work, const float *queries, int64_t first, int count,
                    const int64_t *probes, float threshold);
/* candidates.c. The second stage, for each searcher that is not crowded. */
void lod_score_whole_codes(lod_workspace *work, int count, int is_last_try);

#endif
