/* Each subject's share of the variance of some linear functions of a fit. This continues core.h. */
#pragma once

#include "core.h"

/* Directions come in groups, and only those of one group are crossed. W includes the inverse of any
 * working correlation, and G is a subject's U'WU. */
typedef struct {
    int n_groups, group_size;
    const double *coefficients;
    const double *directions; /* D, as [coefficient][group][direction] */
    const double *absorption; /* Q, symmetric, as [coefficient][coefficient] */
    /* The rest are written. */
    double *influences; /* [subject][group][direction]: D'U'Wr */
    double *shares;     /* [subject][group][direction][direction]: D'GD */
    double *absorbed;   /* the same: D'GQGD */
} vcf_shares;

/* The work grows with the square of a subject's rows, of which none may have more than this. */
#define VCF_MOST_SHARED_ROWS 64

vcf_status vcf_find_shares(const vcf_context *context, const vcf_rows *rows,
                           const vcf_design *design, const vcf_mesh *mesh,
                           const vcf_shares *shares);

/* Writes each row's weight times u'Vu, for the symmetric V that is [coefficient][coefficient]. The
 * weight is the row's own, whatever its subject, and any working correlation is ignored. Every term
 * must be a function of time. */
vcf_status vcf_row_leverages(const vcf_context *context, const vcf_rows *rows,
                             const vcf_design *design, const vcf_mesh *mesh, const double *inverse,
                             double *leverages_out);

typedef struct vcf_subject_plan vcf_subject_plan;
typedef vcf_status vcf_leverage_kernel(const vcf_subject_plan *plan, int64_t first_row,
                                       int64_t end_row, double *leverages_out);

typedef struct vcf_share_plan vcf_share_plan;
typedef vcf_status vcf_share_kernel(const vcf_share_plan *plan, int64_t first_subject,
                                    int64_t end_subject);

#define VCF_SHARE_KERNELS(X) X(share, find_shares) X(leverage, find_leverages)
