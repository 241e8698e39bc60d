/* From a pass's scores to its query's results. Only the vectors that reach the threshold get a full score,
 * and meet the filter and the reservoir. */
#include "search.h"

typedef struct {
    lod_scanner *scanner;
    const lod_visit *visit;
    const lod_pass *pass;
    lod_score_map map;
    lod_margin margin;
    float widest_margin;
    int scored;
} collector;

float lod_kernel_threshold(lod_score_map map, float threshold) {
    if (threshold <= -FLT_MAX)
        return -INFINITY;
    double t = (threshold - fabs(threshold) * FLT_EPSILON - 0x1p-149 - map.offset) / map.gain;
    t -= fabs(t) * FLT_EPSILON + 0x1p-149;
    return t > -FLT_MAX ? (float)LOD_MIN(t, FLT_MAX) : -INFINITY;
}

/* The least kernel score that can still lead to a result. */
static float lowest_useful(const collector *from, float threshold) {
    if (!from->widest_margin)
        return threshold;
    return threshold - from->widest_margin - 4 * FLT_EPSILON * (fabsf(threshold) + from->widest_margin);
}

static void add_match(lod_scanner *scanner, lod_match match) {
    lod_matches *matches = scanner->matches;
    if (matches->count == matches->capacity) {
        int64_t capacity = 2 * matches->capacity + 256;
        lod_match *items =
            scanner->is_out_of_memory ? NULL : realloc(matches->items, (size_t)capacity * sizeof match);
        if (!items) {
            scanner->is_out_of_memory = 1;
            return;
        }
        matches->items = items;
        matches->capacity = capacity;
    }
    matches->items[matches->count++] = match;
}

static void match(const collector *from, uint64_t place, float score) {
    const lod_request *request = from->scanner->request;
    const lod_searcher *searcher = from->visit->searcher;
    if (request->model->has_second_stage)
        score = lod_score_whole(&from->scanner->finisher, from->visit, place);
    if (score > searcher->top.threshold)
        add_match(from->scanner, (lod_match){searcher->number, lod_id_at(request->store, place), score});
}

static int passes_filter(lod_scanner *scanner, const lod_list *list, uint32_t position) {
    lod_sieve *sieve = &scanner->sieve;
    if (sieve->is_known)
        return sieve->blocks[(position - scanner->first) / LOD_BLOCK] >> position % LOD_BLOCK & 1;
    int is_admitted = lod_admits(scanner->request->filter, lod_id(list, position));
    sieve->asked++;
    sieve->admitted += is_admitted;
    return is_admitted;
}

/* Makes room in a reservoir or among the leaders, if either is full. */
static void make_room(lod_searcher *searcher, const lod_ranker *ranker) {
    lod_topk *top = &searcher->top;
    if (searcher->leaders.k && searcher->leaders.count == searcher->leaders.capacity)
        lod_follow_leaders(top, &searcher->leaders, ranker, 0);
    if (top->count == top->capacity) {
        lod_topk_prune(top, ranker);
        searcher->is_crowded |= top->count > top->k;
        if (top->count > top->k)
            lod_topk_shrink(top, ranker);
    }
}

static uint32_t place_in_tile(const lod_pass *pass, int survivor) {
    return (uint32_t)pass->blocks[(unsigned)survivor / LOD_BLOCK] * LOD_BLOCK +
           (unsigned)survivor % LOD_BLOCK;
}

/* The most that a vector can be hoped to score. */
static float hope_of(const collector *from, float own, uint32_t in_tile) {
    return own + (from->margin.per_scale * from->scanner->scales[in_tile] + from->margin.flat);
}

/* Keeps those that reach the threshold, with no branch to mispredict. There must be room for all. */
LOD_INLINE void keep(const collector *given, const int *survivors, int count, int has_leaders) {
    const collector from = *given;
    const lod_pass pass = *from.pass;
    lod_searcher *searcher = from.visit->searcher;
    lod_topk top = searcher->top;
    lod_leaders leaders = searcher->leaders;
    uint64_t first = lod_place(from.scanner->list, from.scanner->first);
    for (int i = 0; i < count; i++) {
        uint32_t in_tile = place_in_tile(&pass, survivors[i]);
        float own = pass.scores[survivors[i]];
        float score = lod_full_score(from.map, has_leaders ? hope_of(&from, own, in_tile) : own);
        top.scores[top.count] = score;
        top.places[top.count] = first + in_tile;
        top.count += score >= top.threshold;
        if (has_leaders) {
            own = leaders.scores[leaders.count] = lod_full_score(from.map, own);
            leaders.count += own > top.threshold;
        }
    }
    searcher->top.count = top.count;
    searcher->leaders.count = leaders.count;
}

