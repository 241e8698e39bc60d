/* Which lists a vector belongs to, or probes. The rounded centres pick the candidates, and the float
 * ones rank them, so the choice is that of an exact search. */
#include "search.h"

/* Each about eight standard deviations: of the product of the two norms, and of a centre's step. */
#define PROJECTION_ERROR 1e-4f
#define STEP_ERROR 2.4f
#define CENTRES_AHEAD 4
#define CENTRE_BYTES_AHEAD 1024
#define FARTHEST_EXPONENT 44 /* beyond 2^44 the data is a point to an L2 query, which can shrink */

void lod_router_take(lod_router *router, lod_arena *arena, const lod_partition *partition) {
    size_t height = lod_height(&partition->packed);
    router->scores = lod_take(arena, LOD_GROUP * height + LOD_BLOCK, sizeof(float));
    router->bases = lod_take(arena, height, sizeof(float));
    router->merits = lod_take(arena, height, sizeof(float));
    router->scratch = lod_take(arena, LOD_MAX(height, (size_t)partition->d) + LOD_BLOCK, sizeof(float));
    router->candidates = lod_take(arena, height + LOD_SPARE, sizeof(int));
    router->ranks = lod_take(arena, height + LOD_BLOCK, sizeof(float));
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

static float compare_with_centre(const lod_compare *by_format, const lod_partition *partition, const float *x,
                                 int32_t list) {
    return by_format[partition->short_centres ? LOD_FLOAT16 : LOD_FLOAT32](x, centre_of(partition, list),
                                                                           NULL, partition->d);
}

float lod_base(const lod_kernel *kernel, const lod_partition *partition, int is_l2, const lod_query *query,
               int32_t list) {
    if (is_l2)
        return -0.5f * compare_with_centre(kernel->distance, partition, query->values, list);
    return partition->byte_centres.values
               ? lod_dot_row(kernel, query, partition->byte_centres, list, partition->d)
               : compare_with_centre(kernel->dot, partition, query->values, list);
}

/* How one query ranks the lists. */
typedef struct {
    const lod_kernel *kernel;
    const lod_partition *partition;
    const lod_query *query;
    const lod_router *router;
    int is_l2, is_exact; /* whether the products are the bases themselves */
    float norm, at_origin;
    const float *gains, *spreads, *handicaps;
    const float *products; /* with the packed centres */
    float margin;          /* by which those may err */
} ranking;

static int is_like_data(const ranking *rule) {
    const lod_partition *partition = rule->partition;
    if (partition->likeness <= -1)
        return 1;
    lod_blend cosines = {.products = rule->products, .scale = 1, .shift = rule->at_origin};
    cosines.gains = partition->inverse_norms;
    float lowest, highest;
    rule->kernel->blend(&cosines, partition->nlist, rule->router->ranks);
    rule->kernel->extremes(rule->router->ranks, partition->nlist, &lowest, &highest);
    return highest >= partition->likeness * rule->norm;
}

static ranking ranking_of(const lod_kernel *kernel, const lod_partition *partition, int is_l2,
                          const lod_query *query, const lod_router *router, int row) {
    ranking rule = {
        .kernel = kernel, .partition = partition, .query = query, .router = router, .is_l2 = is_l2};
    rule.norm = query->scale * LOD_SHORT_NORM;
    rule.products = router->scores + (size_t)row * lod_height(&partition->packed);
    rule.margin =
        rule.norm * (PROJECTION_ERROR * partition->largest_norm + STEP_ERROR * partition->largest_step);
    if (is_l2)
        return rule;
    rule.at_origin = (float)(query->offset / query->gain);
    rule.is_exact = partition->byte_centres.values != NULL;
    rule.gains = partition->gains;
    rule.handicaps = partition->handicaps;
    rule.spreads = partition->spreads && is_like_data(&rule) ? partition->spreads : NULL;
    return rule;
}

/* Fills router->ranks, and returns the margin by which they may err. */
static float rank_roughly(const ranking *rule) {
    const lod_partition *partition = rule->partition;
    lod_blend terms = {
        .products = rule->products,
        .scale = 1,
        .shift = rule->gains ? rule->at_origin : 0,
        .gains = rule->gains,
        .extras = {rule->is_l2 ? partition->half_norms : rule->spreads, rule->handicaps},
        .weights = {rule->is_l2 ? -1 : rule->norm, -rule->norm},
    };
    rule->kernel->blend(&terms, partition->nlist, rule->router->ranks);
    if (rule->is_l2)
        return rule->margin + 4 * FLT_EPSILON * partition->largest_norm * partition->largest_norm;
    return rule->gains ? (rule->margin + 4 * FLT_EPSILON * fabsf(rule->at_origin)) * partition->largest_gain
                       : rule->margin;
}

/* Notes the list's base and merit too. */
static float rank_exactly(const ranking *rule, int32_t list) {
    float base = rule->router->bases[list] =
        rule->is_exact ? rule->products[list]
                       : lod_base(rule->kernel, rule->partition, rule->is_l2, rule->query, list);
    float merit = rule->gains ? (base + rule->at_origin) * rule->gains[list] : base;
    merit += rule->spreads ? rule->norm * rule->spreads[list] : 0;
    rule->router->merits[list] = rule->gains ? merit - rule->at_origin : merit;
    return rule->handicaps ? merit - rule->norm * rule->handicaps[list] : merit;
}

static int select_lists(const ranking *rule, float least) {
    return rule->kernel->select_from(rule->router->ranks, rule->partition->nlist, least,
                                     rule->router->candidates);
}

/* Leaves a key for the exact rank of each in router->keys. */
static void rank_candidates(const ranking *rule, int count) {
    const int *candidates = rule->router->candidates;
    size_t size = centre_size(rule->partition), fetched = LOD_MIN(size + LOD_LINE - 2, CENTRE_BYTES_AHEAD);
    for (int i = -CENTRES_AHEAD; i < count; i++) {
        if (i + CENTRES_AHEAD < count && !rule->is_exact)
            lod_prefetch_bytes(centre_of(rule->partition, candidates[i + CENTRES_AHEAD]), fetched);
        if (i >= 0)
            rule->router->keys[i] = lod_key(rank_exactly(rule, candidates[i]), (uint32_t)candidates[i]);
    }
}

static int is_probed(int32_t list, const lod_probe *probes, int count) {
    for (int rank = 0; rank < count; rank++)
        if (probes[rank].list == list)
            return 1;
    return 0;
}

/* Leaves in router->candidates the lists that may lie nearer to an inner-product query than all its probes.
 */
static int find_homes(const ranking *rule, const lod_probe *probes, int count) {
    const lod_partition *partition = rule->partition;
    double stretch = rule->query->gain * partition->unit * partition->unit;
    if (!(stretch > 1e-12 && stretch < 1e12))
        return 0;
    lod_blend terms = {.products = rule->products,
                       .scale = (float)stretch,
                       .extras = {partition->home_offsets},
                       .weights = {-1}};
    float best = -INFINITY;
    for (int rank = 0; rank < count; rank++)
        best = LOD_MAX(terms.scale * probes[rank].base - partition->home_offsets[probes[rank].list], best);
    rule->kernel->blend(&terms, partition->nlist, rule->router->ranks);
    return select_lists(rule, best - rule->margin * terms.scale - 8 * FLT_EPSILON * fabsf(best));
}

/* The list that would store the query takes the place of the last one, unless the query would be a stranger
 * there. Only a vector that outscores the best list's mean can be its own answer. */
static void include_home(const ranking *rule, lod_probe *probes, int count) {
    const lod_partition *partition = rule->partition;
    const lod_query *query = rule->query;
    const int *homes = rule->router->candidates;
    double norm = rule->norm * query->gain * partition->unit;
    if (norm * norm < query->offset + probes[0].base * query->gain)
        return;
    int found = find_homes(rule, probes, count), probed = 0;
    while (probed < found && is_probed(homes[probed], probes, count))
        probed++;
    if (probed == found)
        return;
    float *inside = rule->router->scratch, nearest = INFINITY;
    for (int j = 0; j < partition->d; j++)
        inside[j] = lod_internal(partition, query->original, j);
    int32_t home = -1;
    for (int i = 0; i < found; i++) {
        float squares = compare_with_centre(rule->kernel->distance, partition, inside, homes[i]);
        home = squares < nearest ? homes[i] : home;
        nearest = LOD_MIN(squares, nearest);
    }
    if (home < 0 || nearest > partition->radii[home] * partition->radii[home] ||
        is_probed(home, probes, count))
        return;
    probes[count - 1].list = home;
    probes[count - 1].base = lod_base(rule->kernel, partition, 0, query, home);
}

int lod_pick_lists(const lod_kernel *kernel, const lod_partition *partition, int is_l2,
                   const lod_query *query, lod_router *router, int row, int nprobe, lod_probe *probes) {
    ranking rule = ranking_of(kernel, partition, is_l2, query, router, row);
    float margin = rank_roughly(&rule);
    float cut = lod_rough_cut(kernel, router->ranks, partition->nlist, nprobe, router->scratch);
    int count = select_lists(&rule, cut - margin);
    rank_candidates(&rule, count);
    const int64_t *ranked = lod_sort(kernel, router->keys, router->spare, count);
    count = LOD_MIN(count, nprobe);
    for (int i = 0; i < count; i++) {
        int32_t list = (int32_t)(ranked[i] & INT32_MAX);
        probes[i] = (lod_probe){list, router->bases[list], router->merits[list], 0};
    }
    if (count && !is_l2 && partition->radii)
        include_home(&rule, probes, count);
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
