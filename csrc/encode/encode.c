/* From vectors to codes: split the residual, rotate it, quantize it, and work out its scale and the
 * terms of its side value. docs/method.md has the symbols. */
#include "kernels/matrix.h"

typedef struct {
    lod_arena arena;
    const lod_kernel *kernel;
    const lod_model *model;
    const float *centre;
    float *half_norms, *direction, *axis, *orthogonal, *rotated, *decoded;
    float *leak;         /* its product with a code's words is p.v, or p.c under L2 */
    float *rotated_axis; /* w in the space of the words */
    int16_t *shortened;
    uint8_t *words;
} encoder;

static void measure_words(const lod_codebooks *books, float *half_norms) {
    for (int m = 0; m < books->count; m++)
        for (int word = 0; word < LOD_WORDS; word++) {
            float squares = 0;
            for (size_t j = (size_t)books->bounds[m]; j < (size_t)books->bounds[m + 1]; j++)
                squares += books->words[j * LOD_WORDS + word] * books->words[j * LOD_WORDS + word];
            *half_norms++ = squares / 2;
        }
}

static void decode_words(const lod_codebooks *books, const uint8_t *words, float *decoded) {
    for (int m = 0; m < books->count; m++)
        for (int j = books->bounds[m]; j < books->bounds[m + 1]; j++)
            decoded[j] = books->words[(size_t)j * LOD_WORDS + words[m]];
}

static void project_one(encoder *coder, const lod_matrix *matrix, const float *x, float *out) {
    float scale = lod_shorten(coder->kernel, x, matrix->columns, coder->shortened);
    coder->kernel->project(matrix, coder->shortened, &scale, 1, out);
}

/* The same as centre_directions in Python: the first axis stands in for a centre at zero. */
static void centre_direction(const lod_partition *partition, const float *centre, float *direction) {
    double squares = 0;
    for (int j = 0; j < partition->d; j++) {
        double value = centre[j] + partition->origin[j] * partition->unit;
        squares += value * value;
    }
    double norm = sqrt(squares);
    for (int j = 0; j < partition->d; j++)
        direction[j] =
            norm > 1e-6 ? (float)((centre[j] + partition->origin[j] * partition->unit) / norm) : (float)!j;
}

static void enter_list(encoder *coder, int32_t list) {
    const lod_model *model = coder->model;
    size_t d = (size_t)model->partition.d, at = (size_t)list * d;
    coder->centre = model->partition.centres + at;
    if (model->is_l2 && !model->local_tables)
        project_one(coder, &model->decoder, coder->centre, coder->leak);
    if (!model->axes)
        return;
    if (!model->directions)
        centre_direction(&model->partition, coder->centre, coder->direction);
    for (size_t j = 0; j < d; j++) {
        coder->axis[j] = lod_from_half(model->axes[at + j]);
        if (model->directions)
            coder->direction[j] = lod_from_half(model->directions[at + j]);
    }
    project_one(coder, &model->decoder, coder->direction, coder->leak);
    project_one(coder, &model->encoder, coder->axis, coder->rotated_axis);
}

/* Leaves o = r - (r.v) w in coder->orthogonal. Returns r.v, or |r|^2 / 2 under L2. */
static float split(encoder *coder, const float *x) {
    const lod_partition *partition = &coder->model->partition;
    int d = partition->d;
    float *o = coder->orthogonal;
    for (int j = 0; j < d; j++)
        o[j] = (float)(((double)x[j] - partition->origin[j]) * partition->unit) - coder->centre[j];
    if (!coder->model->axes)
        return coder->model->is_l2 ? lod_dot(coder->kernel, o, o, d) / 2 : 0;
    float along = lod_dot(coder->kernel, o, coder->direction, d);
    for (int j = 0; j < d; j++)
        o[j] -= along * coder->axis[j];
    return along;
}

