/* One list, scanned for the queries that probe it:
 *
 *     score = base + scale * ADC(code) + side_weight * side value
 *
 * The kernel works in table steps and leaves out what is constant over the list. Where a second stage
 * follows, that is the score of a head, and the whole code's lies within a margin of it. */
#include "search.h"

#define BURST_BYTES 8192
#define LEAD_BYTES 4096 /* for a lone query; a whole list ahead would fetch past the end of a shorter one */
#define WIDEST_MARGIN 1e18f
#define RANGE_DEVIATIONS 4.0f /* at least: a range search has no last result to be unsure of */
#define NARROW_FILTER 48      /* one that passes fewer than one in this many */

void lod_scanner_take(lod_scanner *scanner, lod_arena *arena, int capacity) {
    const lod_model *model = scanner->request->model;
    lod_ranker_take(&scanner->ranker, arena, capacity);
    scanner->finisher.request = scanner->request;
    lod_finisher_take(&scanner->finisher, arena);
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
    scanner->shifted =
        lod_take(arena, model->local_tables ? LOD_GROUP * (size_t)model->partition.d : 0, sizeof(float));
    scanner->shortened = lod_take(arena, LOD_GROUP * lod_width(&model->decoder), sizeof(int16_t));
    scanner->rotated = lod_take(arena, LOD_GROUP * lod_height(&model->decoder), sizeof(float));
    for (int i = 0; i < LOD_GROUP && model->local_tables; i++) {
        scanner->local[i].entries = lod_take(arena, lod_table_bytes(model), 1);
        scanner->local[i].zeros = lod_take(arena, lod_segments(model), sizeof(int));
    }
}

