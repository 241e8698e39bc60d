/* The AVX2 routines around the scan, which the AVX2 and AVX-512 kernels share. */
#ifndef LOD_X86_H
#define LOD_X86_H

#include "portable.h"

#ifdef LOD_EMULATE_AVX512 /* lets a CPU with only AVX2 test the AVX-512 kernel */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#undef _mm512_madd_epi16 /* SIMDe 0.7.4's alias has the wrong arguments */
#define _mm512_madd_epi16 simde_mm512_madd_epi16
#else
#include <immintrin.h>
#endif

/* clang-cl omits from immintrin.h what no flag enables. Each of these needs those above it. */
#ifdef LOD_CLANG_CL
#include <smmintrin.h>

#include <avxintrin.h>

#include <avx2intrin.h>
#include <avx512fintrin.h>
#include <bmiintrin.h>
#include <f16cintrin.h>

#include <avx512bwintrin.h>
#endif

#define AVX2 LOD_TARGET("avx2,f16c,bmi,popcnt")

AVX2 LOD_INLINE __m256i load_bytes(const void *address) {
    return _mm256_loadu_si256((const __m256i *)address);
}

LOD_INLINE int32_t load_pair(const int16_t *address) {
    int32_t pair;
    memcpy(&pair, address, sizeof pair);
    return pair;
}

AVX2 LOD_INLINE __m256 spread_max(__m256 values) {
    values = _mm256_max_ps(values, _mm256_permute2f128_ps(values, values, 1));
    values = _mm256_max_ps(values, _mm256_permute_ps(values, 0x4e));
    return _mm256_max_ps(values, _mm256_permute_ps(values, 0xb1));
}

AVX2 LOD_INLINE __m256i to_int16(__m256 values) {
    return _mm256_cvttps_epi32(
        _mm256_min_ps(_mm256_max_ps(values, _mm256_set1_ps(-32768)), _mm256_set1_ps(32767)));
}

AVX2 LOD_INLINE void store_twice_over(uint32_t *out, __m256i values) {
    _mm256_storeu_si256((__m256i *)out, _mm256_blend_epi16(values, _mm256_slli_epi32(values, 16), 0xaa));
}

AVX2 static void set_bars(const lod_hurdle *hurdle, const float *inverse_scales, int blocks, lod_pass *pass) {
    const float *lenient = inverse_scales + (hurdle->need < 0);
    __m256 need = _mm256_set1_ps(hurdle->need), offset = _mm256_set1_ps(hurdle->offset);
    __m256 pull = _mm256_set1_ps(hurdle->pull), lift = _mm256_set1_ps(hurdle->lift);
    for (int block = 0; block < blocks; block += 8) {
        __m256i weights = to_int16(_mm256_mul_ps(pull, _mm256_loadu_ps(inverse_scales + block)));
        __m256 lifts = _mm256_mul_ps(lift, _mm256_max_ps(_mm256_cvtepi32_ps(weights), _mm256_setzero_ps()));
        __m256 bars = _mm256_add_ps(_mm256_mul_ps(need, _mm256_loadu_ps(lenient + block)), offset);
        store_twice_over(pass->weights + block, weights);
        store_twice_over(pass->bars + block, to_int16(_mm256_add_ps(bars, lifts)));
    }
}

/* Writes the block down whether it passed or not, since a branch here could not be predicted. */
AVX2 LOD_INLINE void note_block(int block, __m256i even, __m256i odd, int has_passed, const lod_pass *pass,
                                int *hits) {
    int hit = *hits;
    __m256i *sums = (__m256i *)(pass->sums + hit * LOD_BLOCK);
    _mm256_storeu_si256(sums, even);
    _mm256_storeu_si256(sums + 1, odd);
    pass->blocks[hit] = block;
    *hits = hit + has_passed;
}

