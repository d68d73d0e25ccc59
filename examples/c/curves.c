/* Fits y = b0(t) + b1(t) x to lines of "id t x y" on standard input, with each subject's lines
 * together and t from 0 to 1. It chooses the smoothing, and prints the curves and their
 * jackknife errors. */
#include <stdio.h>
#include <stdlib.h>

#include <vcfast.h>

enum { MOST_ROWS = 100000, TERMS = 2, TIMES = 3 };

static double t[MOST_ROWS], x[MOST_ROWS], y[MOST_ROWS];
static int64_t starts[MOST_ROWS + 1];

static void check(vcf_status status)
{
    if (status != VCF_OK) {
        fprintf(stderr, "%s\n", vcf_status_message(status));
        exit(1);
    }
}

static int64_t read_subjects(void)
{
    int64_t n_rows = 0, n_subjects = 0;
    long id, previous = 0;
    while (n_rows < MOST_ROWS &&
           scanf("%ld %lf %lf %lf", &id, &t[n_rows], &x[n_rows], &y[n_rows]) == 4) {
        n_subjects += n_rows == 0 || id != previous;
        starts[n_subjects] = ++n_rows;
        previous = id;
    }
    return n_subjects;
}

int main(void)
{
    const double *covariates[TERMS] = {NULL, x};
    vcf_data data = {.size = sizeof data,
                     .n_subjects = read_subjects(),
                     .starts = starts,
                     .n_terms = TERMS,
                     .covariates = covariates,
                     .time = t,
                     .response = y,
                     .divide_by_visits = 1};
    vcf_options options = {.size = sizeof options, .n_threads = 2};
    const double times[TIMES] = {0.1, 0.5, 0.9};

    vcf_choice *choice;
    vcf_spline splines[TERMS];
    size_t n_coefficients = 0;
    check(vcf_choice_create(&data, NULL, &options, &choice));
    for (int term = 0; term < TERMS; term++) {
        splines[term].size = sizeof(vcf_spline);
        check(vcf_choice_spline(choice, term, &splines[term]));
        n_coefficients += (size_t)(splines[term].n_knots + splines[term].degree + 1);
    }
    double *covariance = calloc(n_coefficients * n_coefficients, sizeof(double));
    check(covariance ? VCF_OK : VCF_OUT_OF_MEMORY);

    vcf_sums *sums;
    vcf_fit *fit;
    double curves[TIMES * TERMS], errors[TIMES * TERMS];
    check(vcf_sums_create(TERMS, splines, &sums));
    check(vcf_sums_add(sums, &data, &options));
    check(vcf_fit_solve(sums, &fit));
    check(vcf_fit_leave_out(fit, &data, &options, covariance, NULL, NULL));
    check(vcf_fit_curves(fit, 0, TIMES, times, covariance, curves, errors));
    for (int i = 0; i < TIMES * TERMS; i++)
        printf("%.17g %.17g\n", curves[i], errors[i]);
    vcf_fit_destroy(fit);
    vcf_sums_destroy(sums);
    vcf_choice_destroy(choice);
    free(covariance);
    return 0;
}