/* Codes too long for 16-bit sums are scanned a segment at a time, and all their scores added. */
static void scan_segments(lod_scanner *scanner, const lod_tables **tables, int count) {
    const lod_model *model = scanner->request->model;
    lod_tile tile = scanner->tile;
    lod_pass parts[LOD_GROUP], *passes = scanner->passes;
    for (int i = 0; i < count; i++) {
        parts[i] = passes[i];
        parts[i].threshold = -INFINITY;
        lod_set_bars(scanner, &parts[i], (lod_margin){0});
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

static void build_local_tables(lod_scanner *scanner, int32_t number, const lod_visit *visits, int count) {
    const lod_kernel *kernel = scanner->request->kernel;
    const lod_model *model = scanner->request->model;
    int d = model->partition.d;
    const float *centre = model->partition.centres + (size_t)number * (size_t)d;
    for (int i = 0; i < count; i++)
        for (int j = 0; j < d; j++)
            scanner->shifted[i * d + j] = visits[i].searcher->query.values[j] - centre[j];
    lod_project(kernel, &model->decoder, scanner->shifted, count, scanner->shortened, scanner->rotated);
    for (int i = 0; i < count; i++)
        lod_build_tables(kernel, model, scanner->rotated + i * lod_height(&model->decoder),
                         &scanner->table_scratch, &scanner->local[i]);
}

/* A range search looks for vectors that lie along the query, and so does the part of them in their tails.
 * This is that part's product with the query, for a vector just inside the radius. */
static float tail_at_radius(const lod_scanner *scanner, const lod_visit *visit, float level) {
    const lod_model *model = scanner->request->model;
    const lod_query *query = &visit->searcher->query;
    int32_t list = scanner->list;
    double needed = (visit->searcher->top.threshold - query->offset) / query->gain - visit->base;
    double side = model->side_lows[list] + model->side_steps[list] * (float)(1 << model->side_bits) / 2 +
                  model->side_tilts[list] * level;
    needed += model->is_l2 ? level * level / 2 : -visit->side_weight * side;
    float norm = model->is_l2 ? sqrtf(-2 * visit->base) : query->scale * LOD_SHORT_NORM;
    return needed > 0 ? model->tail_share * (float)LOD_MIN(needed / level, norm) : 0;
}

static lod_margin margin_of(const lod_scanner *scanner, const lod_visit *visit, float step,
                            const float *local) {
    const lod_model *model = scanner->request->model;
    if (!model->has_second_stage)
        return (lod_margin){0};
    size_t list = (size_t)scanner->list;
    float level = model->levels[list * LOD_LEVELS + LOD_LEVELS / 2], error = visit->searcher->head_error;
    if (model->local_tables)
        error = lod_head_error(&scanner->finisher, local, NULL);
    else if (model->is_l2 && !model->restorer.rows)
        error = lod_head_error(&scanner->finisher, visit->searcher->rotated,
                               model->rotated_centres + list * lod_height(&model->decoder));
    /* The roundings of the tables and of the side value are uniform over a step. */
    float steps = error / step, side_step = visit->side_weight * model->side_steps[list] / step;
    steps = LOD_MIN(steps, WIDEST_MARGIN);
    side_step = LOD_MIN(fabsf(side_step), WIDEST_MARGIN);
    float per_scale = sqrtf(steps * steps + (float)model->codebooks.count / 12),
          least = LOD_MIN(per_scale * model->levels[list * LOD_LEVELS + LOD_LEVELS - 1], WIDEST_MARGIN);
    float flat =
        model->is_l2 || model->fine_side_bits ? sqrtf(least * least + side_step * side_step / 12) - least : 0;
    float deviations = scanner->matches ? LOD_MAX(scanner->request->deviations, RANGE_DEVIATIONS)
                                        : scanner->request->deviations;
    per_scale =
        per_scale * deviations + (scanner->matches ? tail_at_radius(scanner, visit, level) / step : 0);
    return (lod_margin){LOD_MIN(per_scale, WIDEST_MARGIN), LOD_MAX(flat, 0) * deviations};
}

static void scan_group(lod_scanner *scanner, const lod_visit *visits, int count) {
    const lod_model *model = scanner->request->model;
    int32_t number = scanner->list;
    const lod_tables *tables[LOD_GROUP];
    lod_score_map maps[LOD_GROUP];
    lod_margin margins[LOD_GROUP];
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
        passes[i].threshold = lod_kernel_threshold(maps[i], searcher->top.threshold);
        margins[i] = margin_of(scanner, &visits[i], tables[i]->step,
                               scanner->rotated + i * lod_height(&model->decoder));
    }
    int is_long = scanner->tile.rows > LOD_SEGMENT;
    if (is_long) {
        scan_segments(scanner, tables, count);
    } else {
        for (int i = 0; i < count; i++)
            lod_set_bars(scanner, &passes[i], margins[i]);
        scanner->request->kernel->scan(&scanner->tile, passes, count);
    }
    for (int i = 0; i < count; i++) {
        if (!passes[i].hits)
            continue;
        if (!is_long)
            lod_score_hits(scanner, &passes[i]);
        lod_collect(scanner, &visits[i], maps[i], margins[i], &passes[i]);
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

/* Where few ids pass, nearly all would be asked about anyway. Asking first does that once for all the
 * visits, and spares the scores of the rest. Returns whether the tile is worth a scan. */
static int sift_tile(lod_scanner *scanner) {
    const lod_request *request = scanner->request;
    lod_sieve *sieve = &scanner->sieve;
    const int64_t *range = request->filter->range;
    int is_short_range =
        range && ((double)range[1] - (double)range[0]) * NARROW_FILTER < (double)request->store->total;
    sieve->is_known =
        sieve->asked < 4 * NARROW_FILTER ? is_short_range : sieve->asked > NARROW_FILTER * sieve->admitted;
    if (!sieve->is_known)
        return 1;
    uint32_t admitted = lod_sift(request->filter, &request->store->lists[scanner->list], scanner->first,
                                 (uint32_t)scanner->size, sieve->blocks);
    sieve->asked += scanner->size;
    sieve->admitted += admitted;
    return admitted > 0;
}

void lod_scan_list(lod_scanner *scanner, int32_t number, const lod_visit *visits, int count, int32_t next,
                   int later_visits) {
    const lod_model *model = scanner->request->model;
    const lod_list *lists = scanner->request->store->lists, *list = &lists[number];
    lod_tile *tile = &scanner->tile;
    prefetch_list(scanner->request, next);
    for (uint32_t first = 0; first < lod_size(list); first += LOD_TILE) {
        lod_open_tile(scanner, number, first);
        if (scanner->request->filter && !sift_tile(scanner))
            continue;
        size_t bytes = (size_t)tile->blocks * tile->stride,
               lead = count > 1 ? bytes : LOD_MIN(bytes, LEAD_BYTES);
        if (lead > scanner->fetched) /* the last scan ran less far ahead */
            lod_prefetch_bytes(tile->codes + scanner->fetched, LOD_MIN(lead - scanner->fetched, BURST_BYTES));
        scanner->fetched = lead;
        tile->end = (uintptr_t)tile->codes + bytes;
        tile->leap = first + LOD_TILE < lod_size(list) ? 0 : (uintptr_t)lists[next].codes - tile->end;
        if (count > 2)
            lod_spread_tile(scanner);
        for (int done = 0; done < count; done += LOD_GROUP) {
            tile->ahead = done + LOD_GROUP < count ? 0 : lead;
            prefetch_visits(model, visits + done, count - done + later_visits);
            scan_group(scanner, visits + done, LOD_MIN(count - done, LOD_GROUP));
        }
    }
}
