/* One list, scanned for the queries that probe it:
 *
 *     score = base + scale * ADC(code) + side_weight * side value
 *
 * The kernel works in table steps and leaves out what is constant over the list. Only the vectors that
 * reach a query's threshold get a full score, and meet its filter and its reservoir. */
#include "internal.h"

#define TILE_BLOCKS 48
#define PREFETCH_BYTES 8192
#define TILE (TILE_BLOCKS * LOD_BLOCK)

void lod_scanner_take(lod_scanner *scanner, lod_arena *arena, int capacity) {
    const lod_model *model = scanner->request->model;
    lod_ranker_take(&scanner->ranker, arena, capacity);
    lod_table_scratch_take(&scanner->table_scratch, arena, model);
    scanner->scales = lod_take(arena, TILE + 64, sizeof(float));
    scanner->sides = lod_take(arena, TILE, sizeof(float));
    scanner->scores = lod_take(arena, LOD_GROUP * TILE, sizeof(float));
    scanner->totals = lod_take(arena, lod_segments(model) > 1 ? LOD_GROUP * TILE : 0, sizeof(float));
    scanner->blocks = lod_take(arena, LOD_GROUP * TILE_BLOCKS, sizeof(int));
    scanner->survivors = lod_take(arena, TILE + 8, sizeof(int));
    scanner->shifted = lod_take(arena, (size_t)model->partition.d, sizeof(float));
    scanner->shortened = lod_take(arena, LOD_GROUP * lod_width(&model->decoder), sizeof(int16_t));
    scanner->rotated = lod_take(arena, LOD_GROUP * lod_height(&model->decoder), sizeof(float));
    for (int i = 0; i < LOD_GROUP && model->local_tables; i++) {
        scanner->local[i].entries = lod_take(arena, lod_table_bytes(model), 1);
        scanner->local[i].zeros = lod_take(arena, lod_segments(model), sizeof(int));
    }
}

/* A kernel score t stands for the result offset + t * gain. */
typedef struct {
    double offset, gain;
} score_map;

static float full_score(score_map map, float t) {
    double score = map.offset + t * map.gain;
    return (float)LOD_MIN(LOD_MAX(score, -FLT_MAX), FLT_MAX);
}

/* Errs low, by more than the rounding either way. */
static float kernel_threshold(score_map map, float threshold) {
    if (threshold <= -FLT_MAX)
        return -INFINITY;
    double t = (threshold - fabs(threshold) * FLT_EPSILON - 0x1p-149 - map.offset) / map.gain;
    t -= fabs(t) * FLT_EPSILON + 0x1p-149;
    return t > -FLT_MAX ? (float)LOD_MIN(t, FLT_MAX) : -INFINITY;
}

/* Gives each vector of the tile a float scale and side code, once for all the queries. */
static void spread_tile(lod_scanner *scanner, int32_t number, uint32_t first, int size,
                        const lod_tile *tile) {
    const lod_kernel *kernel = scanner->request->kernel;
    const lod_model *model = scanner->request->model;
    const lod_list *list = &scanner->request->store->lists[number];
    int ends[LOD_LEVELS];
    for (int level = 0; level < LOD_LEVELS; level++) {
        int end = (int)list->ends[level + 1] - (int)first;
        ends[level] = LOD_MIN(LOD_MAX(end, 0), size);
    }
    ends[LOD_LEVELS - 1] = tile->blocks * LOD_BLOCK;
    kernel->fill_runs(model->levels + (size_t)number * LOD_LEVELS, ends, LOD_LEVELS, scanner->scales);
    float low = model->side_lows[number], per_step = 1 / model->side_steps[number];
    kernel->read_sides(tile, 8 - model->side_bits, model->side_tilts[number] * per_step, scanner->sides);
    for (uint32_t at = first; at < LOD_MIN(list->ends[0], first + (uint32_t)size); at++) {
        uint32_t tag = list->outliers[at];
        scanner->scales[at - first] = lod_from_bits(tag & 0x7fff0000);
        scanner->sides[at - first] = (lod_from_bits(tag << 16) - low) * per_step;
    }
}

