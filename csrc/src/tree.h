#pragma once

#include "arena.h"
#include "smoother.h"

enum { VCF_MAX_SOURCES = 16, VCF_MAX_GATHERED = 4 * VCF_MAX_SOURCES };

/* A cell holds the rows `first` to `end` - 1 of by_time, and stands for them with a few sources.
 * Those are its distinct times if it has few, and otherwise Chebyshev points. */
typedef struct {
    double earliest, latest;
    int64_t first, end;
    int64_t second_child; /* the first follows the cell itself; 0 in a leaf */
    int n_sources;
    double *offsets;  /* [source]: from `earliest`, as times far from zero would round */
    double *products; /* [source][vcf_product_width] */
} vcf_cell;

struct vcf_tree {
    vcf_smoother smoother;
    const int32_t *multiplicity;
    vcf_cell *cells;
    int n_sources;
    double points[VCF_MAX_SOURCES];       /* on [-1, 1] */
    double point_scales[VCF_MAX_SOURCES]; /* one over the product of its distances to the others */
    double *totals; /* [term]: the weighted sum of its squares over all rows */
    vcf_arena arena;
};

int vcf_smoother_is_valid(const vcf_smoother *smoother);
int vcf_queries_are_valid(const vcf_smoother *smoother, const vcf_queries *queries);

static inline double vcf_solve_nanoseconds(const vcf_smoother *smoother)
{
    double size = smoother->n_terms * (smoother->degree + 1);
    return 20 + size * size * (size + 6 * smoother->n_responses) / 20;
}

static inline int vcf_is_gaussian(vcf_window window) { return window >= VCF_GAUSSIAN; }

static inline int64_t vcf_record_size(const vcf_smoother *smoother)
{
    return VCF_RECORD_VALUES + smoother->n_terms + smoother->n_responses;
}

static inline double vcf_time_at(const vcf_smoother *smoother, int64_t row)
{
    return smoother->by_time[row * vcf_record_size(smoother) + VCF_RECORD_TIME];
}

/* A row's products are each covariate with itself and the earlier ones, then each response with
 * every covariate. */
static inline int vcf_pair_index(int a, int b)
{
    return a > b ? a * (a + 1) / 2 + b : b * (b + 1) / 2 + a;
}

static inline int vcf_response_index(const vcf_smoother *smoother, int response, int term)
{
    return smoother->n_terms * (smoother->n_terms + 1) / 2 + response * smoother->n_terms + term;
}

static inline int vcf_product_width(const vcf_smoother *smoother)
{
    return (int)vcf_pad(vcf_response_index(smoother, smoother->n_responses, 0));
}

static inline __attribute__((always_inline)) void vcf_multiply_values(int n_terms, int n_values,
                                                                      double weight,
                                                                      const double *restrict values,
                                                                      double *restrict products_out)
{
    for (int a = 0; a < n_values; a++) {
        double scaled = weight * values[a];
        for (int b = 0; b <= a && b < n_terms; b++)
            *products_out++ = scaled * values[b];
    }
}

static inline void vcf_record_products(const vcf_smoother *smoother, const double *record,
                                       const int32_t *multiplicity, double *products_out)
{
    const double *values = record + VCF_RECORD_VALUES;
    const int n_terms = smoother->n_terms;
    double weight = record[VCF_RECORD_WEIGHT];
    if (multiplicity)
        weight *= multiplicity[(int64_t)record[VCF_RECORD_SUBJECT]];
    switch (smoother->n_responses == 1 ? n_terms : 0) { /* constant sizes unroll the usual cases */
    case 2: vcf_multiply_values(2, 3, weight, values, products_out); break;
    case 3: vcf_multiply_values(3, 4, weight, values, products_out); break;
    case 4: vcf_multiply_values(4, 5, weight, values, products_out); break;
    default:
        vcf_multiply_values(n_terms, n_terms + smoother->n_responses, weight, values, products_out);
    }
}
