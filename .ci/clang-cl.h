/* Microsoft's C headers cannot be had on Linux, so clang-cl gets MinGW's. They parse only as GNU C, which our own
 * code must not be taken for. */
#define __GNUC__ 12
#define __GNUC_MINOR__ 0
#include <float.h>
#include <malloc.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#undef __GNUC__
#undef __GNUC_MINOR__
