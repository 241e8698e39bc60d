/* The best k of a stream, for any k: append, and now and then cut back. Ids are read only to break
 * ties and to report. */
#include "search.h"

void lod_ranker_take(lod_ranker *ranker, lod_arena *arena, int capacity) {
    ranker->indices = lod_take(arena, (size_t)capacity + LOD_SPARE, sizeof(int));
    ranker->keys = lod_take(arena, (size_t)capacity, sizeof(int64_t));
    ranker->spare = lod_take(arena, (size_t)capacity, sizeof(int64_t));
    ranker->results = lod_take(arena, (size_t)capacity, sizeof(lod_result));
}

static void keep_from(lod_topk *top, const lod_ranker *ranker, float cut) {
    top->count = ranker->kernel->select_from(top->scores, top->count, cut, ranker->indices);
    for (int i = 0; i < top->count; i++) {
        top->scores[i] = top->scores[ranker->indices[i]];
        top->places[i] = top->places[ranker->indices[i]];
    }
}

static void cut_back(lod_topk *top, const lod_ranker *ranker, int k, int slack) {
    float cut = lod_cut(ranker->kernel, top->scores, top->count, k, slack);
    keep_from(top, ranker, cut);
    lod_topk_raise(top, cut);
}

void lod_topk_prune(lod_topk *top, const lod_ranker *ranker) { keep_from(top, ranker, top->threshold); }

static void keep_leaders(lod_leaders *leaders, float threshold, int keeps_equal) {
    int count = 0;
    for (int i = 0; i < leaders->count; i++) {
        float score = leaders->scores[count] = leaders->scores[i];
        count += keeps_equal ? score >= threshold : score > threshold;
    }
    leaders->count = count;
}

void lod_follow_leaders(lod_topk *top, lod_leaders *leaders, const lod_ranker *ranker, int is_exact) {
    if (leaders->count < leaders->k)
        return;
    float highest, cut = lod_cut(ranker->kernel, leaders->scores, leaders->count, leaders->k,
                                 is_exact ? 0 : leaders->k / 8 + 1);
    if (is_exact) { /* a cut may lie between two scores, at a point that depends on the order of the scan */
        keep_leaders(leaders, cut, 1);
        ranker->kernel->extremes(leaders->scores, leaders->count, &cut, &highest);
    }
    lod_topk_raise(top, cut);
    keep_leaders(leaders, top->threshold, 0);
}

static int by_id(const void *left, const void *right) {
    const lod_result *a = left, *b = right;
    return a->id != b->id ? (a->id > b->id) - (a->id < b->id) : (a->place > b->place) - (a->place < b->place);
}

static void sort_results(const lod_topk *top, const lod_ranker *ranker) {
    for (int i = 0; i < top->count; i++) {
        lod_prefetch_id(&ranker->store->lists[top->places[i] >> 32], (uint32_t)top->places[i]);
        ranker->keys[i] = lod_key(top->scores[i], (uint32_t)i);
    }
    const int64_t *ranked = lod_sort(ranker->kernel, ranker->keys, ranker->spare, top->count);
    lod_result *results = ranker->results;
    for (int i = 0; i < top->count; i++) {
        int64_t from = ranked[i] & INT32_MAX;
        results[i] =
            (lod_result){lod_id_at(ranker->store, top->places[from]), top->places[from], top->scores[from]};
    }
    for (int start = 0, end = 1; start < top->count; start = end++) {
        while (end < top->count && results[end].score == results[start].score)
            end++;
        if (end - start > 1)
            qsort(results + start, (size_t)(end - start), sizeof *results, by_id);
    }
}

/* For when scores alone cannot tell the best k from the rest. */
static void break_ties(lod_topk *top, const lod_ranker *ranker) {
    sort_results(top, ranker);
    top->count = top->k;
    for (int i = 0; i < top->k; i++) {
        top->scores[i] = ranker->results[i].score;
        top->places[i] = ranker->results[i].place;
    }
    top->threshold = ranker->results[top->k - 1].score;
    top->tie_id = ranker->results[top->k - 1].id;
}

void lod_topk_shrink(lod_topk *top, const lod_ranker *ranker) {
    int slack = top->k / 8 + 1;
    cut_back(top, ranker, top->k, slack);
    if (top->count > top->k + 2 * slack)
        break_ties(top, ranker);
}

void lod_topk_settle(lod_topk *top, const lod_ranker *ranker) {
    if (top->count > top->k)
        cut_back(top, ranker, top->k, 0);
    if (top->count > top->k)
        break_ties(top, ranker);
}

void lod_topk_drop_copies(lod_topk *top, const lod_ranker *ranker) {
    /* A table of the kept entries by id, in the ranker's scratch. It stays mostly empty. */
    int64_t *ids = ranker->keys;
    uint32_t *table = (uint32_t *)ranker->results, kept = 0;
    uint32_t size = (uint32_t)((size_t)top->count * sizeof *ranker->results / sizeof *table);
    for (int i = 0; i < top->count; i++)
        ids[i] = lod_id_at(ranker->store, top->places[i]);
    memset(table, 0, size * sizeof *table);
    for (uint32_t i = 0; i < (uint32_t)top->count; i++) {
        int64_t id = ids[kept] = ids[i];
        float score = top->scores[kept] = top->scores[i];
        uint64_t place = top->places[kept] = top->places[i];
        uint32_t slot = (uint32_t)(((uint64_t)id * 0x9e3779b97f4a7c15u >> 32) * size >> 32), at;
        while (ids[at = LOD_MIN(table[slot] - 1, kept)] != id) /* an empty slot leads to the new entry */
            slot = slot + 1 < size ? slot + 1 : 0;
        table[slot] = at + 1;
        kept += at == kept;
        int is_better = (score > top->scores[at]) | ((score == top->scores[at]) & (place < top->places[at]));
        top->places[at] ^= (top->places[at] ^ place) & (0 - (uint64_t)is_better);
        top->scores[at] = LOD_MAX(score, top->scores[at]);
    }
    top->count = (int)kept;
}

int lod_topk_rank(lod_topk *top, const lod_ranker *ranker, int k) {
    int slack = k / 16 + 6;
    if (top->count > k + slack)
        cut_back(top, ranker, k, slack);
    sort_results(top, ranker);
    return LOD_MIN(top->count, k);
}
