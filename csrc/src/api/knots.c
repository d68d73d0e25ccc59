#include "knots.h"

#include <math.h>
#include <string.h>

#include "../design.h"

enum { LEAST_AUTO_KNOTS = 12, N_BINS = 512, MOST_DISTINCT = 2 * VCF_MOST_AUTO_KNOTS + 4 };
/* Irrational edges keep round times in the same bin under any change of units. */
static const double GOLDEN_FRACTION = 0.6180339887498949;
/* Times closer than this share of the range share a knot. */
static const double LEAST_GAP = 2e-5;

static void find_distinct(vcf_timeline *timeline, const vcf_rows *rows)
{
    double *found = timeline->distinct;
    int count = 0;
    for (int64_t row = rows->starts[0];
         row < rows->starts[rows->n_subjects] && count < MOST_DISTINCT; row++) {
        const double time = rows->time.values[row];
        int low = 0;
        for (int high = count; low < high;) {
            const int middle = (low + high) / 2;
            if (found[middle] < time)
                low = middle + 1;
            else
                high = middle;
        }
        if (low < count && found[low] == time)
            continue;
        memmove(found + low + 1, found + low, (size_t)(count++ - low) * sizeof(double));
        found[low] = time;
    }
    timeline->n_distinct = count;
}

vcf_status vcf_timeline_init(vcf_timeline *timeline, const vcf_context *context,
                             const vcf_rows *rows, double start, double end, vcf_arena *arena)
{
    double edges[N_BINS + 1];
    for (int bin = 0; bin < N_BINS; bin++)
        edges[bin] = fmin(start + (end - start) * ((bin + GOLDEN_FRACTION) / N_BINS), end);
    edges[N_BINS] = end;
    *timeline = (vcf_timeline){.start = start, .end = end};
    VCF_TRY(vcf_mesh_init(&timeline->bins, start, N_BINS + 1, edges, arena));
    const int n_bins = timeline->bins.n_spans, width = vcf_moment_width(0);
    double *moments = VCF_NEW(arena, double, n_bins *width);
    timeline->below = VCF_NEW(arena, double, n_bins + 1);
    timeline->distinct = VCF_NEW(arena, double, MOST_DISTINCT);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    vcf_rows weights = *rows;
    weights.n_columns = 1;
    weights.columns = &(vcf_column){.scale = 1};
    VCF_TRY(
        vcf_accumulate(context, &weights, &timeline->bins, 0, &(vcf_sets){.count = 1}, moments));
    for (int bin = 0; bin < n_bins; bin++)
        timeline->below[bin + 1] = timeline->below[bin] + moments[bin * width];
    find_distinct(timeline, rows);
    return VCF_OK;
}

int vcf_first_knot_count(int64_t n_rows)
{
    return (int)fmax(LEAST_AUTO_KNOTS, round(3 * pow((double)n_rows, 1.0 / 7)));
}

/* The distribution function of an equal mixture of the weighted times and of their range. */
static double mixed_share(const vcf_timeline *timeline, int edge)
{
    return (timeline->bins.edges[edge] - timeline->start) / (timeline->end - timeline->start) / 2 +
           timeline->below[edge] / timeline->below[timeline->bins.n_spans] / 2;
}

vcf_status vcf_place_knots(const vcf_timeline *timeline, int count, vcf_arena *arena,
                           vcf_spline *spline_out)
{
    double *knots = VCF_NEW(arena, double, count);
    if (!knots)
        return VCF_OUT_OF_MEMORY;
    int placed = 0;
    if (timeline->n_distinct <= count + 2) {
        const double gap = LEAST_GAP * (timeline->end - timeline->start);
        for (int i = 1; i + 1 < timeline->n_distinct; i++) {
            const double time = timeline->distinct[i];
            if ((placed ? knots[placed - 1] : timeline->start) + gap < time &&
                time < timeline->end - gap)
                knots[placed++] = time;
        }
    } else {
        for (int bin = 0; placed < count; placed++) {
            const double share = (placed + 1.0) / (count + 1), *edges = timeline->bins.edges;
            while (mixed_share(timeline, bin + 1) <= share)
                bin++;
            const double from = mixed_share(timeline, bin), to = mixed_share(timeline, bin + 1);
            knots[placed] =
                edges[bin] + (edges[bin + 1] - edges[bin]) / (to - from) * (share - from);
        }
    }
    *spline_out =
        (vcf_spline){sizeof(vcf_spline), timeline->start, timeline->end, 3, placed, knots, 0};
    return VCF_OK;
}
