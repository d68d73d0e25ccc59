/* Kernels for screening many outcomes, or many markers, on one design. The interface is private,
 * as core.h's is.
 *
 * Each call works on one thread, since the callers run blocks side by side. */
#pragma once

#include "../search.h"

/* ---- A design that is evaluated once ---- */

/* The rows of U, times the roots of their weights. Each has a run of four entries for every term,
 * in the order of their coefficients. A run may end in zeros that reach into the next term.
 * Vectors and the rows of matrices that go by coefficient are padded with zeros to the `width`.
 * The kernels are quickest if subjects with equally many rows are adjacent. */
typedef struct {
    int64_t n_subjects;
    const int64_t *starts;
    int64_t most_visits;
    int n_terms;
    const double *entries;  /* [row][term][4] */
    const int32_t *columns; /* [row][term]: the coefficient of a run's first entry */
    int64_t width;          /* a multiple of eight, beyond which no run goes */
} vcf_table;

/* Several responses, or their residuals. */
typedef struct {
    int64_t count;
    double *const *values; /* [response][row] */
} vcf_outcomes;

/* Writes U'y, as [response][width]. */
typedef vcf_status vcf_table_sum_kernel(const vcf_table *table, vcf_outcomes responses,
                                        double *sums_out);
/* Writes y - U coefficients, and the sum of its squares. Coefficients are [response][width]. */
typedef vcf_status vcf_table_residual_kernel(const vcf_table *table, vcf_outcomes responses,
                                             const double *coefficients,
                                             double *const *residuals_out, double *squares_out);
/* Writes the sum of the squares of the subjects' scores, as [response][width][width]. With the
 * `deleted` residuals, it is the mean of that and of the same for those. */
typedef vcf_status vcf_table_meat_kernel(const vcf_table *table, vcf_outcomes residuals,
                                         double *const *deleted, double *meats_out);
/* Writes each subject's residuals from the fit without it, which are (I - U A^-1 U')^-1 times the
 * given ones. VCF_SINGULAR means that some pivot is not above the `least`. */
typedef vcf_status vcf_table_deletion_kernel(const vcf_table *table, vcf_outcomes residuals,
                                             const double *inverse, double least,
                                             double *const *deleted_out);

/* ---- Many outcomes' equations, with one in each vector lane ---- */

/* They are dense, and in coordinates that make each curve's penalty a multiple of the identity. */
typedef struct {
    int64_t count;
    int size, is_shared;
    const double *matrices; /* [outcome, unless one is shared][size][size] */
} vcf_matrices;

/* Adds [outcome][size] to the diagonals, and writes the inverse of each lower Cholesky factor. A
 * matrix that is not positive definite is marked, and its result means nothing. */
typedef vcf_status vcf_root_kernel(const vcf_matrices *matrices, const double *diagonals,
                                   double *roots_out, uint8_t *is_regular_out);

/* search.h describes what this has in common with vcf_penalties and vcf_marginal. */
typedef struct {
    vcf_matrices matrices; /* without the penalties that are searched */
    const double *rhs, *squares;
    int n_curves;
    const int64_t
        *firsts; /* [curve + 1]: its first bend. Other coordinates follow the last curve */
    const double *lower;
    double n_contrasts, n_units;
    const double *meats, *gram; /* [outcome][size][size] and [size][size], or null */
    const double *lines;        /* [curve][2][size], or null */
    const uint8_t *has_lines;   /* [outcome] */
} vcf_ascents;

typedef struct {
    double *strengths;   /* [outcome][curve], which are also the start */
    int64_t *n_points;   /* [outcome][curve] */
    double *dispersions; /* [outcome][curve][VCF_PROFILE_POINTS], from the greatest strength */
    double *information, *squares; /* [outcome][bend], in no order within a curve */
    uint8_t *is_regular;
} vcf_summits;

