/* The second stage: scores from whole codes, for the few vectors whose heads came near the best.
 *
 * An inner product is base + scale * (y . values) + side_weight * side. A squared distance is that to the
 * decoded vector, which the directions give exactly unless the space is stretched. There the side value
 * picks the results, and only those are decoded in full. */
#include "search.h"

#define CODES_AHEAD 4
#define TAILS_AHEAD 32
#define MATRIX_ERROR 1e-3f

void lod_finisher_take(lod_finisher *finisher, lod_arena *arena) {
    const lod_model *model = finisher->request->model;
    if (!model->has_second_stage)
        return;
    size_t rows = lod_padded_rows(model), d = LOD_ROUND_UP((size_t)model->partition.d, LOD_CHUNK);
    size_t code_size = lod_padded_code_size(lod_code_size(model->shape));
    finisher->shifted = lod_take(arena, d, sizeof(float));
    finisher->restored = lod_take(arena, d, sizeof(float));
    finisher->shortened = lod_take(arena, d, sizeof(int16_t));
    finisher->toward = lod_take(arena, rows, sizeof(float));
    finisher->values = lod_take(arena, rows, sizeof(float));
    finisher->levels = lod_take(arena, rows, sizeof(int16_t));
    finisher->zeros = lod_take(arena, rows, sizeof(float));
    for (int i = 0; i < 2; i++)
        if ((finisher->codes[i] = lod_take(arena, code_size, 1)))
            memset(finisher->codes[i], 0, code_size);
    if (finisher->zeros)
        memset(finisher->zeros, 0, rows * sizeof(float));
}

float lod_head_error(const lod_finisher *finisher, const float *rotated, const float *centre) {
    const lod_model *model = finisher->request->model;
    if (!model->tail_variances)
        return 0;
    return sqrtf(finisher->request->kernel->weigh_gaps(rotated, centre ? centre : finisher->zeros,
                                                       model->tail_variances, model->decoder.rows));
}

static int measures_gaps(const lod_model *model) { return model->is_l2 && !model->restorer.rows; }

void lod_ready_for_levels(const lod_model *model, lod_searcher *searcher) {
    for (int j = 0; !model->is_l2 && j < model->trellis.count; j++)
        searcher->rotated[j] *= model->trellis.gains[j];
}

/* Under L2, a query meets each list in its own way. */
static void enter(lod_finisher *finisher, const lod_visit *visit, int32_t list) {
    const lod_kernel *kernel = finisher->request->kernel;
    const lod_model *model = finisher->request->model;
    const lod_searcher *searcher = visit->searcher;
    int rows = model->decoder.rows, d = model->partition.d;
    if (finisher->visit.searcher == searcher && finisher->list == list)
        return;
    finisher->visit = *visit;
    finisher->list = list;
    float *toward = finisher->toward;
    const float *centre = model->partition.centres + (size_t)list * (size_t)d;
    for (int j = 0; (model->local_tables || model->restorer.rows) && j < d; j++)
        finisher->shifted[j] = searcher->query.values[j] - centre[j];
    if (model->local_tables) {
        lod_project(kernel, &model->decoder, finisher->shifted, 1, finisher->shortened, toward);
    } else {
        centre = measures_gaps(model) ? model->rotated_centres + (size_t)list * lod_height(&model->decoder)
                                      : finisher->zeros;
        for (int j = 0; j < rows; j++)
            toward[j] = searcher->rotated[j] - centre[j];
    }
    if (measures_gaps(model)) {
        float whole = -2 * visit->base, coded = lod_dot(kernel, toward, toward, rows);
        finisher->uncoded = rows < d ? fmaxf(whole - coded, 0) : 0;
        whole -= finisher->uncoded;
        finisher->trim = fabsf(whole - coded) < MATRIX_ERROR * coded ? whole / coded : 1;
        return;
    }
    for (int j = 0; j < model->trellis.count; j++)
        toward[j] *= model->trellis.gains[j];
}

static float squared_gap(lod_finisher *finisher, const uint8_t *padded_code, float scale) {
    const lod_kernel *kernel = finisher->request->kernel;
    const lod_model *model = finisher->request->model;
    int rows = model->decoder.rows;
    float *values = finisher->values;
    if (model->trellis.count) {
        kernel->expand(&model->trellis, padded_code, finisher->levels);
        for (int j = 0; j < rows; j++)
            values[j] = model->trellis.gains[j] * scale;
        return kernel->distance[LOD_INT16](finisher->toward, finisher->levels, values, rows);
    }
    lod_read_words(&model->codebooks, padded_code + LOD_CODE_MARGIN, values);
    for (int j = 0; j < rows; j++)
        values[j] *= scale;
    return kernel->distance[LOD_FLOAT32](finisher->toward, values, NULL, rows);
}

