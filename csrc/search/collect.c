#include "collect.h"

#include "filter.h"
#include "kernels/select.h"

#define SCORED_BLOCKS 128 /* at a time, so that their scores stay in the first cache */
#define NARROW_FILTER 48  /* one that passes fewer than one id in this many */

/* Somewhat more than k: enough of the best bounds that the k-th best score is likely among them. */
static int band_for(int k) { return k + k / 8 + 3; }

int lod_pending_capacity(const lod_collector *collector, int k) {
    return lod_has_pending(collector) ? LOD_ROUND_UP(LOD_MIN(4 * k, k + 4096) + 512, LOD_BLOCK) : 0;
}

void lod_candidates_take(lod_candidates *candidates, lod_arena *arena, int capacity) {
    candidates->capacity = capacity;
    candidates->bounds = lod_take(arena, (size_t)capacity, sizeof(float));
    candidates->locations = lod_take(arena, (size_t)capacity, sizeof(uint64_t));
}

void lod_collector_take(lod_collector *collector, lod_arena *arena, const lod_scanner *scanner,
                        lod_rescorer *rescorer, int k) {
    collector->request = scanner->request;
    collector->scanner = scanner;
    collector->rescorer = rescorer;
    size_t scores = SCORED_BLOCKS * LOD_BLOCK, pending = (size_t)lod_pending_capacity(collector, k);
    lod_selector_take(&collector->selector, arena, scanner->request->kernel, k);
    collector->masks = lod_take(arena, (size_t)scanner->capacity, sizeof(uint32_t));
    collector->slots = lod_take(arena, (size_t)scanner->capacity + LOD_SPARE, sizeof(int));
    collector->indices = lod_take(arena, scores + pending + 2 * LOD_SPARE, sizeof(int));
    collector->scores = lod_take(arena, scores, sizeof(float));
    collector->folded = lod_take(arena, scores, sizeof(float));
    collector->block_locations = lod_take(arena, SCORED_BLOCKS, sizeof(uint64_t));
    collector->rescored = lod_take(arena, pending, sizeof(float));
    lod_candidates_take(&collector->chosen, arena, (int)pending);
}

/* Where few ids pass, nearly all would be asked about anyway. Asking first does that once for all the queries
 * of a shared scan, and spares the scores of the rest. */
static int is_filter_narrow(const lod_collector *collector) {
    const lod_request *request = collector->request;
    const int64_t *range = request->filter ? request->filter->range : NULL;
    int is_short_range =
        range && ((double)range[1] - (double)range[0]) * NARROW_FILTER < (double)request->store->total;
    return collector->asked < 4 * NARROW_FILTER ? is_short_range
                                                : collector->asked > NARROW_FILTER * collector->passed;
}

void lod_choose_masking(lod_collector *collector) { collector->has_masks = is_filter_narrow(collector); }

static uint32_t mask_slots(lod_collector *collector, const lod_list *list, uint32_t position, int slot,
                           int count) {
    uint32_t size = LOD_MIN((uint32_t)count * LOD_BLOCK, lod_size(list) - position);
    uint32_t passed =
        lod_filter_list(collector->request->filter, list, position, size, collector->masks + slot);
    collector->asked += size;
    collector->passed += passed;
    return passed;
}

int lod_mask_blocks(lod_collector *collector, const lod_list *list, uint32_t position, int count) {
    return !collector->has_masks ||
           mask_slots(collector, list, position, collector->scanner->scan.count, count);
}

/* A lone query learns how narrow its filter is only after its scan. */
static void mask_queue(lod_collector *collector, const lod_query_state *state, const lod_pass *pass) {
    const lod_scan *scan = &collector->scanner->scan;
    for (int slot = 0; slot < scan->count; slot++) {
        const lod_block *block = &scan->blocks[slot];
        const lod_list *list =
            &collector->request->store->lists[state->probes[pass->terms[block->terms].probe].list];
        mask_slots(collector, list, block->position, slot, 1);
    }
    collector->has_masks = 1;
}

/* ---- results ---- */

