/* Steps toward the maximum of a mixed model's likelihood, from the sums of vcf_mixed_likelihood.
 *
 * The covariance G of the random coefficients is relative to the noise, whose variance is profiled
 * out. The steps change a root of G, so that it stays positive semidefinite and a variance can
 * reach zero. */
#pragma once

#include "core.h"

typedef struct {
    int size;
    const double *root;  /* [size][size] */
    const double *table; /* the sum of (1, h)(h, b)' */
    double noise, n_rows, n_subjects;
} vcf_mixed_point;

/* Writes, as the columns of [size][size], coordinates in which an average subject has unit
 * information. */
void vcf_mixed_coordinates(const vcf_mixed_point *point, double *coordinates_out);

/* Writes two roots of full rank, in which no variance is below `least` in those coordinates: that
 * after the scoring step of a balanced design, and one near the point's own. */
void vcf_mixed_starts(const vcf_mixed_point *point, double least, double *roots_out);

/* Writes Newton's change in the root, and the fall in deviance that it should bring. */
vcf_status vcf_mixed_step(const vcf_mixed_point *point, double *step_out, double *gain_out);
