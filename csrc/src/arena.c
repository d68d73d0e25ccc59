#include "arena.h"

#include <stdlib.h>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(address, size) ((void)0)
#endif

enum { ALIGNMENT = 64, OVERHEAD = ALIGNMENT + sizeof(void *) };

void *vcf_allocate(vcf_arena *arena, int64_t count, size_t size)
{
    void **block = NULL;
    if (count >= 0 && (uint64_t)count <= (SIZE_MAX - OVERHEAD) / size)
        block = calloc(1, (size_t)count * size + OVERHEAD);
    if (!block) {
        arena->failed = 1;
        return NULL;
    }
    *block = arena->newest;
    arena->newest = block;
    char *start = (char *)(block + 1);
    size_t skipped = -(uintptr_t)start & (ALIGNMENT - 1);
    /* The room left over from aligning must not hide an overrun from the sanitizer. */
    ASAN_POISON_MEMORY_REGION(start + skipped + (size_t)count * size, ALIGNMENT - skipped);
    return start + skipped;
}

void vcf_release(vcf_arena *arena)
{
    while (arena->newest) {
        void *older = *(void **)arena->newest;
        free(arena->newest);
        arena->newest = older;
    }
}
