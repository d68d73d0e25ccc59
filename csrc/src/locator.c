#include "locator.h"

#include <math.h>

enum { BINS_PER_SPAN = 64, MAX_BINS = 1 << 16 };

vcf_status vcf_locator_init(vcf_locator *locator, const vcf_mesh *mesh, vcf_arena *arena)
{
    int n_spans = mesh->n_spans;
    const double *edges = mesh->edges;
    if (n_spans < 1)
        return VCF_INVALID_ARGUMENT;
    int32_t n_bins = (int32_t)vcf_min((int64_t)n_spans * BINS_PER_SPAN, MAX_BINS);
    *locator = (vcf_locator){.origin = edges[0],
                             .bins_per_unit = n_bins / (edges[n_spans] - edges[0]),
                             .last_bin = n_bins - 1,
                             .n_spans = n_spans,
                             .spans_per_unit = n_spans / (edges[n_spans] - edges[0])};
    locator->first_span = VCF_NEW(arena, int32_t, n_bins + 1);
    locator->spans = VCF_NEW(arena, vcf_span, n_spans);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;

    for (int span = 0; span < n_spans; span++) {
        double width = edges[span + 1] - edges[span];
        if (!(width > 0 && isfinite(width)))
            return VCF_INVALID_ARGUMENT;
        locator->spans[span] = (vcf_span){edges[span], 1 / width};
        if (!(fabs((edges[span] - edges[0]) * locator->spans_per_unit - span) < 1e-13))
            locator->spans_per_unit = 0;
        if (span > 0)
            locator->first_span[vcf_bin_of(locator, edges[span]) + 1]++;
    }
    for (int32_t bin = 0; bin < n_bins; bin++)
        locator->first_span[bin + 1] += locator->first_span[bin];
    return VCF_OK;
}
