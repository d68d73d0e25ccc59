/* The small matrices of the score tests, which vcfast/_variance/score_test.py describes. */
#pragma once

#include "core.h"

/* Projections run [curve][shape]. Their matrices are symmetric, and [size][size]. */
typedef struct {
    int size, n_shapes;
    int64_t n_units, n_dominant;
    const double *variance, *absorbed;
    const double *shares, *dominant; /* [unit] */
} vcf_test_design;

/* Uncorrelated sums of the projections, each of variance one. */
typedef struct {
    int count;
    double *weights; /* [sum][projection] */
} vcf_test_basis;

/* Takes the projections from `first_shape` on, shape by shape, less any that those before it
 * determine. The first few sums are what the fit of only the first few shapes would estimate.
 * Writes the shape that each sum stands for. There must be room for `size` sums. */
vcf_status vcf_efficient_basis(const vcf_test_design *design, int first_shape,
                               vcf_test_basis *basis_out, int32_t *shapes_out);

/* A test takes the sums from `first` to `end` - 1. */
typedef struct {
    int32_t first, end;
} vcf_subtest;

/* For each test, as [test][2]: the factor by which the null's residuals understate the variance,
 * and half of what the statistic's variance lacks of a chi-square's. */
vcf_status vcf_test_moments(const vcf_context *context, const vcf_test_design *design,
                            const vcf_test_basis *basis, int n_tests, const vcf_subtest *tests,
                            double *moments_out);

/* The squares of some values, in units of their variance. Where a test's block of that is singular,
 * it takes the pseudo-inverse. */
typedef struct {
    int64_t count;
    int size;
    const double *values;    /* [count][size] */
    const double *variances; /* [count][size][size] */
} vcf_forms;

/* Writes [test][count]. */
vcf_status vcf_test_forms(const vcf_forms *forms, int n_tests, const vcf_subtest *tests,
                          double *forms_out);
