/* Selection: from a scan's buffer to a query's results, best first.
 *
 * Only blocks whose bounds reach the query's threshold are scored, and only vectors whose scores reach it
 * meet the filter and the rescorer. A rescored vector competes with the lower of its full score and its
 * bound. So every test is against a true upper bound, and the results do not depend on the order of the scan.
 */
#ifndef LOD_COLLECT_H
#define LOD_COLLECT_H

#include "scan.h"

typedef struct {
    const lod_request *request;
    const lod_scanner *scanner;
    lod_rescorer *rescorer;
    lod_selector selector;
    lod_matches *matches; /* set for a range search, whose thresholds never move */
    int is_out_of_memory;
    /* A filter that passes few ids is asked about whole blocks before their scan. */
    int64_t asked, passed;
    int has_masks;
    uint32_t *masks; /* [slot] */
    /* Scratch. */
    int *slots, *indices;
    float *scores, *folded, *rescored;
    uint64_t *block_locations;
    lod_candidates chosen;
} lod_collector;

/* Whether vectors that the scan lets through wait in `pending`. */
static inline int lod_has_pending(const lod_collector *collector) {
    return collector->request->rescores || collector->request->filter || collector->matches;
}

void lod_collector_take(lod_collector *collector, lod_arena *arena, const lod_scanner *scanner,
                        lod_rescorer *rescorer, int k);
/* The room that a query's pending candidates need. */
int lod_pending_capacity(const lod_collector *collector, int k);
void lod_candidates_take(lod_candidates *candidates, lod_arena *arena, int capacity);

/* Before a queue is filled: decides whether its blocks get filter masks. */
void lod_choose_masking(lod_collector *collector);
/* Masks the blocks that are about to be queued. Returns 0 if they need no scan. */
int lod_mask_blocks(lod_collector *collector, const lod_list *list, uint32_t position, int count);

/* Takes in one pass of the last scan. It spoils the pass's bounds. */
void lod_collect(lod_collector *collector, lod_query_state *state, const lod_pass *pass);
/* Raises the threshold by a look at the best pending candidates. */
void lod_raise_threshold(lod_collector *collector, lod_query_state *state);
/* Takes in all pending candidates, which the caller has rescored. There must be no filter. */
void lod_add_rescored(lod_collector *collector, lod_query_state *state, const float *scores);
/* Leaves no candidate pending, and the top-k settled. */
void lod_settle(lod_collector *collector, lod_query_state *state);

#endif