static void update_threshold(lod_query_state *state) {
    state->threshold = lod_internal_threshold(&state->query, state->top.threshold);
}

/* With no branch on the score, since none could be predicted. */
LOD_INLINE void add_result(const lod_collector *collector, lod_topk *top, float score, uint64_t location) {
    if (top->tie_id != INT64_MAX && score == top->threshold && lod_id_at(top, location) > top->tie_id)
        return;
    top->scores[top->count] = score;
    top->locations[top->count] = location;
    top->count += score >= top->threshold;
    if (top->count == top->capacity) {
        lod_topk full = *top; /* so that the caller's copy can stay in registers */
        lod_topk_shrink(&full, &collector->selector);
        *top = full;
    }
}

static void add_match(lod_collector *collector, lod_match match) {
    lod_matches *matches = collector->matches;
    if (matches->count == matches->capacity) {
        int64_t capacity = 2 * matches->capacity + 256;
        lod_match *items =
            collector->is_out_of_memory ? NULL : realloc(matches->items, (size_t)capacity * sizeof match);
        if (!items) {
            collector->is_out_of_memory = 1;
            return;
        }
        matches->items = items;
        matches->capacity = capacity;
    }
    matches->items[matches->count++] = match;
}

/* ---- pending candidates ---- */

static void gather(const lod_candidates *from, const int *indices, int count, lod_candidates *to) {
    for (int i = 0; i < count; i++) {
        to->bounds[i] = from->bounds[indices[i]];
        to->locations[i] = from->locations[indices[i]];
    }
    to->count = count;
}

/* The scores' indices may be in use while candidates are verified, so these lie after them. */
static int *candidate_indices(const lod_collector *collector) {
    return collector->indices + SCORED_BLOCKS * LOD_BLOCK + LOD_SPARE;
}

static void apply_filter(lod_collector *collector, const lod_topk *top, lod_candidates *candidates) {
    int *kept = candidate_indices(collector), count = 0;
    for (int i = 0; i < candidates->count; i++)
        lod_prefetch_id(lod_list_at(top, candidates->locations[i]), (uint32_t)candidates->locations[i]);
    for (int i = 0; i < candidates->count; i++) {
        kept[count] = i;
        count += lod_is_member(collector->request->filter, lod_id_at(top, candidates->locations[i]));
    }
    if (!collector->has_masks) { /* or else they have passed once already */
        collector->asked += candidates->count;
        collector->passed += count;
    }
    gather(candidates, kept, count, candidates);
}

/* `rescored` is NULL where the bounds are the scores. */
static void add_candidates(lod_collector *collector, lod_query_state *state, const lod_candidates *chosen,
                           const float *rescored) {
    lod_topk top = state->top;
    for (int i = 0; i < chosen->count; i++) {
        float bound = lod_result_score(&state->query, chosen->bounds[i]);
        float score = rescored ? rescored[i] : bound;
        if (!collector->matches)
            add_result(collector, &top, LOD_MIN(score, bound),
                       chosen->locations[i] | (score > bound ? LOD_CAPPED : 0));
        else if (score > top.threshold)
            add_match(collector, (lod_match){state->number, lod_id_at(&top, chosen->locations[i]), score});
    }
    state->top = top;
    if (top.count >= top.k) {
        lod_topk_settle(&state->top, &collector->selector);
        update_threshold(state);
    }
}

void lod_add_rescored(lod_collector *collector, lod_query_state *state, const float *scores) {
    add_candidates(collector, state, &state->pending, scores);
    state->pending.count = 0;
}

/* Puts the chosen candidates through the filter and the rescorer, into the results. */
static void verify_chosen(lod_collector *collector, lod_query_state *state) {
    const lod_request *request = collector->request;
    lod_candidates *chosen = &collector->chosen;
    if (request->filter)
        apply_filter(collector, &state->top, chosen);
    if (request->rescores) {
        lod_end_stage(request, LOD_STAGE_SELECTION);
        lod_rescore(collector->rescorer, state, chosen->locations, chosen->count, collector->matches != NULL,
                    collector->rescored);
        lod_end_stage(request, LOD_STAGE_RESCORING);
    }
    add_candidates(collector, state, chosen, request->rescores ? collector->rescored : NULL);
}