/* Codes too long for 16-bit sums are scanned a segment at a time, and the scores added. */
static void scan_segments(lod_scanner *scanner, lod_tile tile, const lod_tables **tables, lod_pass *passes,
                          int count) {
    const lod_model *model = scanner->request->model;
    lod_pass parts[LOD_GROUP];
    for (int row = 0, rows = lod_table_rows(model); row < rows; row += LOD_SEGMENT) {
        tile.rows = LOD_MIN(rows - row, LOD_SEGMENT);
        tile.quads = model->fine_tables ? 0 : tile.rows / 4;
        for (int i = 0; i < count; i++) {
            parts[i] = passes[i];
            parts[i].tables += row * 2 * LOD_WORDS;
            parts[i].zero = tables[i]->zeros[row / LOD_SEGMENT];
            parts[i].threshold = -INFINITY;
            if (row) {
                parts[i].side_weight = 0;
                parts[i].scores = scanner->totals + i * TILE;
            }
        }
        scanner->request->kernel->scan(&tile, parts, count);
        for (int i = 0; i < count; i++) {
            passes[i].hits = tile.blocks;
            for (int at = 0; row && at < tile.blocks * LOD_BLOCK; at++)
                passes[i].scores[at] += parts[i].scores[at];
        }
        tile.codes += (size_t)tile.rows * LOD_BLOCK;
    }
}

static int admits(const lod_filter *filter, int64_t id) {
    if (!filter->labels)
        return filter->admits(filter->context, id);
    return id >= 0 && id < filter->label_count && filter->admits(filter->context, filter->labels[id]);
}

