/* The kernels under simd/ are compiled once per instruction set and reached through a table. */
#pragma once

#include "averages.h"
#include "column_sums.h"
#include "core.h"
#include "gee.h"
#include "search.h"
#include "shares.h"
#include "smoother.h"

typedef struct vcf_subject_plan vcf_subject_plan;
typedef struct vcf_response_plan vcf_response_plan;

typedef void vcf_summarize_kernel(const vcf_column *column, int64_t first_row, int64_t end_row,
                                  vcf_column_summary *summary_out);
/* `first_row` is a multiple of 64. The outputs are those of vcf_mark_runs for one chunk. */
typedef void vcf_run_kernel(const int64_t *keys, int64_t first_row, int64_t end_row,
                            uint64_t *marks_out, int64_t *counts_out);
typedef void vcf_fingerprint_kernel(const int64_t *starts, int64_t n_subjects, int n_columns,
                                    const vcf_column *columns, uint64_t *hashes_out);
typedef vcf_status vcf_fold_kernel(const vcf_envelope *envelope, const vcf_folds *folds, int first,
                                   int end);
typedef vcf_status vcf_supremum_kernel(const vcf_paths *paths, const double *draws,
                                       double *suprema_out);
typedef vcf_status vcf_moment_kernel(const vcf_moment_plan *plan, const int32_t *fold,
                                     const int32_t *multiplicity, int64_t first_subject,
                                     int64_t end_subject, double *moments);
/* The scratch has eight doubles for each entry of a matrix, and sixteen for each unknown. */
typedef void vcf_factor_kernel(const vcf_envelope *envelope, int count, double floor,
                               double *matrices, double *margins_out, double *scratch);
/* Solves for `n_vectors` adjacent columns of a matrix whose rows lie `stride` apart. The
 * scratch holds those columns, padded, or VCF_SOLVED_AT_ONCE of them. */
typedef void vcf_solve_kernel(const vcf_envelope *envelope, const double *factor, int n_vectors,
                              int64_t stride, double *vectors, double *scratch);
typedef vcf_status vcf_subject_kernel(const vcf_subject_plan *plan, int64_t first_subject,
                                      int64_t end_subject, double *sums);
typedef vcf_status vcf_response_kernel(const vcf_response_plan *plan, int64_t first_subject,
                                       int64_t end_subject, double *sums);

/* Null sets stand for all subjects. */
typedef vcf_status vcf_product_kernel(const vcf_subject_plan *plan, const vcf_sets *sets, int set,
                                      int64_t first_subject, int64_t end_subject, double *products);

/* Each kernel's type and name. */
#define VCF_KERNELS(X)                                                                         \
    X(summarize, summarize)                                                                    \
    X(moment, accumulate)                                                                      \
    X(column_sum, sum_columns)                                                                 \
    X(solve, solve)                                                                            \
    X(subject, subject_pass)                                                                   \
    X(product, cross_products) X(response, response_pass) X(factor, factor) X(run, mark_runs)  \
        X(fold, score_folds) X(fingerprint, fingerprint) X(supremum, find_suprema)             \
            VCF_SEARCH_KERNELS(X) VCF_SHARE_KERNELS(X) VCF_GEE_KERNELS(X) VCF_LOCAL_KERNELS(X) \
                VCF_MEAN_KERNELS(X)

#define VCF_MEMBER(type, name) vcf_##type##_kernel *name;
typedef struct {
    VCF_KERNELS(VCF_MEMBER)
} vcf_kernels;

/* Null where the instruction set is not available. */
const vcf_kernels *vcf_kernels_for(vcf_isa isa);