/* Takes the steps of vcf_maximize_marginal, for the outcomes from `first` to `end` - 1. */
typedef vcf_status vcf_ascent_kernel(const vcf_ascents *ascents, int64_t first, int64_t end,
                                     const vcf_summits *summits);

/* ---- Mixed models, with a subject in each vector lane ---- */

/* Subjects come in tiles of this many, and the last is filled up with zeros. */
#define VCF_TILE_SUBJECTS 24

/* All that the equations need of the subjects' rows, for one response y. */
typedef struct {
    int64_t n_places; /* the subjects, in whole tiles */
    int n_functions;
    int64_t width;               /* the coordinates, padded */
    const double *crossed;       /* Z'U: [function][tile][width][subject] */
    const double *grams;         /* Z'Z: [function][function][place] */
    const double *with_response; /* Z'y: [function][place] */
} vcf_subject_sums;

/* A subject's rows have the covariance V = noise (I + Z L L' Z'). Its inverse is then
 * (I - Z T T' Z') / noise, where T T' = L (I + L'Z'ZL)^-1 L'. */
typedef struct {
    int size, rank; /* of L */
    double noise;
    int64_t n_places;
    const double *functions;  /* Z: [row][VCF_MAX_RANDOM] */
    const double *posteriors; /* T: [size][rank][place] */
} vcf_random_part;

/* Writes Z'U for the first `size` functions, as [function][place][the table's width]. */
typedef vcf_status vcf_crossing_kernel(const vcf_table *table, const double *functions, int size,
                                       int64_t n_places, double *crossed_out);
/* Writes Z'y, as [function][place]. */
typedef void vcf_function_sum_kernel(const vcf_table *table, const double *functions, int size,
                                     const double *response, int64_t n_places, double *sums_out);
/* Writes the T of each subject, for an L of [size][rank]. */
typedef void vcf_posterior_kernel(const vcf_subject_sums *sums, int size, int rank,
                                  const double *root, double *posteriors_out);
/* Writes the sum of W'W for W = T'Z'[U y], in three parts. The first is [width][width]. */
typedef vcf_status vcf_between_kernel(const vcf_subject_sums *sums, const vcf_random_part *random,
                                      double *gram_out, double *rhs_out, double *squares_out);

/* The restricted likelihood of the covariance, given a fit whose own covariance is R'R. A
 * function's sums are found when it is first needed, since most searches stop well short of the
 * last. */
typedef struct {
    vcf_subject_sums sums;
    int64_t n_used; /* the coordinates in which the fit is not zero */
    const int64_t *used;
    const double *estimate; /* [used] */
    const double *root;     /* R: [used, padded][the same], and lower triangular */
    double squares;         /* of the residuals, with what the fit's covariance adds */
    int n_at_once;          /* the functions that are sure to be needed, which cost less together */
    int n_known;
    double *residuals; /* Z'e: [function][place] */
    double *products;  /* of Z'e, with what is added: [function][function][place] */
} vcf_restricted;

/* The `find_sums` of a vcf_likelihood, whose user is a vcf_restricted. */
typedef vcf_status vcf_restricted_kernel(void *user, int size, const double *root,
                                         double *sums_out);

/* ---- Tests ---- */

/* With X = V^-1 U D for a subject, its influences are X'e, its shares are D'U'X, and the fit
 * absorbs X'U Q U'X. The last two are found within groups of adjacent directions. */
typedef struct {
    int64_t n_directions;
    const double *directions; /* D: [coefficient][n_directions, padded] */
    const double *absorption; /* Q */
    int n_groups;
    const int64_t *group_starts;
    const uint8_t *is_kept; /* [subject]: whether its shares and absorbed variance count */
    vcf_outcomes residuals;
    double *absorbed; /* [group][its lower triangle] */
} vcf_projection;

/* Each row of `shares` has the groups' lower triangles. Both arrays need a line to spare. */
typedef struct {
    double *influences; /* [response][subject][n_directions, padded] */
    double *shares;     /* [subject], with zeros for one that is not kept */
} vcf_subject_parts;

