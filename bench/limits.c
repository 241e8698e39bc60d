/* What one core can do at best: table look-ups, and reads from a buffer. Prints nanoseconds. */
#include <immintrin.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec * 1e9 + (double)time.tv_nsec;
}

/* Each vpshufb does 32 look-ups. */
static double look_up(size_t steps) {
    double start = now();
    for (size_t i = 0; i < steps; i++)
        __asm__ volatile(".rept 16; vpshufb %%ymm1, %%ymm2, %%ymm0; .endr" ::: "xmm0");
    return (now() - start) / ((double)steps * 16 * 32);
}

static double read_byte(const __m256i *buffer, size_t size) {
    double start = now();
    __m256i sum = _mm256_setzero_si256();
    for (size_t i = 0; i < size / sizeof *buffer; i++)
        sum = _mm256_or_si256(sum, _mm256_loadu_si256(buffer + i));
    __asm__ volatile("" ::"x"(sum));
    return (now() - start) / (double)size;
}

int main(void) {
    const size_t cached = 4 << 20, uncached = 512 << 20;
    __m256i *buffer = malloc(uncached);
    if (!buffer)
        return 1;
    memset(buffer, 1, uncached);
    double best[3] = {1e9, 1e9, 1e9};
    for (int which = 0; which < 3; which++)
        for (int round = 0; round < 9; round++) {
            double time = which ? read_byte(buffer, which == 1 ? cached : uncached) : look_up(1 << 18);
            best[which] = time < best[which] ? time : best[which];
        }
    printf("%g %g %g\n", best[0], best[1], best[2]);
    free(buffer);
    return 0;
}
