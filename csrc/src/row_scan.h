/* Exact scores along each curve's strength in turn, for a study whose design fits in the cache.
 *
 * Another strength changes only the variances of that curve's independent directions. So it moves
 * the residuals and each unit's block H of the hat matrix by terms of low rank, and the deleted
 * residuals (I - H)^-1 e follow without another pass over the rows. */
#pragma once

#include "bends.h"

typedef struct {
    vcf_bends bends;
    const vcf_held_rows *rows;
    int64_t n_units, width;
    vcf_envelope triangle; /* of the largest unit */
    double *blocks;        /* each unit's I - H, as a triangle */
    double *residuals;
    double *along; /* [direction][row]: the design times the directions of the curve in focus */
    double *block, *deleted;
} vcf_row_scan;

/* VCF_SINGULAR means that these strengths do not determine the fit. */
vcf_status vcf_row_scan_init(vcf_row_scan *scan, const vcf_context *context,
                             const vcf_penalties *penalties, const vcf_cross_validation *validation,
                             const double *strengths, vcf_arena *arena);

vcf_status vcf_row_scan_focus(vcf_row_scan *scan, int curve);

/* These need a curve in focus. Moving it ends that. The loss is infinite if some unit cannot be
 * left out. */
double vcf_row_scan_loss(const vcf_row_scan *scan, double strength);
vcf_status vcf_row_scan_move(vcf_row_scan *scan, double strength);
