/* The kernel routines in plain C, written so that a compiler can vectorise them. The portable kernel
 * is made of these, and the others take those that they have no better form of. */
#ifndef LOD_PORTABLE_H
#define LOD_PORTABLE_H

#include "trellis.h"

LOD_INLINE int32_t portable_to_int16(float value) {
    value = LOD_MAX(value, -32768.0f);
    return (int32_t)LOD_MIN(value, 32767.0f);
}

LOD_INLINE void portable_set_bars(const lod_hurdle *hurdle, const float *inverse_scales, int blocks,
                                  lod_pass *pass) {
    const float *lenient = inverse_scales + (hurdle->need < 0);
    for (int block = 0; block < blocks; block++) {
        int32_t weight = portable_to_int16(hurdle->pull * inverse_scales[block]);
        int32_t bar = portable_to_int16(hurdle->need * lenient[block] + hurdle->offset +
                                        hurdle->lift * (float)LOD_MAX(weight, 0));
        pass->weights[block] = (uint16_t)weight * 0x10001u;
        pass->bars[block] = (uint16_t)bar * 0x10001u;
    }
}

LOD_INLINE void portable_score_blocks(const lod_tile *tile, lod_pass *pass) {
    for (int hit = 0; hit < pass->hits; hit++) {
        const int16_t *sums = pass->sums + hit * LOD_BLOCK;
        const float *scales = tile->scales + pass->blocks[hit] * LOD_BLOCK,
                    *sides = tile->sides + pass->blocks[hit] * LOD_BLOCK;
        float *scores = pass->scores + hit * LOD_BLOCK, side_weight = pass->side_weight;
        for (int j = 0; j < 4; j++)
            for (int i = 0; i < 8; i++)
                scores[8 * j + i] = (float)sums[j % 2 * 16 + 2 * i + j / 2] * scales[8 * j + i] +
                                    sides[8 * j + i] * side_weight;
    }
}

LOD_INLINE void portable_read_sides(const lod_tile *tile, float tilt, float *sides) {
    int shift = 8 - tile->side_bits;
    const float *scales = tile->scales;
    for (int block = 0; block < tile->blocks; block++, scales += LOD_BLOCK, sides += LOD_BLOCK) {
        uint32_t lanes[8];
        memcpy(lanes, lod_sides_of(tile, block), sizeof lanes);
        for (int j = 0; j < 4; j++)
            for (int i = 0; i < 8; i++)
                sides[j * 8 + i] = (float)((lanes[i] >> 8 * j & 255) >> shift) + tilt * scales[j * 8 + i];
    }
}

LOD_INLINE void portable_fill_runs(const float *values, const int *ends, int runs, float *out) {
    for (int run = 0, start = 0; run < runs; start = ends[run++]) {
        float value = values[run];
        /* Overshooting is cheaper than mispredicting the length of every run. */
        for (int at = start; at < ends[run]; at += 64)
            for (int i = 0; i < 64; i++)
                out[(size_t)at + (size_t)i] = value;
    }
}

LOD_INLINE void portable_blend(const lod_blend *given, int count, float *out) {
    const lod_blend terms = *given;
    for (int i = 0; i < count; i++) {
        float value = terms.scale * terms.products[i] + terms.shift;
        value = terms.gains ? value * terms.gains[i] : value;
        value = terms.extras[0] ? value + terms.weights[0] * terms.extras[0][i] : value;
        out[i] = terms.extras[1] ? value + terms.weights[1] * terms.extras[1][i] : value;
    }
}

LOD_INLINE void portable_word_products(const lod_codebooks *books, int m, const float *y, float *products) {
    float sums[LOD_WORDS] = {0};
    for (int j = books->bounds[m]; j < books->bounds[m + 1]; j++)
        for (int word = 0; word < LOD_WORDS; word++)
            sums[word] += y[j] * books->words[(size_t)j * LOD_WORDS + (size_t)word];
    memcpy(products, sums, sizeof sums);
}

