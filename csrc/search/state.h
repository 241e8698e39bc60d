/* All that a search knows of one query. */
#ifndef LOD_STATE_H
#define LOD_STATE_H

#include "lut.h"
#include "topk.h"

/* Vectors that the scan let through, and that the filter or the rescorer has yet to see. */
typedef struct {
    float *bounds; /* internal scores that they are taken not to exceed */
    uint64_t *locations;
    int count, capacity;
} lod_candidates;

typedef struct {
    float threshold; /* top.threshold as an internal score */
    lod_lut lut;
    float head_error; /* the standard deviation of a unit vector's tail times the query */
    lod_probe *probes;
    int probe_count;
    int round_end; /* the probes before it are scanned by the end of this round */
    lod_query query;
    lod_topk top;
    lod_candidates pending;
    float *rotated; /* the query in the coded directions */
    int64_t number; /* in the call's arrays */
} lod_query_state;

/* In a batch, other queries have had the cache since this one's last turn. */
static inline void lod_prefetch_candidates(const lod_query_state *state) {
    size_t results = (size_t)LOD_MIN(state->top.count, 256) + 1,
           pending = (size_t)LOD_MIN(state->pending.count, 256) + 1;
    lod_prefetch_bytes(state->top.scores, results * sizeof(float));
    lod_prefetch_bytes(state->top.locations, results * sizeof(uint64_t));
    lod_prefetch_bytes(state->pending.bounds, pending * sizeof(float));
    lod_prefetch_bytes(state->pending.locations, pending * sizeof(uint64_t));
}

/* Charges the time since the last call to a stage. */
static inline void lod_end_stage(const lod_request *request, int stage) {
    lod_stage_clock *clock = request->clock;
    if (clock) {
        uint64_t now = clock->now();
        clock->totals[stage] += now - clock->last;
        clock->last = now;
    }
}

#endif
