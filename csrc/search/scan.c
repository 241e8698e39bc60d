/* One list, scanned for the queries that probe it:
 *
 *     score = base + scale * ADC(code) + side_weight * side value
 *
 * The kernel works in table steps and leaves out what is constant over the list. Only the vectors that
 * reach a query's threshold get a full score, and meet its filter and its reservoir. */
#include "search.h"

#define PREFETCH_BYTES 8192

void lod_scanner_take(lod_scanner *scanner, lod_arena *arena, int capacity) {
    const lod_model *model = scanner->request->model;
    lod_ranker_take(&scanner->ranker, arena, capacity);
    lod_table_scratch_take(&scanner->table_scratch, arena, model);
    scanner->scales = lod_take(arena, LOD_TILE + 64, sizeof(float));
    scanner->sides = lod_take(arena, LOD_TILE, sizeof(float));
    scanner->inverse_scales = lod_take(arena, LOD_TILE_BLOCKS + 16, sizeof(float));
    scanner->totals = lod_take(arena, lod_segments(model) > 1 ? LOD_TILE : 0, sizeof(float));
    scanner->survivors = lod_take(arena, LOD_TILE + LOD_SPARE, sizeof(int));
    for (lod_pass *pass = scanner->passes; pass < scanner->passes + LOD_GROUP; pass++) {
        pass->bars = lod_take(arena, LOD_TILE_BLOCKS, sizeof *pass->bars);
        pass->weights = lod_take(arena, LOD_TILE_BLOCKS, sizeof *pass->weights);
        pass->blocks = lod_take(arena, LOD_TILE_BLOCKS, sizeof *pass->blocks);
        pass->sums = lod_take(arena, LOD_TILE, sizeof *pass->sums);
        pass->scores = lod_take(arena, LOD_TILE, sizeof *pass->scores);
    }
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

/* Codes too long for 16-bit sums are scanned a segment at a time, and all their scores added. */
static void scan_segments(lod_scanner *scanner, const lod_tables **tables, int count) {
    const lod_model *model = scanner->request->model;
    lod_tile tile = scanner->tile;
    lod_pass parts[LOD_GROUP], *passes = scanner->passes;
    for (int i = 0; i < count; i++) {
        parts[i] = passes[i];
        parts[i].threshold = -INFINITY;
        lod_set_bars(scanner, &parts[i]);
        passes[i].hits = tile.blocks;
    }
    for (int row = 0, rows = lod_table_rows(model); row < rows; row += LOD_SEGMENT) {
        tile.rows = LOD_MIN(rows - row, LOD_SEGMENT);
        tile.quads = model->fine_tables ? 0 : tile.rows / 4;
        for (int i = 0; i < count; i++) {
            parts[i].tables = passes[i].tables + row * 2 * LOD_WORDS;
            parts[i].zero = tables[i]->zeros[row / LOD_SEGMENT];
        }
        tile.first_row = row;
        scanner->request->kernel->scan(&tile, parts, count);
        for (int i = 0; i < count; i++) {
            lod_score_hits(scanner, &parts[i]);
            for (int at = 0; row && at < tile.blocks * LOD_BLOCK; at++)
                passes[i].scores[at] += scanner->totals[at];
            parts[i].side_weight = 0;
            parts[i].scores = scanner->totals;
        }
    }
}

static int admits(const lod_filter *filter, int64_t id) {
    if (filter->labels && (id < 0 || id >= filter->label_count))
        return 0;
    uint64_t label = (uint64_t)(filter->labels ? filter->labels[id] : id);
    return filter->admits(filter->context, (int64_t)(label + filter->shift));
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

/* Offers the scores from `threshold` up to, but without, `ceiling`. */
static void offer(lod_scanner *scanner, lod_searcher *searcher, score_map map, const lod_pass *pass,
                  int scored, float threshold, float ceiling) {
    const lod_filter *filter = scanner->request->filter;
    const lod_list *list = &scanner->request->store->lists[scanner->list];
    lod_topk *top = &searcher->top;
    int survivors =
        scanner->request->kernel->select_from(pass->scores, scored, threshold, scanner->survivors);
    for (int i = 0; i < survivors; i++) {
        unsigned at = (unsigned)scanner->survivors[i];
        if (pass->scores[at] >= ceiling)
            continue;
        uint32_t position =
            scanner->first + (uint32_t)pass->blocks[at / LOD_BLOCK] * LOD_BLOCK + at % LOD_BLOCK;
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
        top->places[top->count] = lod_place(scanner->list, position);
        if (++top->count == top->capacity)
            lod_topk_shrink(top, &scanner->ranker);
    }
}

static int outnumber(const lod_kernel *kernel, const lod_pass *pass, int scored, float threshold,
                     int64_t most) {
    return scored > most && kernel->count_from(pass->scores, scored, threshold) > most;
}

static void collect(lod_scanner *scanner, lod_searcher *searcher, score_map map, const lod_pass *pass) {
    const lod_kernel *kernel = scanner->request->kernel;
    lod_topk *top = &searcher->top;
    int padding = LOD_MAX((pass->blocks[pass->hits - 1] + 1) * LOD_BLOCK - scanner->size, 0);
    int scored = pass->hits * LOD_BLOCK - padding, crowd = top->k + top->k / 2 + 8;
    float threshold = pass->threshold, ceiling = NAN; /* which no score reaches */

    if (!scanner->matches && scanner->request->filter) {
        /* Best first, in widening bands, so that the filter is asked about few vectors. */
        for (int64_t band = 2 * (int64_t)crowd; outnumber(kernel, pass, scored, threshold, 2 * band);
             band *= 3) {
            float cut = lod_cut(kernel, pass->scores, scored, (int)band, (int)band / 2);
            if (!(cut > threshold) || cut >= ceiling)
                continue;
            offer(scanner, searcher, map, pass, scored, cut, ceiling);
            if (top->count >= top->k)
                lod_topk_shrink(top, &scanner->ranker);
            threshold = kernel_threshold(map, top->threshold);
            ceiling = cut;
        }
    } else if (!scanner->matches && outnumber(kernel, pass, scored, threshold, crowd)) {
        /* A tile that holds many more than k survivors can set a threshold by itself. */
        float cut = full_score(map, lod_cut(kernel, pass->scores, scored, top->k, top->k / 4 + 1));
        if (cut > top->threshold) {
            top->threshold = cut;
            top->tie_id = INT64_MAX;
            threshold = kernel_threshold(map, cut);
        }
    }
    offer(scanner, searcher, map, pass, scored, threshold, ceiling);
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

static void scan_group(lod_scanner *scanner, const lod_visit *visits, int count) {
    const lod_model *model = scanner->request->model;
    int32_t number = scanner->list;
    const lod_tables *tables[LOD_GROUP];
    score_map maps[LOD_GROUP];
    lod_pass *passes = scanner->passes;
    if (model->local_tables)
        build_local_tables(scanner, number, visits, count);
    for (int i = 0; i < count; i++) {
        const lod_searcher *searcher = visits[i].searcher;
        tables[i] = model->local_tables ? &scanner->local[i] : &searcher->tables;
        double constant = visits[i].base + (double)visits[i].side_weight * model->side_lows[number];
        maps[i].offset = searcher->query.offset + constant * searcher->query.gain;
        maps[i].gain = tables[i]->step * searcher->query.gain;
        passes[i].tables = tables[i]->entries;
        passes[i].zero = tables[i]->zeros[0];
        passes[i].side_weight = visits[i].side_weight * model->side_steps[number] / tables[i]->step;
        passes[i].threshold = kernel_threshold(maps[i], searcher->top.threshold);
    }
    int is_long = scanner->tile.rows > LOD_SEGMENT;
    if (is_long) {
        scan_segments(scanner, tables, count);
    } else {
        for (int i = 0; i < count; i++)
            lod_set_bars(scanner, &passes[i]);
        scanner->request->kernel->scan(&scanner->tile, passes, count);
    }
    for (int i = 0; i < count; i++) {
        if (!passes[i].hits)
            continue;
        if (!is_long)
            lod_score_hits(scanner, &passes[i]);
        collect(scanner, visits[i].searcher, maps[i], &passes[i]);
    }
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
    lod_tile *tile = &scanner->tile;
    prefetch_list(scanner->request, next);
    for (uint32_t first = 0; first < lod_size(list); first += LOD_TILE) {
        lod_open_tile(scanner, number, first);
        /* The last scan fetched only as many blocks as it read. */
        size_t fetched = (size_t)scanner->fetched_blocks * tile->stride,
               bytes = (size_t)tile->blocks * tile->stride;
        if (bytes > fetched)
            lod_prefetch_bytes(tile->codes + fetched, LOD_MIN(bytes - fetched, PREFETCH_BYTES));
        scanner->fetched_blocks = tile->blocks;
        uintptr_t ahead =
            first + LOD_TILE < lod_size(list) ? bytes : (uintptr_t)lists[next].codes - (uintptr_t)tile->codes;
        if (count > 2)
            lod_spread_tile(scanner);
        for (int done = 0; done < count; done += LOD_GROUP) {
            tile->ahead = done + LOD_GROUP < count ? 0 : ahead;
            prefetch_visits(model, visits + done, count - done + later_visits);
            scan_group(scanner, visits + done, LOD_MIN(count - done, LOD_GROUP));
        }
    }
}
