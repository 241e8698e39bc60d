/* AVX-512 F and BW. A register holds the same 32-byte row of two blocks (layout.h), and vpshufb reads one
 * table in all four lanes. Up to four look-ups are added in 8 bits, which the tables' scale allows, and at
 * most LOD_SEGMENT such bytes in 16. */
#include "kernel.h"

#ifdef LOD_X86
#include "x86.h"

#ifdef LOD_EMULATE_AVX512
#define AVX512 AVX2
#define to_floats(integers) __builtin_convertvector((__v16si)(integers), __m512)
#else
#define AVX512 LOD_TARGET("avx2,f16c,bmi,popcnt,avx512f,avx512bw")
#define to_floats _mm512_cvtepi32_ps
#endif

#if defined(__GNUC__) && !defined(LOD_EMULATE_AVX512)
#define KEEP(sum) __asm__("" : "+v"(sum)) /* or the compiler regroups the sums and spills them */
#else
#define KEEP(sum)
#endif

AVX512 LOD_INLINE __m512i join(__m256i lower, __m256i upper) {
    return _mm512_inserti64x4(_mm512_castsi256_si512(lower), upper, 1);
}

AVX512 LOD_INLINE __m512i load_rows(const uint8_t *codes, size_t gap) {
    return join(load_bytes(codes), load_bytes(codes + gap));
}

/* One word across the lower half, and the next across the upper. */
AVX512 LOD_INLINE __m512i load_halves(const uint32_t *words) {
    return _mm512_mask_set1_epi32(_mm512_set1_epi32((int)words[0]), 0xff00, (int)words[1]);
}

AVX512 LOD_INLINE __m512i look_up(const uint8_t *table, __m512i nibbles) {
    return _mm512_shuffle_epi8(_mm512_broadcast_i32x4(_mm_loadu_si128((const __m128i *)table)), nibbles);
}

/* `mixed` sums the bytes in pairs, as 16-bit lanes, and `odd` the upper byte of each pair alone;
 * the lower bytes' sums follow from the two at the end. */
AVX512 LOD_INLINE void add_rows(const uint8_t *codes, size_t gap, const uint8_t *const *tables, size_t row,
                                int is_paired, __m512i *mixed, __m512i *odd, int count) {
    __m512i mask = _mm512_set1_epi8(15), nibbles[4];
    size_t at = row * LOD_BLOCK;
    LOD_UNROLL
    for (int i = 0; i <= is_paired; i++) {
        __m512i bytes = load_rows(codes + at + 2 * LOD_BLOCK * i, gap);
        nibbles[2 * i] = _mm512_and_si512(bytes, mask);
        nibbles[2 * i + 1] = _mm512_and_si512(_mm512_srli_epi16(bytes, 4), mask);
    }
    LOD_UNROLL
    for (int q = 0; q < count; q++) {
        const uint8_t *table = tables[q] + at;
        __m512i sum = _mm512_add_epi8(look_up(table, nibbles[0]), look_up(table + 16, nibbles[1]));
        if (is_paired) {
            sum = _mm512_add_epi8(sum, look_up(table + 64, nibbles[2]));
            sum = _mm512_add_epi8(sum, look_up(table + 80, nibbles[3]));
        }
        mixed[q] = _mm512_add_epi16(mixed[q], sum);
        odd[q] = _mm512_add_epi16(odd[q], _mm512_srli_epi16(sum, 8));
        KEEP(mixed[q]);
        KEEP(odd[q]);
    }
}

AVX512 LOD_INLINE void sift_blocks(int block, int is_pair, __m512i even, __m512i odd, const __m512i *sides,
                                   const lod_pass *pass, int *hits) {
    __m512i weights = load_halves(pass->weights + block);
    __m512i best = _mm512_max_epi16(_mm512_adds_epi16(even, _mm512_mulhi_epi16(sides[0], weights)),
                                    _mm512_adds_epi16(odd, _mm512_mulhi_epi16(sides[1], weights)));
    uint32_t passed = _mm512_cmpge_epi16_mask(best, load_halves(pass->bars + block));
    note_block(block, _mm512_castsi512_si256(even), _mm512_castsi512_si256(odd), (passed & 0xffff) != 0, pass,
               hits);
    if (is_pair)
        note_block(block + 1, _mm512_extracti64x4_epi64(even, 1), _mm512_extracti64x4_epi64(odd, 1),
                   passed >> 16 != 0, pass, hits);
}