/* Verifies about `count` of the best pending candidates, and drops those that the threshold has passed. */
static void verify_best(lod_collector *collector, lod_query_state *state, int count) {
    const lod_kernel *kernel = collector->request->kernel;
    lod_candidates *pending = &state->pending;
    int *indices = candidate_indices(collector);
    float least = collector->matches
                      ? -FLT_MAX
                      : lod_find_threshold(kernel, pending->bounds, pending->count, count, count / 4);
    int chosen = kernel->select_from(pending->bounds, pending->count, least, indices);
    gather(pending, indices, chosen, &collector->chosen);
    for (int i = 0; i < chosen; i++)
        pending->bounds[indices[i]] = -INFINITY;
    verify_chosen(collector, state);
    gather(pending, indices, kernel->select_from(pending->bounds, pending->count, state->threshold, indices),
           pending);
}

void lod_raise_threshold(lod_collector *collector, lod_query_state *state) {
    if (state->pending.count) {
        verify_best(collector, state, band_for(state->top.k));
    } else if (state->top.count > state->top.k) {
        lod_topk_shrink(&state->top, &collector->selector);
        update_threshold(state);
    }
}

void lod_settle(lod_collector *collector, lod_query_state *state) {
    for (int count = band_for(state->top.k); state->pending.count; count += count / 2)
        verify_best(collector, state, count);
    lod_topk_settle(&state->top, &collector->selector);
    update_threshold(state);
}

/* ---- scored blocks ---- */

static uint64_t location_of(const lod_collector *collector, int index) {
    return collector->block_locations[(unsigned)index / LOD_BLOCK] + (unsigned)index % LOD_BLOCK;
}

static int select_scores(const lod_collector *collector, int scored, float least) {
    return collector->request->kernel->select_from(collector->scores, scored, least, collector->indices);
}

/* Takes in the selected vectors of the scored blocks. */
static void take_selected(lod_collector *collector, lod_query_state *state, int count) {
    const int *indices = collector->indices;
    const float *scores = collector->scores;
    if (!lod_has_pending(collector)) {
        const lod_query query = state->query;
        lod_topk top = state->top;
        for (int i = 0; i < count; i++)
            add_result(collector, &top, lod_result_score(&query, scores[indices[i]]),
                       location_of(collector, indices[i]));
        state->top = top;
        return;
    }
    lod_candidates *pending = &state->pending;
    for (int i = 0; i < count; i++) {
        pending->bounds[pending->count] = scores[indices[i]];
        pending->locations[pending->count] = location_of(collector, indices[i]);
        pending->count += scores[indices[i]] >= state->threshold;
        if (pending->count == pending->capacity) /* until k have passed the filter, none can be spared */
            verify_best(collector, state, pending->capacity / (state->top.count < state->top.k ? 1 : 4));
    }
}

/* The tail of a true neighbour lies along the query, as its head does. This rises with the score, so it keeps
 * a block's bound above its vectors'. */
LOD_INLINE float with_aligned_tail(float score, float beyond_chance, float gain) {
    float excess = score - beyond_chance;
    return score + gain * LOD_MAX(excess, 0.0f);
}

static float neighbour_gain(const lod_collector *collector) {
    const lod_request *request = collector->request;
    return request->rescores && !collector->matches ? request->model->neighbour_gain : 0;
}

static int score_slots(lod_collector *collector, const lod_pass *pass, const int *slots, int count) {
    const lod_scan *scan = &collector->scanner->scan;
    collector->request->kernel->score_blocks(scan, pass, slots, count, collector->scores);
    for (int i = 0; i < count; i++) {
        const lod_block *block = &scan->blocks[slots[i]];
        collector->block_locations[i] = lod_location(pass->terms[block->terms].probe, block->position);
        pass->bounds[slots[i]] = -INFINITY;
    }
    float gain = neighbour_gain(collector);
    for (int i = 0; gain > 0 && i < count; i++) {
        float *scores = collector->scores + i * LOD_BLOCK;
        float beyond_chance = pass->terms[scan->blocks[slots[i]].terms].beyond_chance;
        for (int lane = 0; lane < LOD_BLOCK; lane++)
            scores[lane] = with_aligned_tail(scores[lane], beyond_chance, gain);
    }
    for (int i = 0; collector->has_masks && i < count; i++) {
        float *scores = collector->scores + i * LOD_BLOCK;
        for (uint32_t lane = 0, mask = collector->masks[slots[i]]; lane < LOD_BLOCK; lane++)
            scores[lane] = mask >> lane & 1 ? scores[lane] : -INFINITY;
    }
    return count * LOD_BLOCK;
}

