/* The part of the private interface for other families and for working correlations. */
#pragma once

#include "column.h"

/* The rows that share a working correlation: a subject, or one member of a cluster. */
typedef struct {
    int64_t bounds[2], cluster_end;
    vcf_rows rows; /* with this as their one subject, and the correlation's own times */
} vcf_member;

static inline void vcf_before_members(const vcf_rows *rows, int64_t subject, vcf_member *member)
{
    const vcf_correlation *model = rows->correlation;
    member->bounds[1] = rows->starts[subject];
    member->cluster_end = rows->starts[subject + 1];
    member->rows = *rows;
    member->rows.n_subjects = 1;
    member->rows.starts = member->bounds;
    if (rows->clock.values && model && (model->table || model->serial != 0))
        member->rows.time = rows->clock;
}

/* Moves on to the next member. Returns its number of rows, which is 0 after the last. */
static inline int64_t vcf_next_member(vcf_member *member)
{
    const vcf_column *labels = &member->rows.member;
    const int64_t first = member->bounds[0] = member->bounds[1];
    int64_t end = labels->values ? first : member->cluster_end;
    while (end < member->cluster_end && vcf_value(labels, end) == vcf_value(labels, first))
        end++;
    member->bounds[1] = end;
    return end - first;
}

/* ---- Other families, and estimating the working correlation ---- */

typedef enum {
    VCF_BINOMIAL = 0,
    VCF_POISSON = 1,
    VCF_GAMMA = 2,
    VCF_NEGATIVE_BINOMIAL = 3
} vcf_family;
typedef enum {
    VCF_LOGIT = 0,
    VCF_PROBIT = 1,
    VCF_CLOGLOG = 2,
    VCF_LOG = 3,
    VCF_INVERSE = 4,
    VCF_IDENTITY = 5 /* only for vcf_average_means */
} vcf_link;

typedef struct {
    vcf_family family;
    vcf_link link;
    double theta; /* of the negative binomial */
    int64_t n_rows;
    const double *predictors; /* without the offset */
    vcf_column response;      /* for the binomial, a proportion */
    vcf_column weight;        /* times any trials */
    vcf_column offset;        /* null values stand for none */
} vcf_outcomes;

/* Pointers may be null. */
typedef struct {
    double *means, *weights, *responses; /* [row], written. Responses exclude the offset */
    const double *before;                /* the predictors of the step before; null for zeros */
    double least_information;            /* a row with less for each unit of weight is extreme */
} vcf_working;

typedef struct {
    double deviance; /* not finite if some mean is outside the family's range */
    double squares;  /* of the working residuals, weighted */
    double n_extreme;
    double change, size; /* the largest among the predictors */
} vcf_step_measures;

vcf_status vcf_linearize(const vcf_context *context, const vcf_outcomes *outcomes,
                         const vcf_working *working, vcf_step_measures *measures_out);

/* Weighted sums over counts y whose means m have the log link. */
typedef struct {
    double score, slope;    /* the negative binomial log likelihood's derivatives in theta */
    double excess, squares; /* of (y - m)^2 - y, and of m^2 */
    double excess_variance; /* for Poisson counts */
} vcf_theta_sums;

vcf_status vcf_sum_theta_scores(const vcf_context *context, const vcf_outcomes *outcomes,
                                vcf_theta_sums *sums_out);

/* Sums over the pairs of rows within subjects, each weighted by the product of its two weights.
 * A pair has a lag d, a product of values z, and c = exp(-decay d). */
typedef struct {
    double zc, dzc, c, cc, dcc;
} vcf_pair_sums;

/* Unless the decay is zero, each subject's rows must be in order of time. */
vcf_status vcf_sum_pairs(const vcf_context *context, int64_t n_subjects, const int64_t *starts,
                         const vcf_column *time, const vcf_column *weight, const vcf_column *value,
                         double decay, vcf_pair_sums *sums_out);

/* Adds up the parts of the normal likelihood of the rows' last column under each of some serial
 * correlations, given as [count][noise, intercept, serial, decay]. They are the sums of w log F and
 * of w v^2 / F, for the innovations v with variances F, as [count][2]. Where a correlation is not
 * positive definite they are not finite. */
vcf_status vcf_sum_innovations(const vcf_context *context, const vcf_rows *rows, int count,
                               const double *models, double *sums);

/* The length of a row's z = (B_k B_(k+i) for each k and i <= degree, e B_k for each k, e^2, 1),
 * where B is the basis at its time and e its one column. */
int64_t vcf_surface_side(const vcf_basis *basis);

/* Adds to [side + 2][side]: sqrt(w w') z z' over the pairs of a row and an earlier one of its
 * subject, then w z and w e^2 z over the rows. `divide_by_visits` is ignored. */
vcf_status vcf_sum_surface(const vcf_context *context, const vcf_rows *rows, const vcf_basis *basis,
                           double *sums);

/* ---- Mixed models ---- */

/* Writes the sums of z z' over each subject's rows, as [subject][rank + 1][rank + 1]. A row's z is
 * the f of the rows' correlation at its time, and then its last column. Weights are ignored. */
vcf_status vcf_subject_products(const vcf_context *context, const vcf_rows *rows,
                                double *products_out);

/* A subject's residuals e have the covariance V = I + Z L L' Z', up to a factor. */
typedef struct {
    int64_t n_subjects;
    int side, size;         /* of the products, and how many of their first functions are in Z */
    const double *products; /* as vcf_subject_products writes them */
    const double *added;    /* [subject][size][size], to Z'ee'Z; may be null */
    const double *weights;  /* [subject] */
    const double *root;     /* L, [size][size], with a size of at most VCF_MAX_RANDOM */
} vcf_mixed;

int64_t vcf_mixed_sum_count(int size);

/* Adds the weighted sums of log |V|, of e'V^-1 e, and then of (1, h)(h, b)' as a matrix. Here h
 * and b are the lower triangles, by rows, of H = Z'V^-1 Z and B = Z'V^-1 ee'V^-1 Z. */
vcf_status vcf_mixed_likelihood(const vcf_context *context, const vcf_mixed *model, double *sums);

/* ---- Kernels, which dispatch.h lists ---- */

/* As the set of the cross_products kernel, which then adds to a square for each fold. */
enum { VCF_EVERY_FOLD = -1 };

typedef void vcf_gram_kernel(const vcf_rows *rows, int64_t first_subject, int64_t end_subject,
                             double *products_out);
typedef vcf_status vcf_mixed_kernel(const vcf_mixed *model, int64_t first_subject,
                                    int64_t end_subject, double *sums_out);
typedef void vcf_linearize_kernel(const vcf_outcomes *outcomes, const vcf_working *working,
                                  int64_t first_row, int64_t end_row,
                                  vcf_step_measures *measures_out);
typedef void vcf_theta_kernel(const vcf_outcomes *outcomes, int64_t first_row, int64_t end_row,
                              vcf_theta_sums *sums_out);

typedef struct {
    const int64_t *starts;
    vcf_column time, weight, value;
    double decay;
} vcf_pairs;
typedef void vcf_pair_kernel(const vcf_pairs *pairs, int64_t first_subject, int64_t end_subject,
                             vcf_pair_sums *sums_out);
typedef void vcf_innovation_kernel(const vcf_rows *rows, int count, const double *models,
                                   int64_t first_subject, int64_t end_subject, double *sums_out);

#define VCF_GEE_KERNELS(X)     \
    X(gram, subject_products)  \
    X(mixed, mixed_likelihood) \
    X(linearize, linearize)    \
    X(theta, sum_theta_scores) X(pair, sum_pairs) X(innovation, sum_innovations)
