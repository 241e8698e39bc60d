/* An inner product is base + scale * (y . values) + side_weight * side. A squared distance is that to the
 * decoded vector, which the directions give exactly unless the space is stretched. There the side value
 * picks the results, and only those are decoded in full. */
#include "rescore.h"

#include "encode/encode.h"

#define MATRIX_ERROR 1e-3f
#define JOBS 64 /* of one query, at a time */
#define PIECE 4 /* floats of a codeword that are copied at once */

static size_t code_stride(const lod_model *model) {
    return lod_padded_code_size(lod_code_size(model->shape));
}

static void lay_out_codewords(const lod_codebooks *books, size_t pitch, float *out) {
    for (int m = 0; m < books->count; m++)
        for (size_t word = 0; word < LOD_WORDS; word++, out += pitch)
            for (size_t i = 0, j = (size_t)books->bounds[m]; i < pitch; i++, j++)
                out[i] = j < (size_t)books->bounds[m + 1] ? books->words[j * LOD_WORDS + word] : 0;
}

static void *take_zeros(lod_arena *arena, size_t count, size_t size) {
    void *memory = lod_take(arena, count, size);
    return memory ? memset(memory, 0, count * size) : NULL;
}

void lod_rescorer_take(lod_rescorer *rescorer, lod_arena *arena, const lod_request *request) {
    const lod_model *model = request->model;
    rescorer->request = request;
    if (!request->rescores)
        return;
    size_t rows = lod_padded_rows(model), d = LOD_ROUND_UP((size_t)model->partition.d, LOD_CHUNK);
    rescorer->pitch = model->trellis.count
                          ? 0
                          : LOD_ROUND_UP((size_t)model->codebooks.bounds[1], PIECE); /* the first is widest */
    rescorer->codewords =
        lod_take(arena, (size_t)model->codebooks.count * LOD_WORDS * rescorer->pitch, sizeof(float));
    if (rescorer->codewords && rescorer->pitch)
        lay_out_codewords(&model->codebooks, rescorer->pitch, rescorer->codewords);
    rescorer->shifted = lod_take(arena, d, sizeof(float));
    rescorer->restored = lod_take(arena, d, sizeof(float));
    rescorer->quantized = lod_take(arena, d, sizeof(int16_t));
    rescorer->toward = take_zeros(arena, rows, sizeof(float));
    rescorer->steps = take_zeros(arena, rows, sizeof(float));
    rescorer->zeros = take_zeros(arena, rows, sizeof(float));
    rescorer->codes = take_zeros(arena, LOD_CODE_GROUP, code_stride(model));
    rescorer->levels = lod_take(arena, LOD_CODE_GROUP * rows, sizeof(int16_t));
    rescorer->values = lod_take(arena, LOD_CODE_GROUP * rows + rescorer->pitch, sizeof(float));
}

float lod_head_error(const lod_rescorer *rescorer, const float *rotated, const float *centroid) {
    const lod_model *model = rescorer->request->model;
    if (!model->tail_variances)
        return 0;
    return sqrtf(rescorer->request->kernel->weigh_gaps(rotated, centroid ? centroid : rescorer->zeros,
                                                       model->tail_variances, model->decoder.rows));
}

static int measures_gaps(const lod_model *model) { return model->is_l2 && !model->restorer.rows; }

void lod_prepare_rescoring(const lod_rescorer *rescorer, lod_query_state *state) {
    const lod_model *model = rescorer->request->model;
    state->head_error = lod_head_error(rescorer, state->rotated, NULL);
    for (int j = 0; !model->is_l2 && j < model->trellis.count; j++)
        state->rotated[j] *= model->trellis.gains[j];
}

/* Under L2, a query meets each list in its own way. */
static void enter_list(lod_rescorer *rescorer, const lod_query_state *state, const lod_probe *probe) {
    const lod_kernel *kernel = rescorer->request->kernel;
    const lod_model *model = rescorer->request->model;
    int rows = model->decoder.rows, d = model->partition.d, list = probe->list;
    rescorer->probe = probe;
    float *toward = rescorer->toward;
    const float *centroid = model->partition.centres + (size_t)list * (size_t)d;
    for (int j = 0; (model->local_tables || model->restorer.rows) && j < d; j++)
        rescorer->shifted[j] = state->query.values[j] - centroid[j];
    if (model->local_tables) {
        lod_project(kernel, &model->decoder, rescorer->shifted, 1, rescorer->quantized, toward);
    } else {
        centroid = measures_gaps(model) ? model->rotated_centres + (size_t)list * lod_height(&model->decoder)
                                        : rescorer->zeros;
        kernel->blend(
            &(lod_blend){.products = state->rotated, .extras = {centroid}, .scale = 1, .weights = {-1}}, rows,
            toward);
    }
    if (measures_gaps(model)) {
        float whole = -2 * probe->base, coded = lod_dot(kernel, toward, toward, rows);
        rescorer->uncoded = rows < d ? fmaxf(whole - coded, 0) : 0;
        whole -= rescorer->uncoded;
        rescorer->trim = fabsf(whole - coded) < MATRIX_ERROR * coded ? whole / coded : 1;
        return;
    }
    for (int j = 0; j < model->trellis.count; j++)
        toward[j] *= model->trellis.gains[j];
}

