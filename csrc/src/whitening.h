/* A subject's working correlation R = L L'.
 *
 * Under the serial structure a subject's errors are a constant, a Markov process and noise. The
 * Kalman filter for those two states applies L^-1 in time linear in the rows. Under a surface
 * the states are its factors. Mixed models are in random_curves.h. */
#pragma once

#include "arena.h"
#include "gee.h"

typedef struct {
    double carried;      /* what is left of the process since the row before */
    double gains[2];     /* of the constant and of the process */
    double inverse_root; /* of the innovation's variance */
} vcf_filter_step;

/* Room for the work on one subject. */
typedef struct {
    vcf_filter_step *steps;
    double *surface_steps; /* [row]: the surface's factors, their gains, and the inverse root */
    double *factors;       /* [row]: those of a mixed model */
    double *root;
} vcf_whitening;

/* `model` may be null. */
vcf_whitening vcf_new_whitening(const vcf_correlation *model, int64_t most_rows, vcf_arena *arena);

/* These three return 0 if the correlation is not positive definite. */
int vcf_filter_steps(const vcf_rows *rows, int64_t subject, vcf_filter_step *steps_out);
int vcf_surface_steps(const vcf_rows *rows, int64_t subject, double *steps_out);
/* Replaces `values` by R^-1 times them, unless under a mixed model. */
int vcf_correlation_solve(const vcf_rows *rows, int64_t subject, const vcf_whitening *room,
                          double *values);

/* L itself, n by n, for a subject with few rows. Returns 0 if there is none. */
int vcf_correlation_root(const vcf_rows *rows, int64_t subject, double *root_out);

/* Replace `values` by L^-1, L'^-1, L or L' times them. */
void vcf_root_solve(const double *root, int n, double *values);
void vcf_root_solve_transposed(const double *root, int n, double *values);
void vcf_root_multiply(const double *root, int n, double *values);
void vcf_root_multiply_transposed(const double *root, int n, double *values);
