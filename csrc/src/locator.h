/* Finds the span of a time in constant time, for even and uneven edges alike. */
#pragma once

#include "arena.h"
#include "core.h"

typedef struct {
    double left, inverse_width;
} vcf_span;

/* A fine, even grid of bins narrows the search, usually to a single span. */
typedef struct {
    double origin, bins_per_unit, last_bin, n_spans;
    double spans_per_unit; /* zero unless the edges are even, up to rounding */
    int32_t *first_span;   /* [bin], and one more entry past the last bin */
    vcf_span *spans;
} vcf_locator;

vcf_status vcf_locator_init(vcf_locator *locator, const vcf_mesh *mesh, vcf_arena *arena);

/* Never decreases with time, and stays in range for any argument, NaN included. */
static inline int32_t vcf_bin_of(const vcf_locator *locator, double time)
{
    double bin = (time - locator->origin) * locator->bins_per_unit;
    bin = bin > 0 ? bin : 0;
    return (int32_t)(bin < locator->last_bin ? bin : locator->last_bin);
}

static inline int32_t vcf_span_of(const vcf_locator *locator, int32_t bin, double time)
{
    int32_t low = locator->first_span[bin], high = locator->first_span[bin + 1];
    while (low < high) {
        int32_t middle = (low + high + 1) / 2;
        if (locator->spans[middle].left <= time)
            low = middle;
        else
            high = middle - 1;
    }
    return low;
}
