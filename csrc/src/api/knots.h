/* The automatic knots. vcfast/_estimators/spline/knots.py places the same ones for rows that come
 * in batches, and the tests hold the two together. */
#pragma once

#include "arguments.h"

enum { VCF_MOST_AUTO_KNOTS = 500 };

typedef struct {
    double start, end;
    vcf_mesh bins;
    double *below;    /* [edge]: the weight of the earlier rows */
    double *distinct; /* the distinct times in order, or more of them than any knots could use */
    int n_distinct;
} vcf_timeline;

vcf_status vcf_timeline_init(vcf_timeline *timeline, const vcf_context *context,
                             const vcf_rows *rows, double start, double end, vcf_arena *arena);

int vcf_first_knot_count(int64_t n_rows);

/* A cubic with knots between evenly spaced and at quantiles of the times, or at every time if there
 * are no more than that. */
vcf_status vcf_place_knots(const vcf_timeline *timeline, int count, vcf_arena *arena,
                           vcf_spline *spline_out);
