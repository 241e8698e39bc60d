/* Early termination: a logistic model of "this list holds a neighbor", by which a search skips the lists that
 * are not worth their cost. It decides at fixed ranks and by the exact k-th best score so far, so that its
 * choice is the same in any batch. */
#ifndef LOD_TERMINATION_H
#define LOD_TERMINATION_H

#include "state.h"

/* Moves the probes from `first` to `end` that are worth a scan to the front of those, and returns their end.
 * The query's top-k must be settled. */
int lod_keep_promising_lists(const lod_request *request, lod_query_state *state, int round, int first,
                             int end);

#endif
