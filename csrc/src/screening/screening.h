/* Kernels for screening many outcomes, or many markers, on one design. The interface is private,
 * as core.h's is.
 *
 * Each call works on one thread, since the callers run blocks side by side. */
#pragma once

#include "../core.h"

/* ---- A design that is evaluated once ---- */

/* The rows of U, times the roots of their weights. Each has a run of four entries for every term.
 * Vectors and the rows of matrices that go by coefficient are padded with zeros to the `width`. */
typedef struct {
    int64_t n_subjects;
    const int64_t *starts;
    int64_t most_visits;
    int n_terms;
    const double *entries;  /* [row][term][4] */
    const int32_t *columns; /* [row][term]: the coefficient of a run's first entry */
    int64_t width;          /* a multiple of eight, beyond which no run goes */
} vcf_table;

/* Writes U'y. */
typedef vcf_status vcf_table_sum_kernel(const vcf_table *table, const double *response,
                                        double *sums_out);
/* Writes y - U coefficients, and returns its sum of squares. */
typedef double vcf_table_residual_kernel(const vcf_table *table, const double *response,
                                         const double *coefficients, double *residuals_out);
/* Writes (I - U A^-1 U')^-1 for each subject in turn, and needs eight doubles to spare after them.
 * VCF_SINGULAR means that some pivot is not above the `least`. */
typedef vcf_status vcf_table_deletion_kernel(const vcf_table *table, const double *inverse,
                                             double least, double *deletions_out);
/* Writes the sum of the squares of the subjects' scores. With `deletions`, it is the mean of that
 * and of the same for the fits without each subject. */
typedef vcf_status vcf_table_meat_kernel(const vcf_table *table, const double *residuals,
                                         const double *deletions, double *meat_out);

/* ---- Mixed models ---- */

/* A subject's rows have the covariance V = noise (I + Z L L' Z'). Its inverse is then
 * (I - Z T T' Z') / noise, where T T' = L (I + L'Z'ZL)^-1 L'. */
typedef struct {
    int size, rank; /* of L */
    double noise;
    const double *functions;  /* Z: [row][VCF_MAX_RANDOM] */
    const double *posteriors; /* T: [subject][size][rank] */
} vcf_random_part;

/* All that the equations need of the subjects' rows, for one response y. */
typedef struct {
    int64_t n_subjects;
    int64_t width;
    int side;               /* one more than the functions */
    const double *crossed;  /* Z'U: [function][subject][width], by unknown */
    const double *products; /* of Z and y: [subject][side][side], but for the last column */
} vcf_subject_sums;

/* Writes the `crossed` of the design's unknowns, for the first `size` functions. */
typedef vcf_status vcf_crossing_kernel(const vcf_table *table, const double *functions, int size,
                                       int n_coefficients, int links, const int32_t *link_unknown,
                                       const double *link_weight, double *crossed_out);
/* Writes Z'y to the last row of each subject's `products`, which have `side` rows. */
typedef void vcf_function_sum_kernel(const vcf_table *table, const double *functions,
                                     const double *response, int side, double *products);
/* Writes the T of each subject, for an L of [size][rank]. */
typedef void vcf_posterior_kernel(const vcf_subject_sums *sums, int size, int rank,
                                  const double *root, double *posteriors_out);
/* Writes the sum of W'W for W = T'Z'[U y], in three parts. The first is a lower triangle. */
typedef vcf_status vcf_between_kernel(const vcf_subject_sums *sums, const vcf_random_part *random,
                                      double *gram_out, double *rhs_out, double *squares_out);
/* Writes Z'e for the residuals of these unknowns, as [subject][size], and Z'U C U'Z, as
 * [subject][size][size]. C is R R' for the upper triangular `root` R. */
typedef vcf_status vcf_restriction_kernel(const vcf_subject_sums *sums, int size,
                                          const double *unknowns, const double *root,
                                          double *residuals_out, double *added_out);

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
    int64_t n_kept, n_responses;
    const double *residuals; /* [response][row] */
    double *influences;      /* [response][subject][n_directions, padded] */
    double *shares;          /* [group][kept subject][its directions][its directions] */
    double *absorbed;        /* [group][its directions][its directions] */
} vcf_projection;

/* `random` is null for independent rows. */
typedef vcf_status vcf_projection_kernel(const vcf_table *table, const vcf_random_part *random,
                                         const vcf_projection *projection);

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
#define VCF_SCREENING_KERNELS(X)   \
    X(table_sum, sum_rows)         \
    X(table_residual, residuals)   \
    X(table_deletion, deletions)   \
    X(table_meat, meat)            \
    X(crossing, cross_functions)   \
    X(function_sum, sum_functions) \
    X(posterior, posteriors)       \
    X(between, between_subjects)   \
    X(restriction, restrict_sums)  \
    X(projection, project)         \
    X(marker, sum_markers)

#define VCF_SCREENING_MEMBER(type, name) vcf_##type##_kernel *name;
typedef struct {
    VCF_SCREENING_KERNELS(VCF_SCREENING_MEMBER)
} vcf_screening;

/* The caller has checked that the instruction set is available. */
const vcf_screening *vcf_screening_for(vcf_isa isa);