/* Whether a survivor gets past the ceiling, the ties at the threshold and the filter. */
static int is_wanted(const collector *from, int survivor, float ceiling, float *score) {
    lod_scanner *scanner = from->scanner;
    const lod_searcher *searcher = from->visit->searcher;
    const lod_list *list = &scanner->request->store->lists[scanner->list];
    uint32_t in_tile = place_in_tile(from->pass, survivor), position = scanner->first + in_tile;
    float own = from->pass->scores[survivor], threshold = searcher->top.threshold;
    *score = lod_full_score(from->map, searcher->leaders.k ? hope_of(from, own, in_tile) : own);
    if (own >= ceiling || *score < threshold ||
        (*score == threshold && lod_id(list, position) > searcher->top.tie_id))
        return 0;
    return !scanner->request->filter || passes_filter(scanner, list, position);
}

/* Offers the scores from `threshold` up to, but without, `ceiling`. */
static void offer(const collector *from, float threshold, float ceiling) {
    lod_scanner *scanner = from->scanner;
    lod_searcher *searcher = from->visit->searcher;
    const lod_topk *top = &searcher->top;
    const lod_leaders *leaders = &searcher->leaders;
    const int *next = scanner->survivors;
    int left = scanner->request->kernel->select_from(from->pass->scores, from->scored, threshold,
                                                     scanner->survivors);
    for (int count; left; left -= count, next += count) {
        count = LOD_MIN(left, top->capacity - top->count);
        count = leaders->k ? LOD_MIN(count, leaders->capacity - leaders->count) : count;
        if (scanner->request->filter || scanner->matches || top->tie_id != INT64_MAX) {
            float score;
            count = 1;
            if (!is_wanted(from, *next, ceiling, &score))
                continue;
            if (scanner->matches) {
                match(from, lod_place(scanner->list, scanner->first + place_in_tile(from->pass, *next)),
                      score);
                continue;
            }
        }
        if (leaders->k)
            keep(from, next, count, 1);
        else
            keep(from, next, count, 0);
        make_room(searcher, &scanner->ranker);
    }
}

static int outnumber(const collector *from, float threshold, int64_t most) {
    return from->scored > most &&
           from->scanner->request->kernel->count_from(from->pass->scores, from->scored, threshold) > most;
}

/* Raises the threshold, if more than `allowed` results stand above it. */
static void tighten(const collector *from, int allowed) {
    lod_searcher *searcher = from->visit->searcher;
    if (searcher->leaders.k && searcher->leaders.count > allowed)
        lod_follow_leaders(&searcher->top, &searcher->leaders, &from->scanner->ranker, 0);
    else if (!searcher->leaders.k && searcher->top.count > allowed)
        lod_topk_shrink(&searcher->top, &from->scanner->ranker);
}

void lod_collect(lod_scanner *scanner, const lod_visit *visit, lod_score_map map, lod_margin margin,
                 const lod_pass *pass) {
    const lod_kernel *kernel = scanner->request->kernel;
    lod_topk *top = &visit->searcher->top;
    int padding = LOD_MAX((pass->blocks[pass->hits - 1] + 1) * LOD_BLOCK - scanner->size, 0);
    collector from = {scanner, visit, pass, map, margin, 0, pass->hits * LOD_BLOCK - padding};
    int leading = visit->searcher->leaders.k, k = leading ? leading : top->k, crowd = k + k / 2 + 8;
    if (leading)
        from.widest_margin = margin.per_scale * lod_largest_scale(scanner, pass) + margin.flat;
    float threshold = pass->threshold, ceiling = NAN; /* which no score reaches */

    if (scanner->sieve.is_known) {
        /* Only what passes is worth a look. */
        for (int hit = 0; hit < pass->hits; hit++)
            for (uint32_t i = 0, bits = scanner->sieve.blocks[pass->blocks[hit]]; i < LOD_BLOCK; i++)
                pass->scores[hit * LOD_BLOCK + (int)i] =
                    bits >> i & 1 ? pass->scores[hit * LOD_BLOCK + (int)i] : NAN;
    } else if (!scanner->matches && scanner->request->filter) {
        /* Best first, in widening bands, so that the filter is asked about few vectors. */
        for (int64_t band = 2 * (int64_t)crowd; outnumber(&from, threshold, 2 * band); band *= 3) {
            float cut = lod_cut(kernel, pass->scores, from.scored, (int)band, (int)band / 2);
            if (!(cut > threshold) || cut >= ceiling)
                continue;
            offer(&from, cut, ceiling);
            tighten(&from, k - 1);
            threshold = lod_kernel_threshold(map, top->threshold);
            ceiling = cut;
        }
    } else if (!scanner->matches && outnumber(&from, threshold, crowd)) {
        /* A tile that holds many more than k survivors can set a threshold by itself. */
        lod_topk_raise(top, lod_full_score(map, lod_cut(kernel, pass->scores, from.scored, k, k / 4 + 1)));
        threshold = lod_kernel_threshold(map, top->threshold);
    }
    offer(&from, lowest_useful(&from, threshold), ceiling);
    tighten(&from, leading ? k + k / 4 + 2 : crowd);
}
