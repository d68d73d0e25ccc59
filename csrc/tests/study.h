/* A small study, and an analysis of it that makes every call of the public interface. */
#ifndef VCF_STUDY_H
#define VCF_STUDY_H

#include <math.h>
#include <string.h>

#include "check.h"
#include "vcfast.h"

enum { MOST_ROWS = 50000, TERMS = 3, SIZE = 6 + 4 + 1, TIMES = 3 };

static double times[MOST_ROWS], x1[MOST_ROWS], x2[MOST_ROWS], response[MOST_ROWS];
static int64_t starts[MOST_ROWS];
static const double *const covariates[TERMS] = {NULL, x1, x2};
static const double knots[] = {0.3, 0.6}, asked[TIMES] = {0, 0.45, 1};
static const vcf_spline splines[TERMS] = {{sizeof(vcf_spline), 0, 1, 3, 2, knots, 1e-4},
                                          {sizeof(vcf_spline), 0, 1, 2, 1, knots, 0},
                                          {sizeof(vcf_spline), 0, 1, 0, 0, NULL, 0}};

/* y = 1 + t + t^2 x1 + 2 x2, with this much noise. The first subject is larger than a tile. */
static inline vcf_data simulate(int n_subjects, double noise)
{
    for (int i = 0; i < n_subjects; i++)
        starts[i + 1] = starts[i] + (i == 0 ? 300 : 1 + i % 9);
    CHECK(starts[n_subjects] <= MOST_ROWS);
    for (int j = 0; j < starts[n_subjects]; j++) {
        double t = times[j] = fmod(j * sqrt(2), 1);
        x1[j] = sin(j);
        x2[j] = cos(2.5 * j);
        response[j] = 1 + t + t * t * x1[j] + 2 * x2[j] + noise * sin(j * sqrt(3) * j);
    }
    return (vcf_data){sizeof(vcf_data), n_subjects, starts, TERMS, covariates, times,
                      response,         NULL,       1};
}

typedef struct {
    double gram[SIZE * SIZE], sandwich[SIZE * SIZE], jackknife[SIZE * SIZE], loss, deleted_loss;
    double curves[TIMES * TERMS], errors[TIMES * TERMS], local[TIMES * TERMS], basis[TIMES * 4];
    double penalties[TERMS];
    double residuals[MOST_ROWS], local_residuals[MOST_ROWS];
} analysis;

#define STEP(call) (status = status == VCF_OK ? (call) : status)

static inline vcf_status choose(const vcf_data *data, int n_folds, const vcf_options *options,
                                double *penalties_out)
{
    static const int64_t is_constant[TERMS] = {0, 0, 1};
    const vcf_smoothing smoothing = {sizeof smoothing, is_constant, n_folds};
    vcf_choice *choice = NULL;
    vcf_status status = vcf_choice_create(data, &smoothing, options, &choice);
    for (int term = 0; term < TERMS; term++) {
        vcf_spline spline = {.size = sizeof spline};
        STEP(vcf_choice_spline(choice, term, &spline));
        penalties_out[term] = spline.penalty;
    }
    vcf_choice_destroy(choice);
    return status;
}

static inline vcf_status analyse(const vcf_data *data, const vcf_options *options, analysis *out)
{
    vcf_sums *sums = NULL;
    vcf_fit *fit = NULL;
    vcf_local *local = NULL;
    int64_t first[TIMES];
    vcf_status status = VCF_OK;
    memset(out, 0, sizeof *out);
    STEP(vcf_spline_evaluate(splines, 1, TIMES, asked, first, out->basis));
    STEP(vcf_sums_create(TERMS, splines, &sums));
    STEP(vcf_sums_add(sums, data, options));
    STEP(vcf_sums_equations(sums, out->gram, NULL));
    STEP(vcf_fit_solve(sums, &fit));
    vcf_sums_destroy(sums);
    STEP(vcf_fit_sandwich(fit, data, options, out->sandwich, &out->loss, NULL));
    STEP(vcf_fit_leave_out(fit, data, options, out->jackknife, &out->deleted_loss, out->residuals));
    STEP(vcf_fit_curves(fit, 0, TIMES, asked, out->jackknife, out->curves, out->errors));
    vcf_fit_destroy(fit);
    STEP(choose(data, 3, options, out->penalties));
    STEP(vcf_local_create(data, VCF_EPANECHNIKOV, 2, options, &local));
    STEP(vcf_local_curves(local, 0.3, TIMES, asked, options, out->local));
    STEP(vcf_local_residuals(local, 0.3, 1, options, out->local_residuals));
    vcf_local_destroy(local);
    return status;
}

#endif
