/* One choice of knots, with its equations and its cross-validation score at any strengths. */
#pragma once

#include "model.h"

/* The rows, and their moments on a mesh that holds every candidate's knots. */
typedef struct {
    const vcf_context *context;
    const vcf_rows *rows;
    int64_t n_rows;
    const int32_t *curve_of_term; /* -1 for a constant */
    int n_curves;
    vcf_sets folds; /* a single one stands for leaving out each subject */
    vcf_mesh mesh;
    const double *moments;
    const double *units; /* [term]: the penalty that a strength of one means */
} vcf_study;

typedef struct {
    const vcf_study *study;
    vcf_model model;
    double *held_grams, *held_rhs;         /* [fold] */
    double *training_grams, *training_rhs; /* [fold]: of all the others */
    double *gram, *rhs, squares;
    double *roughness, *penalty;
    int32_t *curve_of; /* [unknown] */
} vcf_candidate;

/* Every curve gets this spline. */
vcf_status vcf_candidate_init(vcf_candidate *candidate, const vcf_study *study,
                              const vcf_spline *curve, vcf_arena *arena);

/* As the scorer of vcf_cross_validation, for a cubic candidate. */
vcf_status vcf_candidate_score(void *candidate, const double *strengths, vcf_detail detail,
                               double *score);

/* The trace of the hat matrix. */
vcf_status vcf_candidate_freedom(vcf_candidate *candidate, const double *strengths,
                                 double *freedom_out, vcf_arena *arena);
