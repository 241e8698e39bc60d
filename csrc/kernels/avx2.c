/* AVX2. A register holds one 32-byte row of a block (layout.h), and vpshufb reads one table in both
 * lanes. Up to four look-ups are added in 8 bits, which the tables' scale allows, and at most
 * LOD_SEGMENT such bytes in 16. */
#include "kernel.h"

#ifdef LOD_X86
#include "x86.h"

AVX2 LOD_INLINE __m256i look_up(const uint8_t *table, __m256i nibbles) {
    return _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)table)), nibbles);
}

/* `mixed` sums the bytes in pairs, as 16-bit lanes, and `odd` the upper byte of each pair alone;
 * the lower bytes' sums follow from the two at the end. */
AVX2 LOD_INLINE void add_rows(const uint8_t *codes, const uint8_t *const *tables, size_t row, int is_paired,
                              __m256i *mixed, __m256i *odd, int count) {
    __m256i mask = _mm256_set1_epi8(15), nibbles[4];
    size_t at = row * LOD_BLOCK;
    LOD_UNROLL
    for (int i = 0; i <= is_paired; i++) {
        __m256i bytes = load_bytes(codes + at + 2 * LOD_BLOCK * i);
        nibbles[2 * i] = _mm256_and_si256(bytes, mask);
        nibbles[2 * i + 1] = _mm256_and_si256(_mm256_srli_epi16(bytes, 4), mask);
    }
    LOD_UNROLL
    for (int q = 0; q < count; q++) {
        const uint8_t *table = tables[q] + at;
        __m256i sum = _mm256_add_epi8(look_up(table, nibbles[0]), look_up(table + 16, nibbles[1]));
        if (is_paired) {
            sum = _mm256_add_epi8(sum, look_up(table + 64, nibbles[2]));
            sum = _mm256_add_epi8(sum, look_up(table + 80, nibbles[3]));
        }
        mixed[q] = _mm256_add_epi16(mixed[q], sum);
        odd[q] = _mm256_add_epi16(odd[q], _mm256_srli_epi16(sum, 8));
#ifdef __GNUC__ /* or the compiler regroups the sums and spills them */
        __asm__("" : "+x"(mixed[q]), "+x"(odd[q]));
#endif
    }
}

/* The fixed-point side codes of a block's even bytes, and of its odd ones. */
AVX2 LOD_INLINE void fix_sides(const lod_tile *tile, int block, __m256i *sides) {
    __m256i bytes = load_bytes(lod_sides_of(tile, block));
    __m256i mask = _mm256_set1_epi16(lod_side_mask(tile));
    sides[0] = _mm256_and_si256(_mm256_slli_epi16(bytes, 7), mask);
    sides[1] = _mm256_and_si256(_mm256_srli_epi16(bytes, 1), mask);
}

AVX2 LOD_INLINE void sift_block(int block, __m256i even, __m256i odd, const __m256i *sides,
                                const lod_pass *pass, int *hits) {
    __m256i weight = _mm256_set1_epi32((int)pass->weights[block]);
    __m256i best = _mm256_max_epi16(_mm256_adds_epi16(even, _mm256_mulhi_epi16(sides[0], weight)),
                                    _mm256_adds_epi16(odd, _mm256_mulhi_epi16(sides[1], weight)));
    int below = _mm256_movemask_epi8(_mm256_cmpgt_epi16(_mm256_set1_epi32((int)pass->bars[block]), best));
    note_block(block, even, odd, below != -1, pass, hits);
}

