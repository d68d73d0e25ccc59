/* The part of the private interface for mean responses that are averaged over rows. */
#pragma once

#include "gee.h"

/* At each of `width` points, a row's mean is the inverse link of its columns times the curves. */
typedef struct {
    const vcf_rows *rows; /* all the columns are covariates, and the times are not read */
    vcf_link link;
    int64_t width;        /* a multiple of 8 */
    const double *curves; /* [column][point] */
    int with_gradient;
    double *by_subject; /* written, unless null. [subject][point]: the weighted sum of its means */
} vcf_means;

/* Adds the weighted sum of the means to sums[0][point]. With a gradient, also adds that sum's
 * derivative in each curve to sums[1 + column][point]. */
vcf_status vcf_average_means(const vcf_context *context, const vcf_means *means, double *sums);

/* ---- Kernels, which dispatch.h lists ---- */

typedef vcf_status vcf_mean_kernel(const vcf_means *means, int64_t first_subject,
                                   int64_t end_subject, double *sums);

#define VCF_MEAN_KERNELS(X) X(mean, average_means)
