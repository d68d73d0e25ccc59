/* Choosing the penalties. This continues core.h. */
#pragma once

#include "core.h"

/* A strength is a curve's penalty, free of units. At this one a curve has under 0.001 degrees of
 * freedom beyond a line. */
#define VCF_NEARLY_STRAIGHT 3.0
/* Losses this far below the response's sum of squares are rounding errors. */
#define VCF_ROUNDING 1e-13

/* Replaces a symmetric matrix by its eigenvectors, as rows, with the eigenvalues rising. */
typedef vcf_status vcf_eigensolver(void *user, int size, double *matrix, double *values_out);

/* Normal equations, and the curves whose strengths are to be chosen. A curve's bends are those of
 * its unknowns that have any roughness, and their block of it must be positive definite. */
typedef struct {
    vcf_envelope envelope;
    const double *matrix; /* U'WU, plus every penalty that is not searched */
    const double *rhs;
    double squares;
    const double *gram;      /* the loss's own U'WU */
    const double *roughness; /* each curve's penalty at a strength of one */
    const int32_t *curve_of; /* [unknown]: the searched curve that it belongs to, or -1 */
    int n_curves;
    const double *lower;          /* [curve]: the least log strength */
    vcf_eigensolver *eigensolver; /* for large matrices; may be null. It gets the context's user */
} vcf_penalties;

/* ---- Cross-validation ---- */

/* Let the fit without a unit be the whole fit less A^-1 s, and let a be the unit's adjoint, as in
 * vcf_subject_outputs. A score is an array that adds over units. It starts with the loss, which is
 * infinite if some fit is not determined, and goes on as follows. */
typedef enum {
    VCF_LOSS_ONLY = 0,
    VCF_WITH_GRADIENT = 1, /* [unknown], as the gradients of vcf_folds */
    VCF_WITH_EXPANSION = 2 /* the sums of a, [unknown], and of s a', [unknown][unknown] */
} vcf_detail;

int64_t vcf_score_size(int n_unknowns, vcf_detail detail);

/* Adds the score from leaving out each of these subjects. `matrix` lacks the `penalty`. */
vcf_status vcf_score_subjects(const vcf_context *context, const vcf_rows *rows,
                              const vcf_design *design, const vcf_mesh *mesh, const double *matrix,
                              const double *rhs, const double *penalty, vcf_detail detail,
                              double *score);

/* Adds the score from leaving out each fold. It needs the folds' penalty and none of their outputs.
 * `matrix` and `rhs` are those of all the folds, and `squares` is the sum of the held ones. */
vcf_status vcf_score_all_folds(const vcf_context *context, const vcf_envelope *envelope,
                               const vcf_folds *folds, const double *matrix, const double *rhs,
                               double squares, vcf_detail detail, double *score);

/* All the rows of a small study, times their root weights. Rows run across, padded with zeros to a
 * multiple of eight. */
typedef struct {
    const int64_t *starts; /* [unit + 1], from zero */
    const double *design;  /* [unknown][row] */
    const double *response;
} vcf_held_rows;

typedef struct {
    /* Adds to a score of zeros. Strengths are by curve, and may be infinite. */
    vcf_status (*score)(void *user, const double *strengths, vcf_detail detail, double *score);
    void *user;
    int64_t n_rows;
    int64_t n_units;          /* that are left out in turn */
    int by_folds;             /* then a score reads no rows */
    const double *own_shares; /* [curve]: how much of its covariate the others leave unexplained */
    const vcf_held_rows *held_rows; /* may be null. They spare most scores of a scan */
} vcf_cross_validation;

/* Minimises the score. `start` may be null. The loss is infinite if no strengths tried were of use.
 */
vcf_status vcf_search_penalties(const vcf_context *context, const vcf_penalties *penalties,
                                const vcf_cross_validation *validation, const double *start,
                                double *strengths_out, double *loss_out);

/* ---- Restricted marginal likelihood ---- */

#define VCF_PROFILE_STEP 0.2
#define VCF_PROFILE_POINTS 512

typedef struct {
    double n_contrasts; /* the rows less the unpenalised unknowns */
    /* The sum of the squares of the units' scores, [unknown][unknown], by which each curve's
     * dispersion is corrected. Null trusts the working covariance. */
    const double *meat;
    double n_units;
    /* [curve][2][unknown]: a level and a trend whose variance the penalty must spare, or zeros.
     * May be null. */
    const double *lines;
} vcf_marginal;

/* Each curve's likelihood, on a grid of log strengths that falls to the least one. */
typedef struct {
    int32_t *n_points;            /* [curve] */
    double *slopes, *dispersions; /* [curve][VCF_PROFILE_POINTS] */
    double *peaks, *ceilings;     /* [curve]: log strengths, of which the lesser is chosen */
    /* [bend], curve by curve: the information in each direction that has a penalty of one, falling,
     * and the square of the score in it. */
    double *information, *squares;
} vcf_profiles;

/* Takes each curve's global maximum in turn, from the given strengths, until they settle. It reads
 * no rows. VCF_SINGULAR means that the equations are not positive definite. */
vcf_status vcf_maximize_marginal(const vcf_context *context, const vcf_penalties *penalties,
                                 const vcf_marginal *marginal, double *strengths,
                                 const vcf_profiles *profiles_out);

/* ---- Kernels ---- */

enum { VCF_SOLVED_AT_ONCE = 32 };

/* out[i][column] is the sum over k of left(i, k) right[k][column], or gains `sign` times that. */
typedef struct {
    const double *left, *right;
    int64_t row_step, depth_step, depth; /* of `left` */
    int64_t width;                       /* of `right` and `out`; a multiple of eight */
    double sign;                         /* zero to overwrite */
    double *out;
} vcf_product;

typedef void vcf_dense_kernel(const vcf_product *product, int64_t first_row, int64_t end_row);
/* A symmetric matrix times [unknown][width], where the width is a multiple of eight. */
typedef void vcf_banded_kernel(const vcf_envelope *envelope, const double *matrix, int64_t width,
                               const double *vectors, double *products_out);

/* Writes columns `first` to `end` - 1 of an inverse, from row `first` down, into zeros that are
 * [unknown][width]. Both are multiples of eight. The scratch is that of vcf_solve_kernel. */
typedef void vcf_inversion_kernel(const vcf_envelope *envelope, const double *factor, int first,
                                  int end, int64_t width, double *inverse, double *scratch);

/* Writes v'Mv for each column v of [unknown][width]. */
typedef void vcf_form_kernel(const vcf_envelope *envelope, const double *matrix, int64_t width,
                             const double *vectors, double *forms_out);

/* As vcf_cholesky. For a wide envelope the scratch has 32 doubles for each unknown. */
typedef int vcf_cholesky_kernel(const vcf_envelope *envelope, double *matrix, double *scratch);

/* As vcf_subject_kernel. */
typedef struct vcf_substitution_plan vcf_substitution_plan;
typedef vcf_status vcf_substitution_kernel(const vcf_substitution_plan *plan, int64_t first_subject,
                                           int64_t end_subject, double *sums);

/* `multiply_lower` writes the lower triangle of a square, and some entries above it. */
#define VCF_SEARCH_KERNELS(X)    \
    X(inversion, invert_columns) \
    X(dense, multiply_dense)     \
    X(dense, multiply_lower)     \
    X(banded, multiply_banded)   \
    X(form, find_forms) X(cholesky, cholesky) X(substitution, substitute_rows)