LOD_INLINE void portable_multiply_words(const lod_codebooks *books, const float *y, float *products,
                                        float *lows, float *highs) {
    for (int m = 0; m < books->count; m++, products += LOD_WORDS) {
        float low = 0, high = 0;
        portable_word_products(books, m, y, products);
        for (int word = 0; word < LOD_WORDS; word++) {
            low = LOD_MIN(products[word], low);
            high = LOD_MAX(products[word], high);
        }
        lows[m] = low;
        highs[m] = high;
    }
}

LOD_INLINE void portable_round_tables(const float *products, const int32_t *floors, float gain, int count,
                                      uint8_t *tables) {
    for (int m = 0; m < count; m++, products += LOD_WORDS, tables += LOD_WORDS)
        for (int word = 0; word < LOD_WORDS; word++)
            tables[word] = (uint8_t)(lod_round(products[word] * gain) - floors[m]);
}

LOD_INLINE void portable_nearest_words(const lod_codebooks *books, const float *half_norms, const float *y,
                                       uint8_t *words) {
    for (int m = 0; m < books->count; m++, half_norms += LOD_WORDS) {
        float products[LOD_WORDS], best = -INFINITY;
        int nearest = 0;
        portable_word_products(books, m, y, products);
        for (int word = 0; word < LOD_WORDS; word++) {
            float merit = products[word] - half_norms[word];
            nearest = merit > best ? word : nearest;
            best = LOD_MAX(merit, best);
        }
        words[m] = (uint8_t)nearest;
    }
}

#define LOD_WEIGHED 2 /* a distance whose terms are weighted by `steps` */

LOD_INLINE float portable_term(const float *query, const void *row, const float *steps, int j, int format,
                               int is_distance) {
    float value = format == LOD_FLOAT32   ? ((const float *)row)[j]
                  : format == LOD_FLOAT16 ? lod_from_half(((const uint16_t *)row)[j])
                  : format == LOD_INT16   ? (float)((const int16_t *)row)[j]
                                          : (float)((const uint8_t *)row)[j];
    if (!is_distance)
        return query[j] * value;
    float gap = query[j] - (format >= LOD_UINT8 ? value * steps[j] : value);
    return is_distance == LOD_WEIGHED ? gap * gap * steps[j] : gap * gap;
}

LOD_INLINE float portable_compare(const float *query, const void *row, const float *steps, int d, int format,
                                  int is_distance) {
    float sums[16] = {0};
    int j = 0;
    for (; j + 16 <= d; j += 16)
        for (int lane = 0; lane < 16; lane++)
            sums[lane] += portable_term(query, row, steps, j + lane, format, is_distance);
    for (; j + 8 <= d; j += 8)
        for (int lane = 0; lane < 8; lane++)
            sums[lane] += portable_term(query, row, steps, j + lane, format, is_distance);
    for (int half = 8; half > 0; half /= 2)
        for (int lane = 0; lane < half; lane++)
            sums[lane] += sums[lane + half];
    for (; j < d; j++)
        sums[0] += portable_term(query, row, steps, j, format, is_distance);
    return sums[0];
}

/* Defines the comparisons of a kernel from one inlined routine. */
#define LOD_COMPARISON(prefix, name, routine, format, is_distance)                                           \
    prefix float name(const float *query, const void *row, const float *steps, int d) {                      \
        return routine(query, row, steps, d, format, is_distance);                                           \
    }
