/* The small matrices of the score tests, which vcfast/_variance/score_test.py describes. */
#pragma once

#include "core.h"

/* Takes some projections in turn, and keeps each that has over its `floor` of variance left, given
 * those kept before. Writes a flag for each. `variance` is [count][count], and is spoilt. */
void vcf_keep_free(int count, double *variance, const double *floors, int32_t *kept_out);

/* In units that give the projections a variance of one. Matrices are [size][size]. */
typedef struct {
    int size;
    int64_t n_units, n_dominant;
    const double *shares, *dominant; /* [unit] */
    const double *absorbed;
} vcf_test_design;

/* For the test on projections `first` to `end` - 1: the factor by which the null's residuals
 * understate the variance, and half of what the statistic's variance lacks of a chi-square's. */
vcf_status vcf_test_moments(const vcf_context *context, const vcf_test_design *design, int first,
                            int end, double *scale_out, double *fourth_out);

/* Of the blocks from `first` to `end` - 1 of `count` symmetric matrices [size][size]. */
vcf_status vcf_pseudo_inverses(int64_t count, int size, const double *matrices, int first, int end,
                               double *inverses_out);
