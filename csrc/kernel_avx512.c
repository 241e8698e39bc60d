/* AVX-512 with VBMI and VNNI. A register holds two 32-byte rows of a block (kernel.h), and vpermb
 * reads their four tables from another. Each half adds up to four look-ups in 8 bits, which the
 * tables' scale allows, and the two halves together at most LOD_SEGMENT such bytes in 16. */
#include "kernel.h"

#ifdef LOD_X86
#include "x86.h"

#ifdef LOD_EMULATE_AVX512
#define AVX512 AVX2
#define add_products(sums, a, b) _mm512_add_epi32(sums, _mm512_madd_epi16(a, b))
#define to_floats(integers) __builtin_convertvector((__v16si)(integers), __m512)
#else
#define AVX512 LOD_TARGET("avx2,f16c,bmi,popcnt,avx512f,avx512bw,avx512vbmi,avx512vnni")
#define add_products _mm512_dpwssd_epi32
#define to_floats _mm512_cvtepi32_ps
#endif

#define AND_THEN_OR 0xea /* vpternlog's table for (a & b) | c */

AVX512 LOD_INLINE __m512i join(__m256i lower, __m256i upper) {
    return _mm512_inserti64x4(_mm512_castsi256_si512(lower), upper, 1);
}

AVX512 LOD_INLINE __m256i fold(__m512i sums) {
    return _mm256_add_epi16(_mm512_castsi512_si256(sums), _mm512_extracti64x4_epi64(sums, 1));
}

/* Adds 1, 2 or 4 rows. `mixed` sums the bytes in pairs, as 16-bit lanes, and `odd` the upper byte of
 * each pair alone. A lone row leaves the upper half to read tables of padding, which are zero. */
AVX512 LOD_INLINE void add_rows(const uint8_t *codes, const uint8_t *const *tables, size_t row, int rows,
                                __m512i *mixed, __m512i *odd, int count) {
    __m512i mask = _mm512_set1_epi8(15), indices[4];
    __m512i low_tables = join(_mm256_set1_epi8(0), _mm256_set1_epi8(32));
    __m512i high_tables = join(_mm256_set1_epi8(16), _mm256_set1_epi8(48));
    size_t at = row * LOD_BLOCK;
    LOD_UNROLL
    for (int i = 0; i < rows; i += 2) {
        __m512i bytes = rows == 1 ? join(load_bytes(codes + at), _mm256_setzero_si256())
                                  : _mm512_loadu_si512(codes + at + LOD_BLOCK * i);
        indices[i] = _mm512_ternarylogic_epi32(bytes, mask, low_tables, AND_THEN_OR);
        indices[i + 1] =
            _mm512_ternarylogic_epi32(_mm512_srli_epi16(bytes, 4), mask, high_tables, AND_THEN_OR);
    }
    LOD_UNROLL
    for (int q = 0; q < count; q++) {
        __m512i sum = _mm512_setzero_si512();
        LOD_UNROLL
        for (int i = 0; i < rows; i += 2) {
            __m512i table = _mm512_loadu_si512(tables[q] + at + LOD_BLOCK * i);
            sum = _mm512_add_epi8(sum, _mm512_add_epi8(_mm512_permutexvar_epi8(indices[i], table),
                                                       _mm512_permutexvar_epi8(indices[i + 1], table)));
        }
        mixed[q] = _mm512_add_epi16(mixed[q], sum);
        odd[q] = _mm512_add_epi16(odd[q], _mm512_srli_epi16(sum, 8));
    }
}

AVX512 LOD_INLINE void scan_group(const lod_tile *given, lod_pass *passes, int count) {
    const lod_tile tile = *given;
    const uint8_t *tables[LOD_GROUP];
    __m256i zeros[LOD_GROUP];
    int hits[LOD_GROUP] = {0};
    for (int q = 0; q < count; q++) {
        tables[q] = passes[q].tables;
        zeros[q] = _mm256_set1_epi16((short)passes[q].zero);
    }
    const uint8_t *codes = lod_rows_of(&tile, 0);
    for (int block = 0; block < tile.blocks; block++, codes += tile.stride) {
        __m512i mixed[LOD_GROUP], odd[LOD_GROUP];
        for (int q = 0; q < count; q++)
            mixed[q] = odd[q] = _mm512_setzero_si512();
        size_t row = 0;
        for (; row < 4 * (size_t)tile.quads; row += 4) {
            lod_prefetch_ahead(&tile, codes + row * LOD_BLOCK);
            lod_prefetch_ahead(&tile, codes + (row + 2) * LOD_BLOCK);
            add_rows(codes, tables, row, 4, mixed, odd, count);
        }
        lod_prefetch_ahead(&tile, codes + row * LOD_BLOCK);
        for (; row + 2 <= (size_t)tile.rows; row += 2)
            add_rows(codes, tables, row, 2, mixed, odd, count);
        if (row < (size_t)tile.rows)
            add_rows(codes, tables, row, 1, mixed, odd, count);
        __m256i sides[2];
        fix_sides(&tile, block, sides);
        LOD_UNROLL
        for (int q = 0; q < count; q++) {
            __m256i odd_sums = fold(odd[q]),
                    even_sums = _mm256_sub_epi16(fold(mixed[q]), _mm256_slli_epi16(odd_sums, 8));
            sift_block(block, _mm256_sub_epi16(even_sums, zeros[q]), _mm256_sub_epi16(odd_sums, zeros[q]),
                       sides, &passes[q], &hits[q]);
        }
    }
    for (int q = 0; q < count; q++)
        passes[q].hits = hits[q];
}

AVX512 static void scan(const lod_tile *tile, lod_pass *passes, int count) {
    LOD_FOR_GROUP(count, scan_group, tile, passes);
}

AVX512 LOD_INLINE void project_group(const lod_matrix *matrix, const int16_t *x, const float *scales,
                                     float *out, int count) {
    size_t width = LOD_ROUND_UP((size_t)matrix->columns, 2);
    size_t height = LOD_ROUND_UP((size_t)matrix->rows, LOD_PANEL);
    const int16_t *values = matrix->values;
    for (size_t first = 0; first < height; first += LOD_PANEL) {
        /* Two chains for each vector hide the latency of vpdpwssd. */
        __m512i sums[LOD_GROUP][2];
        for (int q = 0; q < count; q++)
            sums[q][0] = sums[q][1] = _mm512_setzero_si512();
        for (size_t j = 0; j < width; j += 4) {
            LOD_UNROLL
            for (size_t chain = 0; chain < 2; chain++) {
                if (j + 2 * chain == width)
                    break;
                __m512i rows = _mm512_loadu_si512(values);
                values += 2 * LOD_PANEL;
                LOD_UNROLL
                for (int q = 0; q < count; q++) {
                    __m512i pair = _mm512_set1_epi32(load_pair(x + q * width + j + 2 * chain));
                    sums[q][chain] = add_products(sums[q][chain], rows, pair);
                }
            }
        }
        LOD_UNROLL
        for (int q = 0; q < count; q++) {
            __m512 total = _mm512_mul_ps(to_floats(_mm512_add_epi32(sums[q][0], sums[q][1])),
                                         _mm512_loadu_ps(matrix->scales + first));
            _mm512_storeu_ps(out + q * height + first, _mm512_mul_ps(total, _mm512_set1_ps(scales[q])));
        }
    }
}

AVX512 static void project(const lod_matrix *matrix, const int16_t *x, const float *scales, int count,
                           float *out) {
    LOD_FOR_GROUP(count, project_group, matrix, x, scales, out);
}

LOD_X86_KERNEL(lod_kernel_avx512, scan, project);
#endif