/* `random` is null for independent rows. */
typedef vcf_status vcf_projection_kernel(const vcf_table *table, const vcf_random_part *random,
                                         const vcf_projection *projection, vcf_subject_parts parts);

/* The most directions that a group may have below, and their lower triangle, padded. */
#define VCF_SUMMED_DIRECTIONS 6
#define VCF_SUMMED_PAIRS 24

/* Sums over the subjects of products of their parts. They are padded with values of no meaning. */
typedef struct {
    double *of_shares;     /* [group][VCF_SUMMED_PAIRS][the same], as lower triangles */
    double *crossed;       /* [response][group][VCF_SUMMED_DIRECTIONS][VCF_SUMMED_PAIRS] */
    double *of_influences; /* [response][group][VCF_SUMMED_DIRECTIONS][8] */
} vcf_part_products;

/* The same pass, which keeps only these sums. They must be zero beforehand. */
typedef vcf_status vcf_summed_projection_kernel(const vcf_table *table,
                                                const vcf_random_part *random,
                                                const vcf_projection *projection,
                                                vcf_part_products products);

/* ---- Markers ---- */

#define VCF_MOST_SHAPES 6
#define VCF_CLUSTER_SUMS (2 + VCF_MOST_SHAPES * VCF_MOST_SHAPES)

/* Each is its size. Bytes are signed. */
typedef enum { VCF_BYTES = 1, VCF_FLOATS = 4, VCF_DOUBLES = 8 } vcf_marker_type;

/* A value that is NaN or the `code` is missing, and takes the mean of the marker's others. */
typedef struct {
    int64_t count, n_subjects;
    vcf_marker_type type;
    const void *values; /* [marker][subject] */
    double code;
} vcf_markers;

/* A marker g is adjusted by taking from it the basis times its first linear sums. The rows of all
 * matrices are padded with zeros to a multiple of eight. */
typedef struct {
    int n_linear, n_covariates, n_quadratic; /* with no quadratic columns, nothing is adjusted */
    const double *linear;                    /* [subject][column], for g */
    const double *basis;                     /* [covariate][subject] */
    const double *quadratic;                 /* [subject][column], for the adjusted g squared */
    int64_t n_clusters;
    const int64_t *cluster_starts, *members;
    const double *member_scores; /* s: [member][shape] */
} vcf_marker_operands;

/* All are by marker. */
typedef struct {
    int64_t *n_missing;
    double *means, *linear, *quadratic;
    double *powers; /* of the adjusted g, from the second to the fifth */
    /* Over the clusters, if there are any: the squares of their sums of the adjusted g and of its
     * square, and then the outer products of their sums of it times s. */
    double *by_cluster;
} vcf_marker_sums;

typedef vcf_status vcf_marker_kernel(const vcf_markers *markers,
                                     const vcf_marker_operands *operands,
                                     const vcf_marker_sums *sums);

/* ---- Dispatch ---- */

/* Each kernel's type and name. */
#define VCF_SCREENING_KERNELS(X)          \
    X(table_sum, sum_rows)                \
    X(table_residual, residuals)          \
    X(table_deletion, delete_subjects)    \
    X(table_meat, meats)                  \
    X(root, inverse_roots)                \
    X(ascent, ascend)                     \
    X(crossing, cross_functions)          \
    X(function_sum, sum_functions)        \
    X(posterior, posteriors)              \
    X(between, between_subjects)          \
    X(restricted, restricted_sums)        \
    X(projection, project)                \
    X(summed_projection, project_and_sum) \
    X(marker, sum_markers)

#define VCF_SCREENING_MEMBER(type, name) vcf_##type##_kernel *name;
typedef struct {
    VCF_SCREENING_KERNELS(VCF_SCREENING_MEMBER)
} vcf_screening;

/* The caller has checked that the instruction set is available. */
const vcf_screening *vcf_screening_for(vcf_isa isa);