/* While many scores reach the threshold, the best go first, in widening bands, and raise it. */
static void take_scores(lod_collector *collector, lod_query_state *state, int scored) {
    const lod_kernel *kernel = collector->request->kernel;
    int k = state->top.k, has_pending = lod_has_pending(collector);
    int count = state->threshold == -FLT_MAX && scored > 4 * k + 64 && !collector->matches
                    ? scored
                    : select_scores(collector, scored, state->threshold);
    for (int64_t band = has_pending ? band_for(k) : k; !collector->matches && count > 2 * band + 8;
         band *= 3) {
        float least = lod_rough_threshold(kernel, collector->scores, scored, (int)band, collector->folded);
        count = select_scores(collector, scored, LOD_MAX(least, state->threshold));
        take_selected(collector, state, count);
        for (int i = 0; i < count; i++)
            collector->scores[collector->indices[i]] = -INFINITY;
        if (has_pending) {
            verify_best(collector, state, (int)band);
        } else if (count >= k) {
            lod_topk_raise(&state->top, lod_result_score(&state->query, least));
            update_threshold(state);
        }
        count = select_scores(collector, scored, state->threshold);
    }
    take_selected(collector, state, count);
    if (state->top.count > k + k / 2 + 8 ||
        (state->threshold == -FLT_MAX && !collector->matches && state->pending.count >= k))
        lod_raise_threshold(collector, state);
}

static void take_slots(lod_collector *collector, lod_query_state *state, const lod_pass *pass, int count) {
    int *slots = collector->slots;
    for (int taken = 0; taken < count;) {
        if (collector->request->filter && !collector->has_masks && is_filter_narrow(collector))
            mask_queue(collector, state, pass);
        if (taken || collector->has_masks) {
            int left = 0;
            for (int i = taken; i < count; i++) {
                int slot = slots[left] = slots[i];
                left += pass->bounds[slot] >= state->threshold &&
                        (!collector->has_masks || collector->masks[slot]);
            }
            count = left;
        }
        if ((taken = LOD_MIN(count, SCORED_BLOCKS)))
            take_scores(collector, state, score_slots(collector, pass, slots, taken));
    }
}

void lod_collect(lod_collector *collector, lod_query_state *state, const lod_pass *pass) {
    const lod_kernel *kernel = collector->request->kernel;
    int count = collector->scanner->scan.count, best = state->top.k / 2 + 6;
    float gain = neighbour_gain(collector);
    for (int slot = 0; gain > 0 && slot < count; slot++) {
        const lod_scan_terms *terms = &pass->terms[collector->scanner->blocks[slot].terms];
        pass->bounds[slot] = with_aligned_tail(pass->bounds[slot], terms->beyond_chance, gain);
    }
    for (int slot = 0; collector->has_masks && slot < count; slot++)
        pass->bounds[slot] = collector->masks[slot] ? pass->bounds[slot] : -INFINITY;
    int hits = kernel->select_from(pass->bounds, count, state->threshold, collector->slots);
    if (hits > 2 * best && !collector->matches) {
        /* The best blocks set a threshold for the rest. */
        float least = lod_find_threshold(kernel, pass->bounds, count, best, best / 4);
        take_slots(
            collector, state, pass,
            kernel->select_from(pass->bounds, count, LOD_MAX(least, state->threshold), collector->slots));
        hits = kernel->select_from(pass->bounds, count, state->threshold, collector->slots);
    }
    take_slots(collector, state, pass, hits);
}
