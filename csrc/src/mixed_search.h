/* Maximising a mixed model's likelihood over the size and the covariance of its random curves. */
#pragma once

#include "mixed_steps.h"

#define VCF_MOST_MIXED_SUMS (2 + 2 * 36 * 37)

/* Sums over the subjects, each with its weight. */
typedef struct {
    double n_subjects, n_rows, squares;
} vcf_mixed_totals;

typedef struct {
    /* Writes the sums of vcf_mixed_likelihood at a root of [size][size]. */
    vcf_status (*find_sums)(void *user, int size, const double *root, double *sums_out);
    void *user;
    double count; /* of the subjects, whose weights are scaled to a mean of one */
    vcf_mixed_totals totals;
} vcf_likelihood;

/* Scales the sums in place, and writes the point that rests on them and on the root. Returns its
 * deviance. */
double vcf_mixed_point_at(const vcf_likelihood *likelihood, int size, const double *root,
                          double *sums, vcf_mixed_point *point_out);

typedef struct {
    int least_size, most_size;
    /* A root of the most size. Without one the size is chosen, with the help of `at_ends`, which
     * has the functions at both ends of time, as [2][most size]. */
    const double *start, *at_ends;
    double tolerance; /* in deviance */
    int most_steps;
} vcf_covariance_search;

typedef struct {
    int size, converged;
    double root[VCF_MAX_RANDOM * VCF_MAX_RANDOM]; /* [size][size] */
    double noise, gain;                           /* the gain is in deviance, over the start */
} vcf_covariance;

vcf_status vcf_search_covariance(const vcf_likelihood *likelihood,
                                 const vcf_covariance_search *search, vcf_covariance *found_out);
