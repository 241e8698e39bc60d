/* Scores a query's candidates against their stored rows. */
#include "internal.h"

#define BYTES_AHEAD 4096 /* rows lie anywhere in memory, so several are always on their way */

void lod_rerank(const lod_request *request, const float *query, lod_topk *top, const lod_ranker *ranker,
                float *scratch) {
    const lod_kernel *kernel = request->kernel;
    const lod_rows *rows = request->rows;
    int d = rows->d, is_l2 = request->model->is_l2, count = 0;
    size_t row_bytes = (size_t)d * (rows->format == LOD_FLOAT32 ? 4 : rows->format == LOD_FLOAT16 ? 2 : 1);
    float constant = 0;
    if (rows->format == LOD_UINT8) {
        for (int j = 0; j < d; j++)
            scratch[j] = is_l2 ? query[j] - rows->offsets[j] : query[j] * rows->steps[j];
        constant = is_l2 ? 0 : lod_dot(kernel, query, rows->offsets, d);
        query = scratch;
    }

    int64_t *ids = ranker->keys;
    for (int i = 0; i < top->count; i++) {
        ids[count] = lod_id_at(request->store, top->places[i]);
        top->places[count] = top->places[i];
        count += ids[count] >= 0 && ids[count] < rows->count; /* a mapped file's ids are unchecked */
    }
    lod_compare compare = (is_l2 ? kernel->distance : kernel->dot)[rows->format];
    int ahead = (int)(BYTES_AHEAD / row_bytes) + 1;
    for (int i = -ahead; i < count; i++) {
        if (i + ahead < count)
            lod_prefetch_bytes(rows->rows + (size_t)ids[i + ahead] * row_bytes, row_bytes + LOD_LINE - 4);
        if (i < 0)
            continue;
        float score = compare(query, rows->rows + (size_t)ids[i] * row_bytes, rows->steps, d) + constant;
        score = is_l2 ? -score : score;
        top->scores[i] = LOD_MIN(LOD_MAX(score, -FLT_MAX), FLT_MAX);
    }
    top->count = count;
}