#define LOD_COMPARISONS(prefix, routine)                                                                     \
    LOD_COMPARISON(prefix, dot_float32, routine, LOD_FLOAT32, 0)                                             \
    LOD_COMPARISON(prefix, dot_float16, routine, LOD_FLOAT16, 0)                                             \
    LOD_COMPARISON(prefix, dot_uint8, routine, LOD_UINT8, 0)                                                 \
    LOD_COMPARISON(prefix, distance_float32, routine, LOD_FLOAT32, 1)                                        \
    LOD_COMPARISON(prefix, distance_float16, routine, LOD_FLOAT16, 1)                                        \
    LOD_COMPARISON(prefix, distance_uint8, routine, LOD_UINT8, 1)                                            \
    LOD_COMPARISON(prefix, dot_int16, routine, LOD_INT16, 0)                                                 \
    LOD_COMPARISON(prefix, distance_int16, routine, LOD_INT16, 1)                                            \
    prefix float weigh_gaps(const float *a, const float *b, const float *weights, int d) {                   \
        return routine(a, b, weights, d, LOD_FLOAT32, LOD_WEIGHED);                                          \
    }

LOD_INLINE int32_t portable_dot_bytes(const int16_t *x, const int8_t *row, int d) {
    int32_t sum = 0;
    for (int j = 0; j < d; j++)
        sum += x[j] * (int16_t)row[j];
    return sum;
}

LOD_INLINE void portable_round_to_int16(const float *x, float gain, int count, int16_t *out) {
    for (int i = 0; i < count; i++)
        out[i] = (int16_t)lod_round(x[i] * gain);
}

LOD_INLINE void portable_extremes(const float *values, int count, float *low, float *high) {
    float least = INFINITY, most = -INFINITY;
    for (int i = 0; i < count; i++) {
        least = LOD_MIN(values[i], least);
        most = LOD_MAX(values[i], most);
    }
    *low = least;
    *high = most;
}

LOD_INLINE int portable_count_from(const float *values, int count, float threshold) {
    int found = 0;
    for (int i = 0; i < count; i++)
        found += values[i] >= threshold;
    return found;
}

LOD_INLINE int portable_select_from(const float *values, int count, float threshold, int *indices) {
    int found = 0;
    for (int i = 0; i < count; i++) {
        indices[found] = i;
        found += values[i] >= threshold;
    }
    return found;
}

/* Counting each key's rank takes no branch, which beats fewer but mispredicted comparisons. */
LOD_INLINE void portable_sort_few(const int64_t *keys, int count, int64_t *sorted) {
    for (int i = 0; i < count; i++) {
        int64_t rank = 0;
        for (int j = 0; j < count; j++)
            rank += keys[j] < keys[i];
        sorted[rank] = keys[i];
    }
}

/* A kernel with the plain C form of every routine but these. */
#define LOD_PORTABLE_KERNEL(name, own_scan, own_project, own_expand, own_extend_paths)                       \
    LOD_COMPARISONS(static, portable_compare)                                                                \
    const lod_kernel name = {                                                                                \
        .scan = own_scan,                                                                                    \
        .set_bars = portable_set_bars,                                                                       \
        .score_blocks = portable_score_blocks,                                                               \
        .read_sides = portable_read_sides,                                                                   \
        .fill_runs = portable_fill_runs,                                                                     \
        .project = own_project,                                                                              \
        .blend = portable_blend,                                                                             \
        .multiply_words = portable_multiply_words,                                                           \
        .round_tables = portable_round_tables,                                                               \
        .nearest_words = portable_nearest_words,                                                             \
        .dot = {dot_float32, dot_float16, dot_uint8, dot_int16},                                             \
        .distance = {distance_float32, distance_float16, distance_uint8, distance_int16},                    \
        .round_to_int16 = portable_round_to_int16,                                                           \
        .extremes = portable_extremes,                                                                       \
        .count_from = portable_count_from,                                                                   \
        .select_from = portable_select_from,                                                                 \
        .dot_bytes = portable_dot_bytes,                                                                     \
        .weigh_gaps = weigh_gaps,                                                                            \
        .expand = own_expand,                                                                                \
        .price_levels = portable_price_levels,                                                               \
        .extend_paths = own_extend_paths,                                                                    \
        .sort_few = portable_sort_few,                                                                       \
    }

#endif