static void quantize(encoder *coder, float *y, uint8_t *code, float *terms) {
    const lod_kernel *kernel = coder->kernel;
    const lod_model *model = coder->model;
    int d = model->partition.d;
    float norm = sqrtf(lod_dot(kernel, y, y, d)), *p = coder->decoded;
    float to_unit = model->is_scaled && norm > 0 ? 1 / norm : 1;
    for (int j = 0; j < d; j++)
        y[j] *= to_unit;
    kernel->nearest_words(&model->codebooks, coder->half_norms, y, coder->words);
    memset(code, 0, (size_t)model->code_size);
    for (int m = 0; m < model->codebooks.count; m++)
        lod_put_word(code, m, coder->words[m]);

    decode_words(&model->codebooks, coder->words, p);
    float leak = lod_dot(kernel, p, coder->leak, d);
    for (int j = 0; model->axes && j < d; j++)
        p[j] -= leak * coder->rotated_axis[j];
    float decoded_norm = sqrtf(lod_dot(kernel, p, p, d));
    /* Words that all but vanish say nothing of the direction, and must not be blown up. */
    terms[0] = !model->is_scaled ? 1 : decoded_norm > 1e-2f ? norm / decoded_norm : 0;
    terms[2] = model->is_l2 ? -leak : leak;
}

int lod_encode(const lod_kernel *kernel, const lod_model *model, const float *x, const int32_t *lists,
               const int64_t *order, int64_t count, uint8_t *codes, float *terms) {
    encoder coder = {.kernel = kernel, .model = model};
    size_t d = (size_t)model->partition.d, width = lod_width(&model->encoder),
           height = lod_height(&model->encoder);
    for (int round = 0; round < 2; round++) {
        lod_arena *arena = &coder.arena;
        if (round && lod_arena_open(arena))
            return -1;
        float **vectors[] = {&coder.direction, &coder.axis, &coder.orthogonal,
                             &coder.decoded,   &coder.leak, &coder.rotated_axis};
        for (size_t i = 0; i < sizeof vectors / sizeof *vectors; i++)
            *vectors[i] = lod_take(arena, height, sizeof(float));
        coder.half_norms = lod_take(arena, (size_t)model->codebooks.count * LOD_WORDS, sizeof(float));
        coder.rotated = lod_take(arena, LOD_GROUP * height, sizeof(float));
        coder.shortened = lod_take(arena, LOD_GROUP * width, sizeof(int16_t));
        coder.words = lod_take(arena, (size_t)model->codebooks.count, 1);
    }
    measure_words(&model->codebooks, coder.half_norms);
    memset(coder.leak, 0, height * sizeof(float));

    for (int64_t first = 0, end; first < count; first = end) {
        int32_t list = lists[order[first]];
        if (!first || list != lists[order[first - 1]])
            enter_list(&coder, list);
        float scales[LOD_GROUP];
        for (end = first; end < count && end - first < LOD_GROUP && lists[order[end]] == list; end++) {
            if (end + LOD_GROUP < count)
                lod_prefetch_bytes(x + (size_t)order[end + LOD_GROUP] * d, d * sizeof *x);
            terms[3 * order[end] + 1] = split(&coder, x + (size_t)order[end] * d);
            scales[end - first] = lod_shorten(kernel, coder.orthogonal, (int)d,
                                              coder.shortened + (size_t)(end - first) * width);
        }
        kernel->project(&model->encoder, coder.shortened, scales, (int)(end - first), coder.rotated);
        for (int64_t i = first; i < end; i++)
            quantize(&coder, coder.rotated + (size_t)(i - first) * height,
                     codes + order[i] * model->code_size, terms + 3 * order[i]);
    }
    free(coder.arena.allocation);
    return 0;
}

int lod_tally_words(const lod_kernel *kernel, const lod_codebooks *books, const float *y,
                    const float *weights, int64_t count, float *decoded, double *sums, double *masses) {
    size_t d = (size_t)books->bounds[books->count], entries = (size_t)books->count * LOD_WORDS;
    float *half_norms = malloc(entries * sizeof(float) + (size_t)books->count);
    if (!half_norms)
        return -1;
    uint8_t *words = (uint8_t *)(half_norms + entries);
    measure_words(books, half_norms);
    for (int64_t i = 0; i < count; i++, y += d, decoded += d) {
        kernel->nearest_words(books, half_norms, y, words);
        for (int m = 0; m < books->count; m++) {
            masses[m * LOD_WORDS + words[m]] += weights[i];
            for (int j = books->bounds[m]; j < books->bounds[m + 1]; j++) {
                size_t at = (size_t)j * LOD_WORDS + words[m];
                decoded[j] = books->words[at];
                sums[at] += weights[i] * y[j];
            }
        }
    }
    free(half_norms);
    return 0;
}
