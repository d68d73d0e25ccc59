/* The part of the private interface for local polynomials. */
#pragma once

#include "core.h"

#define VCF_MAX_LOCAL_DEGREE 3

/* A record is a row as consecutive doubles: these three, the covariates, then the responses. */
enum { VCF_RECORD_TIME = 0, VCF_RECORD_WEIGHT = 1, VCF_RECORD_SUBJECT = 2, VCF_RECORD_VALUES = 3 };

/* Each response is smoothed on the covariates. The unknowns at a time t are numbered
 * power * n_terms + term, and multiply the covariate by ((time - t) / bandwidth)^power. */
typedef struct {
    vcf_window window;
    int degree, n_terms, n_responses;
    int64_t n_rows, n_subjects;
    const double *by_time; /* the records in order of time */
    /* [2][row]: the same subject's row before, or -1 less its last; then its row after, or n_rows.
     */
    const int64_t *links;
    const int64_t *firsts; /* [subject]: its first row */
    /* Unless zero, the rows recur at this interval, and every copy in a window counts. The rows and
     * the queries lie within one period, and no bandwidth is longer. */
    double period;
} vcf_smoother;

/* Writes a smoother's arrays and a copy of its weights, given the `order` in time of the rows
 * counted from their first. */
vcf_status vcf_lay_out_records(const vcf_context *context, const vcf_rows *rows,
                               const int64_t *order, double *records_out, int64_t *links_out,
                               int64_t *firsts_out, double *weights_out);

/* Sums over the rows, from which any window's follow in logarithmic time. */
typedef struct vcf_tree vcf_tree;

/* `multiplicity` weighs each subject and may be null. The tree borrows it and the records. */
vcf_status vcf_tree_create(const vcf_context *context, const vcf_smoother *smoother,
                           const int32_t *multiplicity, vcf_tree **tree_out);
void vcf_tree_destroy(vcf_tree *tree);

/* Doubles in the sums of one window. */
int64_t vcf_window_size(const vcf_smoother *smoother);

/* Where to fit: at `times`, or else at the `rows` of by_time. Sorted ones are fastest. */
typedef struct {
    int64_t count;
    const double *times;
    const int64_t *rows;
    const double *bandwidths;
    int leave_out; /* fit each row without its own subject */
} vcf_queries;

/* Any may be null. A singular window gives NaN. */
typedef struct {
    double *sums;      /* [query][vcf_window_size] */
    double *solutions; /* [query][response][unknown] */
    double *residuals; /* rows only. [query][response] */
    double *leverages; /* rows only. [query][term]: its share of the row's weight in its own fit */
} vcf_local_outputs;

vcf_status vcf_local_solve(const vcf_context *context, const vcf_tree *tree,
                           const vcf_queries *queries, const vcf_local_outputs *outputs);

/* The residuals, as [row][response], of every row's fit at one bandwidth without its subject. */
vcf_status vcf_local_leave_out(const vcf_context *context, const vcf_tree *tree, double bandwidth,
                               double *residuals_out);

/* Fits at times, with each subject counted as often as each set says. */
typedef struct {
    const vcf_smoother *smoother;
    const vcf_queries *queries;
    int n_sets;
    const int32_t *multiplicity; /* [set][subject] */
    double *solutions;           /* [set][query][response][unknown] */
} vcf_resampling;

vcf_status vcf_local_resample(const vcf_context *context, const vcf_resampling *resampling);

/* What some subjects contribute to the fits at times, whose sums and solutions are given. */
typedef struct {
    int64_t n_subjects;
    const int64_t *subjects;
    const double *sums;
    /* With solutions, the exact change from leaving the subject out. Without, A^-1 times the
     * subject's right-hand side, which for responses that are residuals makes the sandwich. */
    const double *solutions;
    int power; /* which unknowns to report */
} vcf_contributions;

/* `changes_out` is [subject][response][term][query]. */
vcf_status vcf_local_changes(const vcf_context *context, const vcf_smoother *smoother,
                             const vcf_queries *queries, const vcf_contributions *contributions,
                             double *changes_out);

typedef struct {
    int64_t n_subjects, n_terms, n_times;
    const double *values; /* [subject][term][time] */
} vcf_changes;

/* Writes each term's sums of products over the subjects, as [term][time][time]. */
vcf_status vcf_square_changes(const vcf_context *context, const vcf_changes *changes,
                              double *products_out);

/* Writes each subject's quadratic forms in the symmetric `grams`, [term][term][time], summed over
 * the times. */
vcf_status vcf_weigh_changes(const vcf_context *context, const vcf_changes *changes,
                             const double *grams, double *distances_out);

/* The same sums as these two, of changes that are never written out. There is one response. Without
 * `grams` they are the products, and otherwise the distances. */
vcf_status vcf_sum_local_changes(const vcf_context *context, const vcf_smoother *smoother,
                                 const vcf_queries *queries, const vcf_contributions *contributions,
                                 const double *grams, double *sums_out);

/* ---- Kernels, which dispatch.h lists ---- */

/* Finds the sources of a cell, and first of those below it that have none yet. */
typedef vcf_status vcf_cell_kernel(const vcf_tree *tree, int64_t cell);
typedef vcf_status vcf_local_kernel(const vcf_tree *tree, const vcf_queries *queries,
                                    int64_t first_query, int64_t end_query,
                                    const vcf_local_outputs *outputs);
typedef vcf_status vcf_change_kernel(const vcf_smoother *smoother, const vcf_queries *queries,
                                     const vcf_contributions *contributions, int64_t first_subject,
                                     int64_t end_subject, double *changes_out);
typedef vcf_status vcf_resample_kernel(const vcf_resampling *resampling, int64_t first_query,
                                       int64_t end_query, int first_set, int end_set);
/* Adds to the lower triangle of a square whose side is the times, padded. */
typedef vcf_status vcf_square_kernel(const vcf_changes *changes, int term, int64_t first_subject,
                                     int64_t end_subject, double *products);
typedef void vcf_distance_kernel(const vcf_changes *changes, const double *grams,
                                 int64_t first_subject, int64_t end_subject, double *distances_out);

#define VCF_LOCAL_KERNELS(X)   \
    X(square, square_changes)  \
    X(distance, weigh_changes) \
    X(local, local_solve) X(change, local_changes) X(cell, fill_cell) X(resample, local_resample)
