/* The inner loops of balanced k-means, in which each vector chooses among a few candidate lists. */
#include "kernels/kernel.h"

void lod_candidate_costs(const lod_kernel *kernel, const float *centroids, int32_t d, const float *x,
                         const int64_t *candidates, int32_t width, int64_t count, float *costs) {
    for (int64_t i = 0; i < count; i++, x += d)
        for (int j = 0; j < width; j++)
            *costs++ =
                kernel->distance[LOD_FLOAT32](x, centroids + (size_t)*candidates++ * (size_t)d, NULL, d) / 2;
}

void lod_cheapest_lists(const float *costs, const int64_t *candidates, int32_t width, int64_t count,
                        const float *biases, int32_t *lists) {
    for (int64_t i = 0; i < count; i++, costs += width, candidates += width) {
        float least = INFINITY;
        int best = 0;
        for (int j = 0; j < width; j++) {
            float cost = costs[j] + biases[candidates[j]];
            best = cost < least ? j : best;
            least = LOD_MIN(cost, least);
        }
        lists[i] = (int32_t)candidates[best];
    }
}