/* Scans `width` blocks for `count` queries: at most LOD_GROUP pairs, whose sums fill the registers. */
AVX2 LOD_INLINE void scan_blocks(const lod_tile *tile, int block, const uint8_t *const *tables,
                                 const __m256i *starts, const lod_pass *passes, int *hits, int width,
                                 int count) {
    const uint8_t *codes = lod_rows_of(tile, block);
    __m256i mixed[LOD_GROUP], odd[LOD_GROUP];
    LOD_UNROLL
    for (int i = 0; i < width * count; i++) {
        mixed[i] = starts[2 * (i % count)];
        odd[i] = starts[2 * (i % count) + 1];
    }
    size_t row = 0;
    for (; row < 4 * (size_t)tile->quads; row += 4) {
        LOD_UNROLL
        for (size_t first = 0; first < 2; first++) {
            LOD_UNROLL
            for (int b = 0; b < width; b++) {
                lod_prefetch_ahead(tile, codes + b * tile->stride + (row + 2 * first) * LOD_BLOCK);
                add_rows(codes + b * tile->stride, tables, row + first, 1, mixed + b * count, odd + b * count,
                         count);
            }
        }
    }
    LOD_UNROLL
    for (int b = 0; b < width; b++) {
        lod_prefetch_ahead(tile, codes + b * tile->stride + row * LOD_BLOCK);
        for (size_t last = row; last < (size_t)tile->rows; last++)
            add_rows(codes + b * tile->stride, tables, last, 0, mixed + b * count, odd + b * count, count);
    }
    LOD_UNROLL
    for (int b = 0; b < width; b++) {
        __m256i sides[2];
        fix_sides(tile, block + b, sides);
        LOD_UNROLL
        for (int q = 0; q < count; q++) {
            __m256i even = _mm256_sub_epi16(mixed[b * count + q], _mm256_slli_epi16(odd[b * count + q], 8));
            sift_block(block + b, even, odd[b * count + q], sides, &passes[q], &hits[q]);
        }
    }
}

AVX2 LOD_INLINE void scan_group(const lod_tile *given, lod_pass *passes, int count) {
    const lod_tile tile = *given;
    const uint8_t *tables[LOD_GROUP];
    __m256i starts[2 * LOD_GROUP];
    int hits[LOD_GROUP] = {0};
    for (int q = 0; q < count; q++) {
        tables[q] = passes[q].tables;
        __m256i start = _mm256_set1_epi16((short)-passes[q].zero);
        starts[2 * q] = _mm256_add_epi16(start, _mm256_slli_epi16(start, 8));
        starts[2 * q + 1] = start;
    }
    int block = 0;
    /* A lone query has none to share the codes' loads with, so two blocks share the tables'. */
    for (; count == 1 && block + 2 <= tile.blocks; block += 2)
        scan_blocks(&tile, block, tables, starts, passes, hits, 2, 1);
    for (; block < tile.blocks; block++)
        scan_blocks(&tile, block, tables, starts, passes, hits, 1, count);
    for (int q = 0; q < count; q++)
        passes[q].hits = hits[q];
}

AVX2 static void scan(const lod_tile *tile, lod_pass *passes, int count) {
    LOD_FOR_GROUP(count, scan_group, tile, passes);
}

AVX2 LOD_INLINE __m256i load_values(const uint8_t *values, int is_narrow) {
    return is_narrow ? _mm256_cvtepi8_epi16(_mm_loadu_si128((const __m128i *)values)) : load_bytes(values);
}

AVX2 LOD_INLINE void project_group(const lod_matrix *matrix, const int16_t *x, const float *scales,
                                   float *out, int is_narrow, int count) {
    size_t width = LOD_ROUND_UP((size_t)matrix->columns, 2);
    size_t height = LOD_ROUND_UP((size_t)matrix->rows, LOD_PANEL);
    const uint8_t *values = matrix->values;
    size_t value_size = is_narrow ? 1 : 2;
    for (size_t first = 0; first < height; first += LOD_PANEL) {
        __m256i upper[LOD_GROUP], lower[LOD_GROUP];
        for (int q = 0; q < count; q++)
            upper[q] = lower[q] = _mm256_setzero_si256();
        for (size_t j = 0; j < width; j += 2, values += 2 * LOD_PANEL * value_size) {
            __m256i upper_rows = load_values(values, is_narrow),
                    lower_rows = load_values(values + LOD_PANEL * value_size, is_narrow);
            LOD_UNROLL
            for (int q = 0; q < count; q++) {
                __m256i pair = _mm256_set1_epi32(load_pair(x + q * width + j));
                upper[q] = _mm256_add_epi32(upper[q], _mm256_madd_epi16(upper_rows, pair));
                lower[q] = _mm256_add_epi32(lower[q], _mm256_madd_epi16(lower_rows, pair));
#ifdef __GNUC__
                __asm__("" : "+x"(upper[q]), "+x"(lower[q]));
#endif
            }
        }
        LOD_UNROLL
        for (int q = 0; q < count; q++) {
            LOD_UNROLL
            for (size_t half = 0; half < LOD_PANEL; half += 8) {
                __m256 sums = _mm256_mul_ps(_mm256_cvtepi32_ps(half ? lower[q] : upper[q]),
                                            _mm256_loadu_ps(matrix->scales + first + half));
                _mm256_storeu_ps(out + q * height + first + half,
                                 _mm256_mul_ps(sums, _mm256_set1_ps(scales[q])));
            }
        }
    }
}