AVX512 LOD_INLINE void scan_group(const lod_tile *given, lod_pass *passes, int count) {
    const lod_tile tile = *given;
    const uint8_t *tables[LOD_GROUP];
    __m512i starts[LOD_GROUP][2], side_mask = _mm512_set1_epi16(lod_side_mask(&tile));
    int hits[LOD_GROUP] = {0};
    LOD_UNROLL
    for (int q = 0; q < count; q++) {
        tables[q] = passes[q].tables;
        starts[q][1] = _mm512_set1_epi16((short)-passes[q].zero);
        starts[q][0] = _mm512_add_epi16(starts[q][1], _mm512_slli_epi16(starts[q][1], 8));
    }
    for (int block = 0; block < tile.blocks; block += 2) {
        /* A last block with no partner fills both halves. */
        size_t gap = block + 1 < tile.blocks ? tile.stride : 0, row = 0;
        const uint8_t *codes = lod_rows_of(&tile, block);
        __m512i mixed[LOD_GROUP], odd[LOD_GROUP];
        LOD_UNROLL
        for (int q = 0; q < count; q++) {
            mixed[q] = starts[q][0];
            odd[q] = starts[q][1];
        }
        for (; row < 4 * (size_t)tile.quads; row += 4) {
            LOD_UNROLL
            for (size_t first = 0; first < 2; first++) {
                lod_prefetch_ahead(&tile, codes + (row + 2 * first) * LOD_BLOCK);
                lod_prefetch_ahead(&tile, codes + gap + (row + 2 * first) * LOD_BLOCK);
                add_rows(codes, gap, tables, row + first, 1, mixed, odd, count);
            }
        }
        lod_prefetch_ahead(&tile, codes + row * LOD_BLOCK);
        lod_prefetch_ahead(&tile, codes + gap + row * LOD_BLOCK);
        for (; row < (size_t)tile.rows; row++)
            add_rows(codes, gap, tables, row, 0, mixed, odd, count);
        __m512i bytes = load_rows(lod_sides_of(&tile, block), gap);
        __m512i sides[2] = {_mm512_and_si512(_mm512_slli_epi16(bytes, 7), side_mask),
                            _mm512_and_si512(_mm512_srli_epi16(bytes, 1), side_mask)};
        LOD_UNROLL
        for (int q = 0; q < count; q++)
            sift_blocks(block, gap != 0, _mm512_sub_epi16(mixed[q], _mm512_slli_epi16(odd[q], 8)), odd[q],
                        sides, &passes[q], &hits[q]);
    }
    for (int q = 0; q < count; q++)
        passes[q].hits = hits[q];
}

AVX512 static void scan(const lod_tile *tile, lod_pass *passes, int count) {
    LOD_FOR_GROUP(count, scan_group, tile, passes);
}

AVX512 LOD_INLINE void project_group(const lod_matrix *matrix, const int16_t *x, const float *scales,
                                     float *out, int is_narrow, int count) {
    size_t width = LOD_ROUND_UP((size_t)matrix->columns, 2);
    size_t height = LOD_ROUND_UP((size_t)matrix->rows, LOD_PANEL);
    const uint8_t *values = matrix->values;
    size_t value_size = is_narrow ? 1 : 2;
    for (size_t first = 0; first < height; first += LOD_PANEL) {
        __m512i sums[LOD_GROUP];
        for (int q = 0; q < count; q++)
            sums[q] = _mm512_setzero_si512();
        for (size_t j = 0; j < width; j += 2, values += 2 * LOD_PANEL * value_size) {
            __m512i rows = is_narrow ? _mm512_cvtepi8_epi16(load_bytes(values)) : _mm512_loadu_si512(values);
            LOD_UNROLL
            for (int q = 0; q < count; q++) {
                __m512i pair = _mm512_set1_epi32(load_pair(x + q * width + j));
                sums[q] = _mm512_add_epi32(sums[q], _mm512_madd_epi16(rows, pair));
                KEEP(sums[q]);
            }
        }
        LOD_UNROLL
        for (int q = 0; q < count; q++) {
            __m512 total = _mm512_mul_ps(to_floats(sums[q]), _mm512_loadu_ps(matrix->scales + first));
            _mm512_storeu_ps(out + q * height + first, _mm512_mul_ps(total, _mm512_set1_ps(scales[q])));
        }
    }
}

AVX512 static void project(const lod_matrix *matrix, const int16_t *x, const float *scales, int count,
                           float *out) {
    if (matrix->is_narrow)
        LOD_FOR_GROUP(count, project_group, matrix, x, scales, out, 1);
    else
        LOD_FOR_GROUP(count, project_group, matrix, x, scales, out, 0);
}

