/* A stretch of one list, made ready for the kernels: the range of scales in each block, which the scan's
 * first test needs, and each vector's own scale and side value, only for the blocks that pass it. */
#include "search.h"

#define SMALLEST_SCALE 1e-20f
#define ROUNDING 1e-6f /* well above the relative error of a float score */
#define FEW_BLOCKS 4

static const lod_list *list_of(const lod_scanner *scanner) {
    return &scanner->request->store->lists[scanner->list];
}

void lod_open_tile(lod_scanner *scanner, int32_t number, uint32_t first) {
    const lod_model *model = scanner->request->model;
    scanner->list = number;
    scanner->first = first;
    const lod_list *list = list_of(scanner);
    scanner->size = (int)LOD_MIN(lod_size(list) - first, LOD_TILE);
    scanner->is_spread = 0;
    int blocks = (scanner->size + LOD_BLOCK - 1) / LOD_BLOCK, rows = lod_table_rows(model);
    scanner->tile = (lod_tile){
        .codes = list->codes + (size_t)first * (size_t)model->shape.head,
        .scales = scanner->scales,
        .sides = scanner->sides,
        .stride = lod_block_size(model->shape),
        .blocks = blocks,
        .rows = rows,
        .quads = model->fine_tables ? 0 : rows / 4,
        .side_bits = model->side_bits,
    };
    scanner->tilt = model->side_tilts[number] / model->side_steps[number];
    int outliers = (int)list->ends[0] - (int)first;
    scanner->outlier_blocks = LOD_MIN((LOD_MAX(outliers, 0) + LOD_BLOCK - 1) / LOD_BLOCK, blocks);

    /* The level at the start of each block, and after the last block. */
    float inverses[LOD_LEVELS];
    int ends[LOD_LEVELS];
    for (int level = 0; level < LOD_LEVELS; level++) {
        float scale = model->levels[(size_t)number * LOD_LEVELS + (size_t)level];
        int end = (int)list->ends[level + 1] - (int)first;
        end = (int)((unsigned)(LOD_MAX(end, 0) + LOD_BLOCK - 1) / LOD_BLOCK);
        inverses[level] = 1 / LOD_MAX(scale, SMALLEST_SCALE);
        ends[level] = LOD_MIN(end, blocks + 1);
    }
    ends[LOD_LEVELS - 1] = blocks + 1;
    for (int level = 0, at = 0; level < LOD_LEVELS; at = ends[level++])
        do {
            float *out = scanner->inverse_scales + at;
            for (int i = 0; i < 8; i++)
                out[i] = inverses[level];
        } while ((at += 8) < ends[level]);
}

/* With u the side code's distance from its best end, a score is
 *
 *     scale * (sum + tilt * side_weight) + best - u * |side_weight|
 *
 * so each block has a least sum that can reach the threshold. Outliers follow no such rule, and pass. */
void lod_set_bars(const lod_scanner *scanner, lod_pass *pass, lod_margin margin) {
    float threshold = pass->threshold - margin.flat * (1 + ROUNDING);
    float codes = (float)(1 << scanner->tile.side_bits), span = pass->side_weight * (codes - 1);
    int is_segmented = scanner->tile.rows > LOD_SEGMENT; /* then every block must be scored */
    float tilted = scanner->tilt * pass->side_weight;
    lod_hurdle hurdle = {
        .need = threshold - LOD_MAX(span, 0) - ROUNDING * (fabsf(threshold) + fabsf(span)),
        .offset = -tilted - ROUNDING * fabsf(tilted) - margin.per_scale * (1 + ROUNDING) -
                  3, /* 3 for truncations */
        .pull = pass->side_weight * 2 * codes,
        .lift = (codes - 1) / (2 * codes),
    };
    scanner->request->kernel->set_bars(&hurdle, scanner->inverse_scales, scanner->tile.blocks, pass);
    for (int block = 0; block < scanner->outlier_blocks; block++)
        pass->bars[block] = 0x80008000u;
    for (int block = 0; scanner->sieve.is_known && block < scanner->tile.blocks; block++)
        pass->bars[block] = scanner->sieve.blocks[block] || is_segmented ? pass->bars[block] : 0x7fff7fffu;
}

float lod_largest_scale(const lod_scanner *scanner, const lod_pass *pass) {
    float largest = 0;
    for (int hit = 0; hit < pass->hits; hit++) {
        const float *scales = scanner->scales + pass->blocks[hit] * LOD_BLOCK;
        if (pass->blocks[hit] >= scanner->outlier_blocks)
            return LOD_MAX(scales[0], largest);
        for (int i = 0; i < LOD_BLOCK; i++)
            largest = LOD_MAX(scales[i], largest);
    }
    return largest;
}

/* It may overwrite the scales of later blocks. */
static void spread(lod_scanner *scanner, int first_block, int blocks) {
    const lod_kernel *kernel = scanner->request->kernel;
    const lod_model *model = scanner->request->model;
    const lod_list *list = list_of(scanner);
    uint32_t first = scanner->first + (uint32_t)first_block * LOD_BLOCK;
    int size = blocks * LOD_BLOCK, level = 0, runs = 0, ends[LOD_LEVELS];
    for (int run = 1; run < LOD_RUNS - 1; run++)
        level += list->ends[run] <= first;
    for (; level + runs < LOD_LEVELS - 1 && list->ends[level + runs + 1] - first < (uint32_t)size; runs++)
        ends[runs] = (int)(list->ends[level + runs + 1] - first);
    ends[runs++] = size;

    float *scales = scanner->scales + first_block * LOD_BLOCK,
          *sides = scanner->sides + first_block * LOD_BLOCK;
    kernel->fill_runs(model->levels + (size_t)scanner->list * LOD_LEVELS + level, ends, runs, scales);
    lod_tile part = scanner->tile;
    part.codes += (size_t)first_block * part.stride;
    part.scales = scales;
    part.blocks = blocks;
    kernel->read_sides(&part, scanner->tilt, sides);

    float low = model->side_lows[scanner->list], per_step = 1 / model->side_steps[scanner->list];
    for (uint32_t at = first; at < LOD_MIN(list->ends[0], first + (uint32_t)size); at++) {
        uint32_t tag = list->outliers[at];
        scales[at - first] = lod_outlier_scale(tag);
        sides[at - first] = (lod_outlier_side(tag) - low) * per_step;
    }
}

void lod_spread_tile(lod_scanner *scanner) {
    spread(scanner, 0, scanner->tile.blocks);
    scanner->is_spread = 1;
}

void lod_score_hits(lod_scanner *scanner, lod_pass *pass) {
    if (!scanner->is_spread && pass->hits > FEW_BLOCKS)
        lod_spread_tile(scanner);
    for (int hit = 0; !scanner->is_spread && hit < pass->hits; hit++)
        spread(scanner, pass->blocks[hit], 1);
    scanner->request->kernel->score_blocks(&scanner->tile, pass);
}
