/* Fits y = b0(t) + b1(t) x to lines of "id t x y" on standard input, with each subject's lines
 * together and t from 0 to 1. Prints the curves and their jackknife errors. */
#include <stdio.h>
#include <stdlib.h>

#include <vcfast.h>

enum { MOST_ROWS = 100000, TERMS = 2, SIZE = TERMS * 7, TIMES = 3 };

static double t[MOST_ROWS], x[MOST_ROWS], y[MOST_ROWS], covariance[SIZE * SIZE];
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
    const double knots[] = {0.25, 0.5, 0.75}, times[TIMES] = {0.1, 0.5, 0.9};
    vcf_spline cubic = {.size = sizeof cubic, .end = 1, .degree = 3, .n_knots = 3, .knots = knots};
    vcf_spline splines[TERMS] = {cubic, cubic};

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
    return 0;
}