AVX512 static void expand(const lod_trellis *given, const uint8_t *padded_code, int16_t *levels) {
    const lod_trellis trellis = *given;
    const lod_piece *piece = trellis.pieces;
    uint32_t path = 0;
    for (int chunk = 0, at = 0; chunk < lod_chunks(&trellis); chunk++, at += LOD_CHUNK) {
        __m512i wide = _mm512_setzero_si512();
        for (const lod_piece *end = trellis.pieces + trellis.piece_ends[chunk]; piece < end; piece++)
            wide = _mm512_mask_add_epi8(wide, lod_piece_bits(padded_code, piece), wide,
                                        _mm512_castsi256_si512(load_bytes(piece->weights)));
        __m256i indices = _mm512_castsi512_si256(wide);
        uint32_t hidden =
            lod_hidden_bits((uint32_t)_mm256_movemask_epi8(_mm256_slli_epi16(indices, 7)), &path);
        __m512i index =
            _mm512_and_si512(_mm512_slli_epi16(_mm512_cvtepi8_epi16(indices), 2), _mm512_set1_epi16(0x3fc));
        index = _mm512_add_epi16(index, _mm512_mask_set1_epi16(_mm512_set1_epi16(1), hidden, 3));
        __m512i u = _mm512_add_epi16(_mm512_mullo_epi16(index, _mm512_loadu_si512(trellis.spacings + at)),
                                     _mm512_set1_epi16(INT16_MIN));
        __m512i bend = _mm512_loadu_si512(trellis.bends + at);
        __m512i slope = _mm512_add_epi16(_mm512_sub_epi16(_mm512_set1_epi16(INT16_MAX), bend),
                                         _mm512_mulhrs_epi16(bend, _mm512_mulhrs_epi16(u, u)));
        _mm512_storeu_si512(levels + at, _mm512_mulhrs_epi16(u, slope));
    }
}

AVX512 static void extend_paths(const float *costs, int count, uint32_t *choices, float *totals) {
    __m512i subsets =
        _mm512_setr_epi32(0, 0, 2, 2, 1, 1, 3, 3, 0, 0, 2, 2, 1, 1, 3, 3); /* of the even states */
    __m512i in_turn = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    portable_start_paths(totals);
    __m512 lower = _mm512_loadu_ps(totals), upper = _mm512_loadu_ps(totals + 16);
    for (int j = 0; j < count; j++, costs += 4) {
        __m512 four = _mm512_castps128_ps512(_mm_loadu_ps(costs));
        __m512 own = _mm512_permutexvar_ps(subsets, four);
        __m512 other = _mm512_permutexvar_ps(_mm512_xor_si512(subsets, _mm512_set1_epi32(2)), four);
        __m512 even[2] = {_mm512_add_ps(lower, own), _mm512_add_ps(upper, other)};
        __m512 odd[2] = {_mm512_add_ps(lower, other), _mm512_add_ps(upper, own)};
        choices[j] = (uint32_t)_mm512_cmp_ps_mask(even[1], even[0], _CMP_LT_OQ) |
                     (uint32_t)_mm512_cmp_ps_mask(odd[1], odd[0], _CMP_LT_OQ) << 16;
        __m512 evens = _mm512_min_ps(even[1], even[0]), odds = _mm512_min_ps(odd[1], odd[0]);
        lower = _mm512_permutex2var_ps(evens, in_turn, odds);
        upper = _mm512_permutex2var_ps(evens, _mm512_add_epi32(in_turn, _mm512_set1_epi32(8)), odds);
    }
    _mm512_storeu_ps(totals, lower);
    _mm512_storeu_ps(totals + 16, upper);
}

/* A bit for each of 16 values that reaches the threshold. */
AVX512 LOD_INLINE uint32_t reaching_bits(const float *values, __m512 threshold) {
    return _mm512_cmp_ps_mask(_mm512_loadu_ps(values), threshold, _CMP_GE_OQ);
}

/* The same for the last 1 to 16 values of an array, which is padded to whole blocks. */
AVX512 LOD_INLINE uint32_t reaching_within(const float *values, int count, __m512 threshold) {
    return reaching_bits(values, threshold) & ((1u << count) - 1);
}

AVX512 static int count_from(const float *values, int count, float threshold) {
    __m512 bar = _mm512_set1_ps(threshold);
    int found = 0, i = 0;
    LOD_UNROLL
    for (; i + 16 < count; i += 16)
        found += _mm_popcnt_u32(reaching_bits(values + i, bar));
    return count ? found + _mm_popcnt_u32(reaching_within(values + i, count - i, bar)) : 0;
}

AVX512 LOD_INLINE int write_chosen(uint32_t bits, __m512i numbers, int *out) {
    _mm512_storeu_si512(out, _mm512_mask_compress_epi32(numbers, (__mmask16)bits, numbers));
    return _mm_popcnt_u32(bits);
}

AVX512 static int select_from(const float *values, int count, float threshold, int *indices) {
    __m512 bar = _mm512_set1_ps(threshold);
    __m512i numbers = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    int found = 0, i = 0;
    for (; i + 16 < count; i += 16, numbers = _mm512_add_epi32(numbers, _mm512_set1_epi32(16)))
        found += write_chosen(reaching_bits(values + i, bar), numbers, indices + found);
    return count ? found + write_chosen(reaching_within(values + i, count - i, bar), numbers, indices + found)
                 : 0;
}

LOD_X86_KERNEL(lod_kernel_avx512);
#endif