/* The functions below take a member of the group, whose levels or values have been read. */
static const int16_t *levels_of(const lod_rescorer *rescorer, int member) {
    return rescorer->levels + (size_t)member * lod_padded_rows(rescorer->request->model);
}

static float *values_of(const lod_rescorer *rescorer, int member) {
    return rescorer->values + (size_t)member * lod_padded_rows(rescorer->request->model);
}

static float squared_gap(const lod_rescorer *rescorer, int member, float scale) {
    const lod_model *model = rescorer->request->model;
    const lod_kernel *kernel = rescorer->request->kernel;
    int rows = model->decoder.rows;
    const float *factors = model->trellis.count ? model->trellis.gains : values_of(rescorer, member);
    kernel->blend(&(lod_blend){.products = factors, .scale = scale}, rows, rescorer->steps);
    if (model->trellis.count)
        return kernel->distance[LOD_INT16](rescorer->toward, levels_of(rescorer, member), rescorer->steps,
                                           rows);
    return kernel->distance[LOD_FLOAT32](rescorer->toward, rescorer->steps, NULL, rows);
}

static float restored_gap(const lod_rescorer *rescorer, int member, float scale) {
    const lod_kernel *kernel = rescorer->request->kernel;
    const lod_model *model = rescorer->request->model;
    float *values = values_of(rescorer, member);
    for (int j = 0; j < model->trellis.count; j++)
        values[j] = levels_of(rescorer, member)[j] * model->trellis.gains[j];
    lod_project(kernel, &model->restorer, values, 1, rescorer->quantized, rescorer->restored);
    for (int j = 0; j < model->partition.d; j++)
        rescorer->restored[j] *= scale;
    return kernel->distance[LOD_FLOAT32](rescorer->shifted, rescorer->restored, NULL, model->partition.d);
}

static float product(const lod_rescorer *rescorer, int member, const float *toward) {
    const lod_kernel *kernel = rescorer->request->kernel;
    const lod_model *model = rescorer->request->model;
    if (model->trellis.count) /* `toward` is padded with zeros, which spares the loop over a remainder */
        return kernel->dot[LOD_INT16](toward, levels_of(rescorer, member), NULL,
                                      (int)lod_height(&model->decoder));
    return lod_dot(kernel, toward, values_of(rescorer, member), model->decoder.rows);
}

static float score_member(lod_rescorer *rescorer, const lod_query_state *state, const lod_probe *probe,
                          int member, lod_scalars own, int is_final) {
    const lod_model *model = rescorer->request->model;
    if (model->is_l2 && rescorer->probe != probe)
        enter_list(rescorer, state, probe);
    if (is_final && model->restorer.rows)
        return lod_result_score(&state->query, -0.5f * restored_gap(rescorer, member, own.scale));
    if (measures_gaps(model))
        return lod_result_score(
            &state->query,
            -0.5f * (rescorer->uncoded + rescorer->trim * squared_gap(rescorer, member, own.scale)));
    float coded = own.scale * product(rescorer, member, model->is_l2 ? rescorer->toward : state->rotated);
    return lod_result_score(&state->query, probe->base + (double)probe->side_weight * own.side + coded);
}

LOD_INLINE void copy_codewords(const lod_rescorer *rescorer, size_t pitch, const uint8_t *code,
                               float *values) {
    const lod_codebooks books = rescorer->request->model->codebooks;
    for (size_t at = pitch; at > 0;) { /* backward, so that each codeword overwrites the last one's padding */
        const float *codewords = rescorer->codewords + (at -= PIECE);
        size_t m = 0;
        for (; m + 1 < (size_t)books.count; m += 2, codewords += 2 * LOD_WORDS * pitch) {
            size_t byte = code[m / 2];
            memcpy(values + at + books.bounds[m], codewords + byte % LOD_WORDS * pitch,
                   PIECE * sizeof(float));
            memcpy(values + at + books.bounds[m + 1], codewords + (LOD_WORDS + byte / LOD_WORDS) * pitch,
                   PIECE * sizeof(float));
        }
        if (m < (size_t)books.count)
            memcpy(values + at + books.bounds[m], codewords + code[m / 2] % LOD_WORDS * pitch,
                   PIECE * sizeof(float));
    }
}