AVX2 static void project(const lod_matrix *matrix, const int16_t *x, const float *scales, int count,
                         float *out) {
    if (matrix->is_narrow)
        LOD_FOR_GROUP(count, project_group, matrix, x, scales, out, 1);
    else
        LOD_FOR_GROUP(count, project_group, matrix, x, scales, out, 0);
}

/* `index` is twice the level's. */
AVX2 LOD_INLINE __m256i level_of(__m256i index, __m256i spacing, __m256i bend) {
    __m256i u = _mm256_add_epi16(_mm256_mullo_epi16(index, spacing),
                                 _mm256_xor_si256(spacing, _mm256_set1_epi16(INT16_MIN)));
    __m256i slope = _mm256_add_epi16(_mm256_xor_si256(bend, _mm256_set1_epi16(INT16_MAX)),
                                     _mm256_mulhrs_epi16(bend, _mm256_mulhrs_epi16(u, u)));
    return _mm256_mulhrs_epi16(u, slope);
}

/* All ones in byte i where bit i of each lane's first word is set. */
AVX2 LOD_INLINE __m256i bits_to_bytes(__m256i words) {
    __m256i owners = _mm256_setr_epi64x(0, 0x0101010101010101, 0x0202020202020202, 0x0303030303030303);
    __m256i bits = _mm256_set1_epi64x((int64_t)0x8040201008040201);
    return _mm256_cmpeq_epi8(_mm256_and_si256(_mm256_shuffle_epi8(words, owners), bits), bits);
}

AVX2 static void expand(const lod_trellis *given, const uint8_t *padded_code, int16_t *levels) {
    const lod_trellis trellis = *given;
    const lod_piece *piece = trellis.pieces;
    uint32_t path = 0;
    for (int chunk = 0, at = 0; chunk < lod_chunks(&trellis); chunk++, at += LOD_CHUNK) {
        __m256i indices = _mm256_setzero_si256();
        for (const lod_piece *end = trellis.pieces + trellis.piece_ends[chunk]; piece < end; piece++) {
            __m256i bytes = _mm256_set1_epi64x((int64_t)lod_eight_bytes(padded_code + piece->first_bit / 8));
            __m256i own = _mm256_and_si256(_mm256_shuffle_epi8(bytes, load_bytes(piece->owners)),
                                           load_bytes(piece->masks));
            indices = _mm256_or_si256(indices, _mm256_sign_epi8(load_bytes(piece->signed_weights), own));
        }
        uint32_t hidden =
            lod_hidden_bits((uint32_t)_mm256_movemask_epi8(_mm256_slli_epi16(indices, 7)), &path);
        __m256i lowest = _mm256_permute4x64_epi64(bits_to_bytes(_mm256_set1_epi32((int)hidden)), 0xd8);
        indices = _mm256_permute4x64_epi64(indices, 0xd8);
        /* Beside the stored index, the hidden byte supplies the level's lowest bit and one to clear. */
        __m256i halves[2] = {_mm256_unpacklo_epi8(lowest, indices), _mm256_unpackhi_epi8(lowest, indices)};
        LOD_UNROLL
        for (int half = 0; half < 2; half++) {
            int first = at + 16 * half;
            __m256i index = _mm256_and_si256(_mm256_srli_epi16(halves[half], 6), _mm256_set1_epi16(-2));
            _mm256_storeu_si256(
                (__m256i *)(levels + first),
                level_of(index, load_bytes(trellis.spacings + first), load_bytes(trellis.bends + first)));
        }
    }
}