static float restored_gap(lod_finisher *finisher, const uint8_t *padded_code, float scale) {
    const lod_kernel *kernel = finisher->request->kernel;
    const lod_model *model = finisher->request->model;
    lod_read_values(kernel, model, padded_code, finisher->levels, finisher->values);
    lod_project(kernel, &model->restorer, finisher->values, 1, finisher->shortened, finisher->restored);
    for (int j = 0; j < model->partition.d; j++)
        finisher->restored[j] *= scale;
    return kernel->distance[LOD_FLOAT32](finisher->shifted, finisher->restored, NULL, model->partition.d);
}

static float product(lod_finisher *finisher, const float *toward, const uint8_t *padded_code) {
    const lod_kernel *kernel = finisher->request->kernel;
    const lod_model *model = finisher->request->model;
    if (!model->trellis.count) {
        lod_read_words(&model->codebooks, padded_code + LOD_CODE_MARGIN, finisher->values);
        return lod_dot(kernel, toward, finisher->values, model->decoder.rows);
    }
    kernel->expand(&model->trellis, padded_code, finisher->levels);
    return kernel->dot[LOD_INT16](toward, finisher->levels, NULL, model->decoder.rows);
}

static float score_code(lod_finisher *finisher, const lod_visit *visit, uint64_t place,
                        const uint8_t *padded_code, int restores) {
    const lod_model *model = finisher->request->model;
    int32_t list = (int32_t)(place >> 32);
    if (model->is_l2)
        enter(finisher, visit, list);
    uint32_t tag = lod_tag_at(&finisher->request->store->lists[list], (uint32_t)place);
    lod_scalars own = lod_decode_scalars(model, list, tag, padded_code + LOD_CODE_MARGIN);
    lod_score_map map = {visit->searcher->query.offset, visit->searcher->query.gain};
    if (restores)
        return lod_full_score(map, -0.5f * restored_gap(finisher, padded_code, own.scale));
    if (measures_gaps(model))
        return lod_full_score(map, -0.5f * (finisher->uncoded +
                                            finisher->trim * squared_gap(finisher, padded_code, own.scale)));
    map.offset += (visit->base + (double)visit->side_weight * own.side) * map.gain;
    const float *toward = model->is_l2 ? finisher->toward : visit->searcher->rotated;
    return lod_full_score(map, own.scale * product(finisher, toward, padded_code));
}

static lod_slot slot_of(const lod_store *store, uint64_t place) {
    return lod_slot_at(&store->lists[place >> 32], (uint32_t)place, store->shape);
}

static void fetch(const lod_store *store, uint64_t place, uint8_t *padded_code) {
    lod_copy_code(lod_flat_slot(padded_code + LOD_CODE_MARGIN, store->shape), slot_of(store, place),
                  store->shape);
}

static void prefetch(const lod_finisher *finisher, const lod_searcher *searchers, const lod_candidate *next,
                     int is_new_searcher) {
    const lod_store *store = finisher->request->store;
    lod_prefetch_bytes(slot_of(store, next->place).head, lod_block_size(store->shape) + LOD_BLOCK);
    if (is_new_searcher)
        lod_prefetch_bytes(searchers[next->searcher].rotated,
                           (size_t)finisher->request->model->decoder.rows * sizeof(float));
}

/* No scan has touched the tails, so they come from far. Many at once wait for memory together. */
static void prefetch_tails(const lod_store *store, const lod_candidate *candidates, int count) {
    for (int i = 0; store->shape.tail && i < count; i++) {
        const uint8_t *tail = slot_of(store, candidates[i].place).tail;
        lod_prefetch_bytes(tail, (size_t)store->shape.tail);
        LOD_PREFETCH(tail + store->shape.tail - 1);
    }
}

float lod_score_whole(lod_finisher *finisher, const lod_visit *visit, uint64_t place) {
    fetch(finisher->request->store, place, finisher->codes[0]);
    return score_code(finisher, visit, place, finisher->codes[0],
                      finisher->request->model->restorer.rows > 0);
}

/* A code is gathered a turn before it is read, since wide loads cannot be served from pending byte stores. */
void lod_finish(lod_finisher *finisher, lod_searcher *searchers, const lod_candidate *candidates, int count,
                int restores) {
    const lod_store *store = finisher->request->store;
    for (int i = -CODES_AHEAD, ahead = 0; i < count; i++, ahead++) {
        if (ahead % TAILS_AHEAD == 0 && ahead < count)
            prefetch_tails(store, candidates + ahead, LOD_MIN(count - ahead, TAILS_AHEAD));
        if (ahead < count)
            prefetch(finisher, searchers, candidates + ahead,
                     ahead && candidates[ahead].searcher != candidates[ahead - 1].searcher);
        if (i + 1 >= 0 && i + 1 < count)
            fetch(store, candidates[i + 1].place, finisher->codes[(i + 1) % 2]);
        if (i < 0)
            continue;
        lod_candidate own = candidates[i];
        lod_visit visit = {searchers + own.searcher, own.base, own.side_weight};
        visit.searcher->top.scores[own.entry] =
            score_code(finisher, &visit, own.place, finisher->codes[i % 2], restores);
    }
}