void lod_apply_filter(const lod_filter *filter, const int64_t *ids, int64_t count, uint8_t *admitted) {
    for (int64_t i = 0; i < count; i++)
        admitted[i] = (uint8_t)admits(filter, ids[i]);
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

static void collect(lod_scanner *scanner, lod_searcher *searcher, score_map map, const lod_pass *pass,
                    int32_t number, uint32_t first, int size) {
    const lod_kernel *kernel = scanner->request->kernel;
    const lod_filter *filter = scanner->request->filter;
    const lod_list *list = &scanner->request->store->lists[number];
    lod_topk *top = &searcher->top;
    int padding = LOD_MAX((pass->blocks[pass->hits - 1] + 1) * LOD_BLOCK - size, 0);
    int scored = pass->hits * LOD_BLOCK - padding;
    float threshold = pass->threshold;

    /* A tile that holds many more than k survivors can set a threshold by itself. */
    int crowd = top->k + top->k / 2 + 8;
    if (!filter && !scanner->matches && scored > crowd &&
        kernel->count_from(pass->scores, scored, threshold) > crowd) {
        float cut = full_score(map, lod_cut(kernel, pass->scores, scored, top->k, top->k / 4 + 1));
        if (cut > top->threshold) {
            top->threshold = cut;
            top->tie_id = INT64_MAX;
            threshold = kernel_threshold(map, cut);
        }
    }

    int survivors = kernel->select_from(pass->scores, scored, threshold, scanner->survivors);
    for (int i = 0; i < survivors; i++) {
        unsigned at = (unsigned)scanner->survivors[i];
        uint32_t position = first + (uint32_t)pass->blocks[at / LOD_BLOCK] * LOD_BLOCK + at % LOD_BLOCK;
        float score = full_score(map, pass->scores[at]);
        if (score < top->threshold || (score == top->threshold && lod_id(list, position) > top->tie_id))
            continue;
        if (filter && !admits(filter, lod_id(list, position)))
            continue;
        if (scanner->matches) {
            if (score > top->threshold)
                add_match(scanner, (lod_match){searcher->number, lod_id(list, position), score});
            continue;
        }
        top->scores[top->count] = score;
        top->places[top->count] = lod_place(number, position);
        if (++top->count == top->capacity)
            lod_topk_shrink(top, &scanner->ranker);
    }
    if (top->count > crowd)
        lod_topk_shrink(top, &scanner->ranker);
}

static void build_local_tables(lod_scanner *scanner, int32_t number, const lod_visit *visits, int count) {
    const lod_kernel *kernel = scanner->request->kernel;
    const lod_model *model = scanner->request->model;
    int d = model->partition.d;
    const float *centre = model->partition.centres + (size_t)number * (size_t)d;
    float scales[LOD_GROUP];
    for (int i = 0; i < count; i++) {
        for (int j = 0; j < d; j++)
            scanner->shifted[j] = visits[i].searcher->query.values[j] - centre[j];
        scales[i] =
            lod_shorten(kernel, scanner->shifted, d, scanner->shortened + i * lod_width(&model->decoder));
    }
    kernel->project(&model->decoder, scanner->shortened, scales, count, scanner->rotated);
    for (int i = 0; i < count; i++)
        lod_build_tables(kernel, model, scanner->rotated + i * lod_height(&model->decoder),
                         &scanner->table_scratch, &scanner->local[i]);
}

static void scan_group(lod_scanner *scanner, int32_t number, uint32_t first, int size, const lod_tile *tile,
                       const lod_visit *visits, int count) {
    const lod_model *model = scanner->request->model;
    const lod_tables *tables[LOD_GROUP];
    score_map maps[LOD_GROUP];
    lod_pass passes[LOD_GROUP];
    if (model->local_tables)
        build_local_tables(scanner, number, visits, count);
    for (int i = 0; i < count; i++) {
        const lod_searcher *searcher = visits[i].searcher;
        tables[i] = model->local_tables ? &scanner->local[i] : &searcher->tables;
        double constant = visits[i].base + (double)visits[i].side_weight * model->side_lows[number];
        maps[i].offset = searcher->query.offset + constant * searcher->query.gain;
        maps[i].gain = tables[i]->step * searcher->query.gain;
        passes[i] = (lod_pass){
            .tables = tables[i]->entries,
            .zero = tables[i]->zeros[0],
            .side_weight = visits[i].side_weight * model->side_steps[number] / tables[i]->step,
            .threshold = kernel_threshold(maps[i], searcher->top.threshold),
            .scores = scanner->scores + i * TILE,
            .blocks = scanner->blocks + i * TILE_BLOCKS,
        };
    }
    if (tile->rows > LOD_SEGMENT)
        scan_segments(scanner, *tile, tables, passes, count);
    else
        scanner->request->kernel->scan(tile, passes, count);
    for (int i = 0; i < count; i++)
        if (passes[i].hits)
            collect(scanner, visits[i].searcher, maps[i], &passes[i], number, first, size);
}

static void prefetch_list(const lod_request *request, int32_t number) {
    const lod_model *model = request->model;
    const lod_list *list = &request->store->lists[number];
    lod_prefetch_bytes(model->levels + (size_t)number * LOD_LEVELS, LOD_LEVELS * sizeof(float));
    LOD_PREFETCH(model->side_lows + number);
    LOD_PREFETCH(model->side_steps + number);
    LOD_PREFETCH(model->side_tilts + number);
    LOD_PREFETCH(list->outliers);
}

/* Each stage needs what the one before it fetched: first the searchers, then their tables. */
static void prefetch_visits(const lod_model *model, const lod_visit *visits, int count) {
    for (int i = LOD_GROUP; i < LOD_MIN(count, 2 * LOD_GROUP); i++)
        lod_prefetch_bytes(visits[i].searcher->tables.entries,
                           LOD_MIN(lod_table_bytes(model), 16 * LOD_LINE));
    for (int i = 2 * LOD_GROUP; i < LOD_MIN(count, 3 * LOD_GROUP); i++)
        lod_prefetch_bytes(visits[i].searcher, sizeof(lod_searcher) + LOD_LINE);
}

void lod_scan_list(lod_scanner *scanner, int32_t number, const lod_visit *visits, int count, int32_t next,
                   int later_visits) {
    const lod_model *model = scanner->request->model;
    const lod_list *lists = scanner->request->store->lists, *list = &lists[number];
    lod_tile tile = {.scales = scanner->scales, .sides = scanner->sides, .rows = lod_table_rows(model)};
    tile.stride = (size_t)model->code_size * LOD_BLOCK;
    tile.quads = model->fine_tables ? 0 : tile.rows / 4;
    prefetch_list(scanner->request, next);
    for (uint32_t first = 0; first < lod_size(list); first += TILE) {
        int size = (int)LOD_MIN(lod_size(list) - first, TILE);
        tile.codes = list->codes + (size_t)first * (size_t)model->code_size;
        tile.blocks = (size + LOD_BLOCK - 1) / LOD_BLOCK;
        /* The last scan fetched only as many blocks as it read. */
        if (tile.blocks > scanner->fetched_blocks)
            lod_prefetch_bytes(
                tile.codes + (size_t)scanner->fetched_blocks * tile.stride,
                LOD_MIN((size_t)(tile.blocks - scanner->fetched_blocks) * tile.stride, PREFETCH_BYTES));
        scanner->fetched_blocks = tile.blocks;
        uintptr_t ahead = first + TILE < lod_size(list)
                              ? TILE_BLOCKS * tile.stride
                              : (uintptr_t)lists[next].codes - (uintptr_t)tile.codes;
        spread_tile(scanner, number, first, size, &tile);
        for (int done = 0; done < count; done += LOD_GROUP) {
            tile.ahead = done + LOD_GROUP < count ? 0 : ahead;
            prefetch_visits(model, visits + done, count - done + later_visits);
            scan_group(scanner, number, first, size, &tile, visits + done, LOD_MIN(count - done, LOD_GROUP));
        }
    }
}