AVX2 static void score_blocks(const lod_tile *tile, lod_pass *given) {
    const lod_pass pass = *given;
    __m256 side_weight = _mm256_set1_ps(pass.side_weight);
    __m256i low_half = _mm256_set1_epi32(1);
    for (int hit = 0; hit < pass.hits; hit++) {
        __m256i even = load_bytes(pass.sums + hit * LOD_BLOCK),
                odd = load_bytes(pass.sums + hit * LOD_BLOCK + 16);
        __m256i sums[4] = {_mm256_madd_epi16(even, low_half), _mm256_madd_epi16(odd, low_half),
                           _mm256_srai_epi32(even, 16), _mm256_srai_epi32(odd, 16)};
        const float *scales = tile->scales + pass.blocks[hit] * LOD_BLOCK,
                    *sides = tile->sides + pass.blocks[hit] * LOD_BLOCK;
        LOD_UNROLL
        for (int j = 0; j < 4; j++) {
            __m256 scaled = _mm256_mul_ps(_mm256_cvtepi32_ps(sums[j]), _mm256_loadu_ps(scales + 8 * j));
            _mm256_storeu_ps(
                pass.scores + hit * LOD_BLOCK + 8 * j,
                _mm256_add_ps(scaled, _mm256_mul_ps(_mm256_loadu_ps(sides + 8 * j), side_weight)));
        }
    }
}

AVX2 static void read_sides(const lod_tile *tile, float tilt, float *sides) {
    int shift = 8 - tile->side_bits;
    const float *scales = tile->scales;
    const uint8_t *codes = tile->codes;
    size_t stride = tile->stride;
    __m256i mask = _mm256_set1_epi32(0xff >> shift), shifts = _mm256_set1_epi32(shift);
    for (int left = tile->blocks; left > 0; left--, codes += stride) {
        __m256i bytes = _mm256_srlv_epi32(load_bytes(codes + lod_side_row_offset(stride)), shifts);
        LOD_UNROLL
        for (int j = 0; j < 4; j++, sides += 8, scales += 8, bytes = _mm256_srli_epi32(bytes, 8))
            _mm256_storeu_ps(sides,
                             _mm256_add_ps(_mm256_cvtepi32_ps(_mm256_and_si256(bytes, mask)),
                                           _mm256_mul_ps(_mm256_set1_ps(tilt), _mm256_loadu_ps(scales))));
    }
}

AVX2 static void fill_runs(const float *values, const int *ends, int runs, float *out) {
    portable_fill_runs(values, ends, runs, out);
}

AVX2 static void blend(const lod_blend *terms, int count, float *out) { portable_blend(terms, count, out); }

AVX2 LOD_INLINE void word_products(const lod_codebooks *books, int m, const float *y, __m256 *products) {
    products[0] = products[1] = _mm256_setzero_ps();
    for (int j = books->bounds[m]; j < books->bounds[m + 1]; j++) {
        const float *words = books->words + (size_t)j * LOD_WORDS;
        __m256 value = _mm256_broadcast_ss(y + j);
        products[0] = _mm256_add_ps(products[0], _mm256_mul_ps(value, _mm256_loadu_ps(words)));
        products[1] = _mm256_add_ps(products[1], _mm256_mul_ps(value, _mm256_loadu_ps(words + 8)));
    }
}

AVX2 static void multiply_words(const lod_codebooks *books, const float *y, float *products, float *lows,
                                float *highs) {
    __m256 zero = _mm256_setzero_ps();
    for (int m = 0; m < books->count; m++, products += LOD_WORDS) {
        __m256 halves[2];
        word_products(books, m, y, halves);
        _mm256_storeu_ps(products, halves[0]);
        _mm256_storeu_ps(products + 8, halves[1]);
        /* One reduction serves both extremes: the highs in one lane, the negated lows in the other. */
        __m256 high = _mm256_max_ps(halves[0], halves[1]);
        __m256 low = _mm256_sub_ps(zero, _mm256_min_ps(halves[0], halves[1]));
        __m256 both =
            _mm256_max_ps(_mm256_blend_ps(high, low, 0xf0), _mm256_permute2f128_ps(high, low, 0x21));
        both = _mm256_max_ps(both, _mm256_permute_ps(both, 0x4e));
        both = _mm256_max_ps(_mm256_max_ps(both, _mm256_permute_ps(both, 0xb1)), zero);
        highs[m] = _mm_cvtss_f32(_mm256_castps256_ps128(both));
        lows[m] = -_mm_cvtss_f32(_mm256_extractf128_ps(both, 1));
    }
}