static void read_codewords(const lod_rescorer *rescorer, const uint8_t *code, float *values) {
    if (rescorer->pitch == PIECE) /* as a constant, the usual pitch spares the multiplications */
        copy_codewords(rescorer, PIECE, code, values);
    else
        copy_codewords(rescorer, rescorer->pitch, code, values);
}

static const lod_probe *probe_of(const lod_rescoring_job *job) {
    return &job->state->probes[job->location >> 32];
}

/* A group of jobs, with the list of each. */
typedef struct {
    const lod_rescoring_job *jobs;
    int count;
    int32_t lists[LOD_CODE_GROUP];
} job_group;

/* Prefetches what the scan has not touched, or not lately. */
static void open_group(const lod_rescorer *rescorer, const lod_rescoring_job *jobs, int count,
                       job_group *group) {
    const lod_request *request = rescorer->request;
    const lod_model *model = request->model;
    size_t row_size = sizeof(float) * (size_t)model->decoder.rows;
    group->jobs = jobs;
    group->count = LOD_MIN(count, LOD_CODE_GROUP);
    for (int i = 0; i < group->count; i++) {
        int32_t list = group->lists[i] = probe_of(&jobs[i])->list;
        lod_slot slot =
            lod_slot_at(&request->store->lists[list], lod_position_of(jobs[i].location), model->shape);
        if (model->shape.tail)
            lod_prefetch_bytes(slot.tail, (size_t)model->shape.tail);
        if (i && jobs[i].state != jobs[i - 1].state)
            lod_prefetch_bytes(jobs[i].state->rotated, row_size);
        else if (rescorer->are_heads_cold)
            lod_prefetch_bytes(slot.head, lod_block_size(model->shape) - LOD_BLOCK + 1);
        if (model->rotated_centres && (!i || list != group->lists[i - 1]))
            lod_prefetch_bytes(model->rotated_centres + (size_t)list * lod_height(&model->decoder), row_size);
    }
}

/* Each step takes a whole group, so that the candidates' cache misses and latencies overlap. */
static void rescore_group(lod_rescorer *rescorer, const job_group *group, int is_final) {
    const lod_model *model = rescorer->request->model;
    const lod_list *lists = rescorer->request->store->lists;
    const lod_rescoring_job *jobs = group->jobs;
    const lod_shape shape = model->shape;
    size_t stride = code_stride(model), count = (size_t)group->count;
    uint8_t *codes = rescorer->codes + LOD_CODE_MARGIN;
    uint32_t tags[LOD_CODE_GROUP];
    lod_scalars scalars[LOD_CODE_GROUP];
    for (size_t i = 0; i < count; i++)
        lod_copy_code(lod_flat_slot(codes + i * stride, shape),
                      lod_slot_at(&lists[group->lists[i]], lod_position_of(jobs[i].location), shape), shape);
    for (size_t i = 0; i < count; i++)
        tags[i] = lod_tag_at(&lists[group->lists[i]], lod_position_of(jobs[i].location), shape);
    for (size_t i = 0; i < count; i++)
        scalars[i] = lod_decode_scalars(model, group->lists[i], tags[i], codes + i * stride);
    if (model->trellis.count)
        rescorer->request->kernel->expand_group(&model->trellis, rescorer->codes, stride, rescorer->levels);
    for (int i = 0; !model->trellis.count && i < group->count; i++)
        read_codewords(rescorer, codes + (size_t)i * stride, values_of(rescorer, i));
    for (int i = 0; i < group->count; i++)
        *jobs[i].score = score_member(rescorer, jobs[i].state, probe_of(&jobs[i]), i, scalars[i], is_final);
}

void lod_run_rescoring_jobs(lod_rescorer *rescorer, const lod_rescoring_job *jobs, int count, int is_final) {
    job_group groups[2];
    rescorer->probe = NULL;
    open_group(rescorer, jobs, count, groups);
    for (int turn = 0, end = 0; end < count; turn ^= 1) {
        end += groups[turn].count;
        open_group(rescorer, jobs + end, count - end, &groups[!turn]);
        for (int i = end + LOD_CODE_GROUP; i < LOD_MIN(end + 2 * LOD_CODE_GROUP, count); i++)
            LOD_PREFETCH(probe_of(&jobs[i]));
        rescore_group(rescorer, &groups[turn], is_final);
    }
}

void lod_rescore(lod_rescorer *rescorer, const lod_query_state *state, const uint64_t *locations, int count,
                 int is_final, float *scores) {
    lod_rescoring_job jobs[JOBS];
    for (int first = 0; first < count; first += JOBS) {
        int some = LOD_MIN(count - first, JOBS);
        for (int i = 0; i < some; i++)
            jobs[i] = (lod_rescoring_job){state, locations[first + i], scores + first + i};
        lod_run_rescoring_jobs(rescorer, jobs, some, is_final);
    }
}
