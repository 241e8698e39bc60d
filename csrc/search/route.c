/* Which lists a vector belongs to, or probes. The rounded centres pick the candidates, and the float
 * ones rank them, so the choice is that of an exact search. */
#include "search.h"

/* Each about eight standard deviations: of the product of the two norms, and of a centre's step. */
#define PROJECTION_ERROR 1e-4f
#define STEP_ERROR 2.4f
#define FARTHEST_EXPONENT 44 /* beyond 2^44 the data is a point to an L2 query, which can shrink */

void lod_router_take(lod_router *router, lod_arena *arena, const lod_partition *partition) {
    size_t height = lod_height(&partition->packed);
    router->scores = lod_take(arena, LOD_GROUP * height + LOD_BLOCK, sizeof(float));
    router->bases = lod_take(arena, height, sizeof(float));
    router->merits = lod_take(arena, height, sizeof(float));
    router->scratch = lod_take(arena, LOD_MAX(height, (size_t)partition->d) + LOD_BLOCK, sizeof(float));
    router->candidates = lod_take(arena, height + LOD_SPARE, sizeof(int));
    router->homes = lod_take(arena, partition->radii ? height + LOD_SPARE : 0, sizeof(int));
    router->keys = lod_take(arena, height, sizeof(int64_t));
    router->spare = lod_take(arena, height, sizeof(int64_t));
}

/* Scaling by a power of two is exact, and keeps every later float far from overflow. */
int lod_prepare_query(const lod_kernel *kernel, const lod_partition *partition, int is_l2, const float *x,
                      lod_query *query) {
    int d = partition->d, exponent;
    int32_t largest = 0;
    query->original = x;
    for (int j = 0; j < d; j++)
        largest = LOD_MAX((int32_t)(lod_to_bits(x[j]) & 0x7fffffff), largest);
    int is_finite = largest < 0x7f800000;
    frexp(is_finite ? lod_from_bits((uint32_t)largest) * (is_l2 ? partition->unit : 1) : 0, &exponent);
    if (!is_finite) {
        memset(query->values, 0, (size_t)d * sizeof(float));
        query->offset = query->gain = 0;
    } else if (is_l2) {
        double unit = ldexp(partition->unit, -LOD_MAX(exponent - FARTHEST_EXPONENT, 0));
        for (int j = 0; j < d; j++)
            query->values[j] = (float)(((double)x[j] - partition->origin[j]) * unit);
        query->offset = 0;
        query->gain = 2 / (unit * unit);
    } else {
        double unit = ldexp(1, -exponent);
        float first = ldexpf(1, -exponent / 2), second = (float)(unit / first); /* `unit` may be no float */
        for (int j = 0; j < d; j++)
            query->values[j] = x[j] * first * second;
        query->offset = lod_dot(kernel, query->values, partition->origin, d) / unit;
        query->gain = 1 / (unit * partition->unit);
    }
    query->scale = lod_shorten(kernel, query->values, d, query->shortened);
    return is_finite;
}

static size_t centre_size(const lod_partition *partition) {
    return (size_t)partition->d * (partition->short_centres ? sizeof(uint16_t) : sizeof(float));
}

static const uint8_t *centre_of(const lod_partition *partition, int32_t list) {
    const void *centres =
        partition->short_centres ? (const void *)partition->short_centres : partition->centres;
    return (const uint8_t *)centres + (size_t)list * centre_size(partition);
}

float lod_base(const lod_kernel *kernel, const lod_partition *partition, int is_l2, const float *query,
               int32_t list) {
    int format = partition->short_centres ? LOD_FLOAT16 : LOD_FLOAT32;
    const uint8_t *centre = centre_of(partition, list);
    return is_l2 ? -0.5f * kernel->distance[format](query, centre, NULL, partition->d)
                 : kernel->dot[format](query, centre, NULL, partition->d);
}

static float highest(const lod_kernel *kernel, const float *values, int count) {
    float low, high;
    kernel->extremes(values, count, &low, &high);
    return high;
}

static int is_like_data(const lod_kernel *kernel, const lod_partition *partition, const lod_router *router,
                        const float *products, float at_origin, float norm) {
    if (partition->likeness <= -1)
        return 1;
    for (int list = 0; list < partition->nlist; list++)
        router->scratch[list] = (products[list] + at_origin) * partition->inverse_norms[list];
    return highest(kernel, router->scratch, partition->nlist) >= partition->likeness * norm;
}

/* Leaves in router->homes the lists that may be the one to store an inner-product query. */
static int find_homes(const lod_kernel *kernel, const lod_partition *partition, const lod_query *query,
                      const lod_router *router, const float *products, float margin) {
    double stretch = query->gain * partition->unit * partition->unit;
    if (!(stretch > 1e-12 && stretch < 1e12))
        return 0;
    float *scores = router->scratch, ratio = (float)stretch;
    for (int list = 0; list < partition->nlist; list++)
        scores[list] = products[list] * ratio - partition->home_offsets[list];
    float best = highest(kernel, scores, partition->nlist);
    return kernel->select_from(scores, partition->nlist, best - margin * ratio - 8 * FLT_EPSILON * fabsf(best),
                               router->homes);
}

static int is_probed(int32_t list, const lod_probe *probes, int count) {
    for (int rank = 0; rank < count; rank++)
        if (probes[rank].list == list)
            return 1;
    return 0;
}

/* The nearest of router->homes takes the place of the last list, unless the query would be a stranger there.
 * Only a vector that outscores the best list's mean can be its own answer. */