/* Sixteen floats times `gain`, rounded, as 16-bit lanes in order. */
AVX2 LOD_INLINE __m256i round_sixteen(const float *values, __m256 gain) {
    __m256i first = _mm256_cvtps_epi32(_mm256_mul_ps(_mm256_loadu_ps(values), gain));
    __m256i second = _mm256_cvtps_epi32(_mm256_mul_ps(_mm256_loadu_ps(values + 8), gain));
    return _mm256_permute4x64_epi64(_mm256_packs_epi32(first, second), 0xd8);
}

AVX2 static void round_tables(const float *products, const int32_t *floors, float gain, int count,
                              uint8_t *tables) {
    for (int m = 0; m < count; m++, products += LOD_WORDS, tables += LOD_WORDS) {
        __m256i entries = _mm256_sub_epi16(round_sixteen(products, _mm256_set1_ps(gain)),
                                           _mm256_set1_epi16((short)floors[m]));
        _mm_storeu_si128((__m128i *)tables, _mm_packus_epi16(_mm256_castsi256_si128(entries),
                                                             _mm256_extracti128_si256(entries, 1)));
    }
}

AVX2 static void round_to_int16(const float *x, float gain, int count, int16_t *out) {
    int i = 0;
    for (; i + 16 <= count; i += 16)
        _mm256_storeu_si256((__m256i *)(out + i), round_sixteen(x + i, _mm256_set1_ps(gain)));
    portable_round_to_int16(x + i, gain, count - i, out + i);
}

AVX2 static void nearest_words(const lod_codebooks *books, const float *half_norms, const float *y,
                               uint8_t *words) {
    for (int m = 0; m < books->count; m++, half_norms += LOD_WORDS) {
        __m256 halves[2];
        word_products(books, m, y, halves);
        __m256 first = _mm256_sub_ps(halves[0], _mm256_loadu_ps(half_norms));
        __m256 second = _mm256_sub_ps(halves[1], _mm256_loadu_ps(half_norms + 8));
        __m256 best = spread_max(_mm256_max_ps(first, second));
        int mask = _mm256_movemask_ps(_mm256_cmp_ps(first, best, _CMP_EQ_OQ)) |
                   _mm256_movemask_ps(_mm256_cmp_ps(second, best, _CMP_EQ_OQ)) << 8;
        words[m] = (uint8_t)(_tzcnt_u32((unsigned)mask) % LOD_WORDS);
    }
}

AVX2 LOD_INLINE __m256 eight_terms(const float *query, const void *row, const float *steps, int j, int format,
                                   int is_distance) {
    __m256 values, wanted = _mm256_loadu_ps(query + j);
    if (format == LOD_FLOAT32)
        values = _mm256_loadu_ps((const float *)row + j);
    else if (format == LOD_FLOAT16)
        values = _mm256_cvtph_ps(_mm_loadu_si128((const __m128i *)((const uint16_t *)row + j)));
    else if (format == LOD_INT16)
        values = _mm256_cvtepi32_ps(
            _mm256_cvtepi16_epi32(_mm_loadu_si128((const __m128i *)((const int16_t *)row + j))));
    else
        values = _mm256_cvtepi32_ps(
            _mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)((const uint8_t *)row + j))));
    if (!is_distance)
        return _mm256_mul_ps(wanted, values);
    if (format >= LOD_UINT8)
        values = _mm256_mul_ps(values, _mm256_loadu_ps(steps + j));
    __m256 gaps = _mm256_sub_ps(wanted, values);
    gaps = _mm256_mul_ps(gaps, gaps);
    return is_distance == LOD_WEIGHED ? _mm256_mul_ps(gaps, _mm256_loadu_ps(steps + j)) : gaps;
}