AVX2 static void extend_paths(const float *costs, int count, uint32_t *choices, float *totals) {
    __m256i subsets =
        _mm256_setr_epi32(0, 0, 2, 2, 1, 1, 3, 3); /* of the states 0, 2, ... 14, and 16, 18, ... 30 */
    __m256 states[4];
    portable_start_paths(totals);
    for (int i = 0; i < 4; i++)
        states[i] = _mm256_loadu_ps(totals + 8 * i);
    for (int j = 0; j < count; j++, costs += 4) {
        __m256 own = _mm256_permutevar_ps(_mm256_broadcast_ps((const __m128 *)costs), subsets);
        __m256 other = _mm256_permute_ps(own, 0x4e), next[4];
        uint32_t chosen = 0;
        LOD_UNROLL
        for (int i = 0; i < 2; i++) {
            __m256 best[2];
            LOD_UNROLL
            for (int is_odd = 0; is_odd < 2; is_odd++) {
                __m256 lower = _mm256_add_ps(states[i], is_odd ? other : own);
                __m256 upper = _mm256_add_ps(states[i + 2], is_odd ? own : other);
                chosen |= (uint32_t)_mm256_movemask_ps(_mm256_cmp_ps(upper, lower, _CMP_LT_OQ))
                          << (16 * is_odd + 8 * i);
                best[is_odd] = _mm256_min_ps(upper, lower);
            }
            __m256 first = _mm256_unpacklo_ps(best[0], best[1]),
                   second = _mm256_unpackhi_ps(best[0], best[1]);
            next[2 * i] = _mm256_insertf128_ps(first, _mm256_castps256_ps128(second), 1);
            next[2 * i + 1] = _mm256_permute2f128_ps(first, second, 0x31);
        }
        choices[j] = chosen;
        LOD_UNROLL
        for (int i = 0; i < 4; i++)
            states[i] = next[i];
    }
    for (int i = 0; i < 4; i++)
        _mm256_storeu_ps(totals + 8 * i, states[i]);
}

AVX2 LOD_INLINE __m256 reaches(const float *values, __m256 threshold) {
    return _mm256_cmp_ps(_mm256_loadu_ps(values), threshold, _CMP_GE_OQ);
}

/* A bit for each of 32 values that reaches the threshold. */
AVX2 LOD_INLINE uint32_t reaching_bits(const float *values, __m256 threshold) {
    __m256i first = _mm256_packs_epi32(_mm256_castps_si256(reaches(values, threshold)),
                                       _mm256_castps_si256(reaches(values + 8, threshold)));
    __m256i second = _mm256_packs_epi32(_mm256_castps_si256(reaches(values + 16, threshold)),
                                        _mm256_castps_si256(reaches(values + 24, threshold)));
    __m256i in_order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
    return (uint32_t)_mm256_movemask_epi8(
        _mm256_permutevar8x32_epi32(_mm256_packs_epi16(first, second), in_order));
}

/* The same for the last 1 to 32 values of an array, which is padded to whole blocks. */
AVX2 LOD_INLINE uint32_t reaching_within(const float *values, int count, __m256 threshold) {
    return reaching_bits(values, threshold) & ~0u >> (LOD_BLOCK - LOD_MIN(count, LOD_BLOCK));
}

AVX2 static int count_from(const float *values, int count, float threshold) {
    __m256 bar = _mm256_set1_ps(threshold);
    int found = 0, i = 0;
    for (; i + LOD_BLOCK < count; i += LOD_BLOCK)
        found += _mm_popcnt_u32(reaching_bits(values + i, bar));
    return count ? found + _mm_popcnt_u32(reaching_within(values + i, count - i, bar)) : 0;
}

AVX2 static int select_from(const float *values, int count, float threshold, int *indices) {
    int found = 0;
    for (int i = 0; i < count; i += LOD_BLOCK) {
        uint32_t bits = reaching_within(values + i, count - i, _mm256_set1_ps(threshold));
        volatile int *out = indices + found; /* or GCC gathers the four in a register, which is slower */
        found += _mm_popcnt_u32(bits);
        /* Four at a time, wanted or not: most blocks then take the same single turn. */
        do {
            LOD_UNROLL
            for (int j = 0; j < 4; j++, bits &= bits - 1)
                *out++ = i + (int)_tzcnt_u32(bits);
        } while (bits);
    }
    return found;
}

LOD_X86_KERNEL(lod_kernel_avx2);
#endif
