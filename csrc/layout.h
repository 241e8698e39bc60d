/* Where each byte of a code and of a block lies. docs/format.md says the same for readers of files.
 *
 * A code. Byte r holds the word of codebook 2r in its low nibble and that of 2r + 1 in its high one. The
 * side code is the top `side_bits` bits of the last byte.
 *
 * A block holds 32 vectors as `code_size` rows of 32 bytes, row r being byte r of each code. Vector i sits
 * in column (i % 8) * 4 + i / 8, so that splitting a row into 32-bit lanes leaves the vectors in order.
 *
 * A tag is a scale level or, with its top bit set, an outlier's own scale (high half) and side value (low
 * half) as bfloat16. */
#ifndef LOD_LAYOUT_H
#define LOD_LAYOUT_H

#include "support.h"

#define LOD_OUTLIER 0x80000000u

static inline void lod_put_word(uint8_t *code, int codebook, uint8_t word) {
    code[codebook / 2] |= (uint8_t)(word << codebook % 2 * 4);
}

static inline size_t lod_block_size(size_t code_size) { return code_size * LOD_BLOCK; }

/* From the start of a list to the first byte of a vector's code. Its next byte is LOD_BLOCK further on. */
static inline size_t lod_code_offset(uint32_t position, size_t code_size) {
    return position / LOD_BLOCK * lod_block_size(code_size) + position % 8 * 4 + position / 8 % 4;
}

static inline size_t lod_side_row_offset(size_t block_size) { return block_size - LOD_BLOCK; }

static inline int lod_run_of_tag(uint32_t tag) { return tag & LOD_OUTLIER ? 0 : 1 + (int)(tag % LOD_LEVELS); }
static inline float lod_outlier_scale(uint32_t tag) { return lod_from_bits(tag & 0x7fff0000); }
static inline float lod_outlier_side(uint32_t tag) { return lod_from_bits(tag << 16); }

#endif