AVX2 LOD_INLINE float compare(const float *query, const void *row, const float *steps, int d, int format,
                              int is_distance) {
    __m256 first = _mm256_setzero_ps(), second = first;
    int j = 0;
    for (; j + 16 <= d; j += 16) {
        first = _mm256_add_ps(first, eight_terms(query, row, steps, j, format, is_distance));
        second = _mm256_add_ps(second, eight_terms(query, row, steps, j + 8, format, is_distance));
    }
    if (j + 8 <= d) {
        first = _mm256_add_ps(first, eight_terms(query, row, steps, j, format, is_distance));
        j += 8;
    }
    first = _mm256_add_ps(first, second);
    __m128 four = _mm_add_ps(_mm256_castps256_ps128(first), _mm256_extractf128_ps(first, 1));
    __m128 two = _mm_add_ps(four, _mm_movehl_ps(four, four));
    float sum = _mm_cvtss_f32(_mm_add_ss(two, _mm_movehdup_ps(two)));
    for (; j < d; j++)
        sum += format == LOD_FLOAT16 && !is_distance
                   ? query[j] * _mm_cvtss_f32(_mm_cvtph_ps(_mm_cvtsi32_si128(((const uint16_t *)row)[j])))
                   : portable_term(query, row, steps, j, format, is_distance);
    return sum;
}

LOD_COMPARISONS(AVX2 static, compare)

AVX2 static int32_t dot_bytes(const int16_t *x, const int8_t *row, int d) {
    return portable_dot_bytes(x, row, d);
}

AVX2 static void extremes(const float *values, int count, float *low, float *high) {
    if (count < 8) {
        portable_extremes(values, count, low, high);
        return;
    }
    __m256 least = _mm256_loadu_ps(values + count - 8), most = least;
    for (int i = 0; i + 8 < count; i += 8) {
        least = _mm256_min_ps(_mm256_loadu_ps(values + i), least);
        most = _mm256_max_ps(_mm256_loadu_ps(values + i), most);
    }
    *low = -_mm256_cvtss_f32(spread_max(_mm256_sub_ps(_mm256_setzero_ps(), least)));
    *high = _mm256_cvtss_f32(spread_max(most));
}

AVX2 static void sort_few(const int64_t *keys, int count, int64_t *sorted) {
    if (count < 4) {
        portable_sort_few(keys, count, sorted);
        return;
    }
    for (int i = 0; i < count; i += 4) {
        const int64_t *four = keys + LOD_MIN(i, count - 4);
        __m256i mine = load_bytes(four), below = _mm256_setzero_si256();
        for (int j = 0; j < count; j++)
            below = _mm256_sub_epi64(below, _mm256_cmpgt_epi64(mine, _mm256_set1_epi64x(keys[j])));
        int64_t ranks[4];
        _mm256_storeu_si256((__m256i *)ranks, below);
        for (int j = 0; j < 4; j++)
            sorted[ranks[j]] = four[j];
    }
}

AVX2 static void price_levels(const lod_trellis *trellis, const float *y, int32_t *firsts, float *costs) {
    portable_price_levels(trellis, y, firsts, costs);
}

/* The file that uses this defines scan, project, expand, extend_paths, count_from and select_from. */
#define LOD_X86_KERNEL(name)                                                                                 \
    const lod_kernel name = {                                                                                \
        .scan = scan,                                                                                        \
        .set_bars = set_bars,                                                                                \
        .score_blocks = score_blocks,                                                                        \
        .read_sides = read_sides,                                                                            \
        .fill_runs = fill_runs,                                                                              \
        .project = project,                                                                                  \
        .blend = blend,                                                                                      \
        .multiply_words = multiply_words,                                                                    \
        .round_tables = round_tables,                                                                        \
        .nearest_words = nearest_words,                                                                      \
        .dot = {dot_float32, dot_float16, dot_uint8, dot_int16},                                             \
        .distance = {distance_float32, distance_float16, distance_uint8, distance_int16},                    \
        .round_to_int16 = round_to_int16,                                                                    \
        .extremes = extremes,                                                                                \
        .count_from = count_from,                                                                            \
        .select_from = select_from,                                                                          \
        .dot_bytes = dot_bytes,                                                                              \
        .weigh_gaps = weigh_gaps,                                                                            \
        .expand = expand,                                                                                    \
        .price_levels = price_levels,                                                                        \
        .extend_paths = extend_paths,                                                                        \
        .sort_few = sort_few,                                                                                \
    }

#endif
