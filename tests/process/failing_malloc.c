/* Preloaded into a glibc process, it fails one chosen allocation of those that faiss-lod's C code makes. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stddef.h>
#include <string.h>

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *memory, size_t size);

/* The allocations that will still succeed. It is negative once one has failed, or if none is to. */
long allocations_left = -1;

static int fails(const void *caller) {
    Dl_info origin;
    if (allocations_left < 0 || !dladdr(caller, &origin) || !strstr(origin.dli_fname, "/_lod."))
        return 0;
    return allocations_left-- == 0;
}

void *malloc(size_t size) { return fails(__builtin_return_address(0)) ? NULL : __libc_malloc(size); }

void *calloc(size_t count, size_t size) {
    return fails(__builtin_return_address(0)) ? NULL : __libc_calloc(count, size);
}

void *realloc(void *memory, size_t size) {
    return fails(__builtin_return_address(0)) ? NULL : __libc_realloc(memory, size);
}
