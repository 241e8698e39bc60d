/* AVX-512 by SIMDe, with the intrinsics that its release 0.7.4 lacks or gets wrong. */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

#undef _mm512_madd_epi16
#define _mm512_madd_epi16 simde_mm512_madd_epi16
#define _mm512_cvtepi32_ps(integers) __builtin_convertvector((__v16si)(integers), __m512)
#define _mm512_cvtepu8_epi32(bytes) ((__m512i) __builtin_convertvector((__v16qu)(bytes), __v16si))
#define _mm512_cvtepi16_epi32(words) ((__m512i) __builtin_convertvector((__v16hi)(words), __v16si))
#define _mm512_srai_epi32(values, count) ((__m512i)((__v16si)(values) >> (count)))
#define _mm512_cvtph_ps emulated_cvtph_ps
#define _mm512_maskz_loadu_epi32 emulated_maskz_loadu_epi32

static inline __m512 emulated_cvtph_ps(__m256i halves) {
    __m512 floats;
    for (int lane = 0; lane < 16; lane++)
        floats[lane] = _cvtsh_ss(((__v16hu)halves)[lane]);
    return floats;
}

static inline __m512i emulated_maskz_loadu_epi32(unsigned lanes, const void *values) {
    int32_t loaded[16] = {0};
    for (int lane = 0; lane < 16; lane++)
        if (lanes >> lane & 1)
            memcpy(&loaded[lane], (const int32_t *)values + lane, sizeof *loaded);
    return _mm512_loadu_si512(loaded);
}
