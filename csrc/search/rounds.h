/* Routes a batch, and scans its probes in rounds. */
#ifndef LOD_ROUNDS_H
#define LOD_ROUNDS_H

#include "workspace.h"

/* Fills work->states for `count` queries of the batch, from `first`. Their candidates may still be pending.
 */
void lod_scan_batch(lod_workspace *work, const lod_batch *batch, int64_t first, int count, float threshold);

#endif
