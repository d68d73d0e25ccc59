/* What the parts of the search by cross-validation share. */
#pragma once

#include "matrices.h"

/* The score can have several minima. Coarse scans in steps of this many log units find the best. */
#define VCF_SCAN_STEP 4.0
/* A scan takes the first candidate that no other beats by more than this. */
#define VCF_TRIFLE 1e-3
enum { VCF_MOST_SCANNED = 64 };

typedef struct {
    const vcf_context *context;
    const vcf_penalties *penalties;
    const vcf_cross_validation *validation;
    double upper;      /* the greatest log strength */
    double *logs;      /* [curve]: the best so far */
    double value;      /* the objective there */
    double *strengths; /* scratch */
    double *score;     /* of the latest evaluation */
    double slope;      /* of the objective in the loss, there */
} vcf_search;

/* The objective is the rows times the log loss, in which a degree of freedom is worth about two. */
vcf_status vcf_evaluate(vcf_search *search, const double *logs, vcf_detail detail,
                        double *value_out);

/* Writes the log strengths of one curve's scan, and returns their number. The straight line is the
 * first and the `current` one the second. */
int vcf_scan_grid(const vcf_search *search, int curve, double current, double *logs_out);

int vcf_first_best(int count, const double *values);

/* Each moves the search to a local minimum. The second also scans, and may give up. */
vcf_status vcf_descend(vcf_search *search);
vcf_status vcf_descend_by_expansions(vcf_search *search, int *has_settled_out);