static void include_home(const lod_kernel *kernel, const lod_partition *partition, const lod_query *query,
                         const lod_router *router, int homes, lod_probe *probes, int count) {
    double norm = query->scale * LOD_SHORT_NORM * query->gain * partition->unit;
    int probed = 0;
    while (probed < homes && is_probed(router->homes[probed], probes, count))
        probed++;
    if (probed == homes || norm * norm < query->offset + probes[0].base * query->gain)
        return;
    float *inside = router->scratch, nearest = INFINITY;
    for (int j = 0; j < partition->d; j++)
        inside[j] = (float)(((double)query->original[j] - partition->origin[j]) * partition->unit);
    int32_t home = -1;
    for (int i = 0; i < homes; i++) {
        float squares = -2 * lod_base(kernel, partition, 1, inside, router->homes[i]);
        home = squares < nearest ? router->homes[i] : home;
        nearest = LOD_MIN(squares, nearest);
    }
    if (home < 0 || nearest > partition->radii[home] * partition->radii[home] || is_probed(home, probes, count))
        return;
    probes[count - 1].list = home;
    probes[count - 1].base = lod_base(kernel, partition, 0, query->values, home);
}

int lod_pick_lists(const lod_kernel *kernel, const lod_partition *partition, int is_l2,
                   const lod_query *query, lod_router *router, int row, int nprobe, lod_probe *probes) {
    int nlist = partition->nlist;
    float *scores = router->scores + (size_t)row * lod_height(&partition->packed);
    float norm = query->scale * LOD_SHORT_NORM, at_origin = is_l2 ? 0 : (float)(query->offset / query->gain);
    float margin = norm * (PROJECTION_ERROR * partition->largest_norm + STEP_ERROR * partition->largest_step);
    const float *gains = is_l2 ? NULL : partition->gains, *spreads = is_l2 ? NULL : partition->spreads;
    const float *handicaps = is_l2 ? NULL : partition->handicaps;
    int homes = !is_l2 && partition->radii ? find_homes(kernel, partition, query, router, scores, margin) : 0;
    if (spreads && !is_like_data(kernel, partition, router, scores, at_origin, norm))
        spreads = NULL;
    if (is_l2) {
        for (int list = 0; list < nlist; list++)
            scores[list] -= partition->half_norms[list];
        margin += 4 * FLT_EPSILON * partition->largest_norm * partition->largest_norm;
    } else if (gains) {
        for (int list = 0; list < nlist; list++)
            scores[list] = (scores[list] + at_origin) * gains[list];
        margin = (margin + 4 * FLT_EPSILON * fabsf(at_origin)) * partition->largest_gain;
    }
    for (int list = 0; spreads && list < nlist; list++)
        scores[list] += norm * spreads[list];
    for (int list = 0; handicaps && list < nlist; list++)
        scores[list] -= norm * handicaps[list];

    float cut = lod_rough_cut(kernel, scores, nlist, nprobe, router->scratch);
    int count = kernel->select_from(scores, nlist, cut - margin, router->candidates);
    for (int i = 0; i < count; i++) {
        int list = router->candidates[i];
        if (i + 2 < count)
            lod_prefetch_bytes(centre_of(partition, router->candidates[i + 2]), centre_size(partition));
        float base = router->bases[list] = lod_base(kernel, partition, is_l2, query->values, list);
        float merit = gains ? (base + at_origin) * gains[list] : base;
        merit += spreads ? norm * spreads[list] : 0;
        router->merits[list] = gains ? merit - at_origin : merit;
        router->keys[i] = lod_key(handicaps ? merit - norm * handicaps[list] : merit, (uint32_t)list);
    }
    const int64_t *ranked = lod_sort(kernel, router->keys, router->spare, count);
    count = LOD_MIN(count, nprobe);
    for (int i = 0; i < count; i++) {
        int32_t list = (int32_t)(ranked[i] & INT32_MAX);
        probes[i] = (lod_probe){list, router->bases[list], router->merits[list], 0};
    }
    if (count)
        include_home(kernel, partition, query, router, homes, probes, count);
    return count;
}

int lod_route(const lod_kernel *kernel, const lod_partition *partition, int32_t is_l2, const float *x,
              int64_t count, int32_t nprobe, int64_t *lists) {
    size_t d = (size_t)partition->d, width = lod_width(&partition->packed);
    lod_arena arena = {0};
    lod_router router;
    float *values;
    int16_t *shortened;
    lod_probe *probes;
    for (int round = 0; round < 2; round++) {
        if (round && lod_arena_open(&arena))
            return -1;
        lod_router_take(&router, &arena, partition);
        values = lod_take(&arena, LOD_GROUP * d, sizeof *values);
        shortened = lod_take(&arena, LOD_GROUP * width, sizeof *shortened);
        probes = lod_take(&arena, (size_t)nprobe, sizeof *probes);
    }
    for (int64_t first = 0; first < count; first += LOD_GROUP) {
        int group = (int)LOD_MIN(count - first, LOD_GROUP), is_finite[LOD_GROUP];
        lod_query queries[LOD_GROUP];
        float scales[LOD_GROUP];
        for (int i = 0; i < group; i++, x += d) {
            queries[i] = (lod_query){.values = values + i * d, .shortened = shortened + i * width};
            is_finite[i] = lod_prepare_query(kernel, partition, is_l2, x, &queries[i]);
            scales[i] = queries[i].scale;
        }
        kernel->project(&partition->packed, shortened, scales, group, router.scores);
        for (int i = 0; i < group; i++) {
            int found = is_finite[i] ? lod_pick_lists(kernel, partition, is_l2, &queries[i], &router, i,
                                                      nprobe, probes)
                                     : 0;
            for (int rank = 0; rank < nprobe; rank++)
                *lists++ = rank < found ? probes[rank].list : -1;
        }
    }
    free(arena.allocation);
    return 0;
}
