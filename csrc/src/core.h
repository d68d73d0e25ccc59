/* The interface between the numerical core and its binding. It is private and may change.
 * gee.h, search.h, shares.h, smoother.h and averages.h continue it.
 *
 * Callers own all memory and vouch for its layout. Matrices are row-major. Every call is
 * reentrant, and its result does not depend on the number of threads. VCF_SINGULAR here means that
 * the working correlation is not positive definite for some subject. */
#pragma once

#include "vcfast.h"

#define VCF_MAX_DEGREE 5
#define VCF_MAX_ORDER (VCF_MAX_DEGREE + 1)
#define VCF_TILE_ROWS 256
#define VCF_MAX_RANK 24
#define VCF_MAX_RANDOM 8

/* ---- Execution ---- */

typedef enum { VCF_ISA_BASELINE = 0, VCF_ISA_AVX2 = 1, VCF_ISA_AVX512 = 2 } vcf_isa;

/* Whether this build, the processor and the operating system all support `isa`. */
int vcf_isa_available(vcf_isa isa);

typedef struct {
    vcf_isa isa;
    int n_threads;
    /* These three are as in vcf_options. */
    void (*parallel_for)(void *user, int n_threads, int64_t count, vcf_task task, void *data);
    int (*interrupted)(void *user);
    void *user;
} vcf_context;

/* ---- Rows ---- */

/* Row i holds (values[i * stride] - shift) * scale. Null values stand for a column of ones. */
typedef struct {
    const double *values;
    int64_t stride;
    double shift, scale;
} vcf_column;

/* Non-decreasing knots, with each end repeated degree + 1 times and no knot more often. */
typedef struct {
    int degree;
    int size; /* basis functions; there are size + degree + 1 knots */
    const double *knots;
} vcf_basis;

/* The working correlation of a subject's rows is one of four.
 * - With a `table`, that by visit time.
 * - With `variances`, a surface f(s)'f(t), where f is the basis times the loadings. A row's own
 *   variance is the spline with those coefficients, and at least twice the `noise`. Where f'f
 *   would come within the `noise` of it, f is scaled down.
 * - With `polynomials`, a mixed model f(s)'f(t) + noise I. The `times` cut f into pieces. Each is
 *   a cubic in the time since it starts, or for the first piece since it ends.
 * - Otherwise noise I + intercept J + serial exp(-decay |t - s|). With a serial part, each
 *   subject's rows must be in order of time. */
typedef struct {
    double noise, intercept, serial, decay;
    int n_times;
    const double *times; /* increasing */
    const double *table; /* [time][time] */
    vcf_basis basis;
    int rank;                /* at most VCF_MAX_RANK */
    const double *loadings;  /* [function][rank] */
    const double *variances; /* [function] */
    /* [n_times + 1][power][VCF_MAX_RANDOM], with zeros beyond the rank */
    const double *polynomials;
} vcf_correlation;

typedef struct {
    int64_t n_subjects;
    const int64_t *starts; /* subject i owns rows starts[i] to starts[i + 1] - 1; none is empty */
    vcf_column time, weight;
    int divide_by_visits; /* multiply each weight by 1 / (the subject's rows) */
    int n_columns;
    const vcf_column *columns; /* the covariates, then the response */
    /* Either may be null. Either makes the normal equations full, and moments ignore both. */
    const vcf_column *arguments; /* [covariate]: what its basis is a function of, if not time */
    const vcf_correlation *correlation;
    /* Null values stand for none. With `member`, the subjects above are clusters, and a working
     * correlation holds only within each run of equal values. With `clock`, a serial or tabulated
     * one takes its times from that. */
    vcf_column member, clock;
} vcf_rows;

typedef struct {
    double least, greatest; /* meaningful when `finite` */
    int finite;
    uint64_t checksum; /* the same on every instruction set */
} vcf_column_summary;

vcf_status vcf_summarize(const vcf_context *context, int64_t n_rows, int n_columns,
                         const vcf_column *columns, vcf_column_summary *summaries_out);

/* Runs of equal keys are found in two passes, over chunks of this many rows. */
#define VCF_RUN_CHUNK_ROWS 65536

/* Writes a bit for each row, set if it starts a run, in words of 64 rows. Also writes how many
 * runs start in each chunk, and whether a key falls there, as [chunk][2]. */
vcf_status vcf_mark_runs(const vcf_context *context, int64_t n_rows, const int64_t *keys,
                         uint64_t *marks_out, int64_t *counts_out);

/* Writes the first row and the key of each run, given how many runs start before each chunk. */
vcf_status vcf_list_runs(const vcf_context *context, int64_t n_rows, const int64_t *keys,
                         const uint64_t *marks, const int64_t *earlier, int64_t *starts_out,
                         int64_t *keys_out);

/* Stable counting sort. `starts_out` has n_codes + 1 entries. */
vcf_status vcf_group(int64_t n_rows, const int64_t *codes, int64_t n_codes, int64_t *order_out,
                     int64_t *starts_out);

/* Writes the rows at `order` as [row][column]. */
vcf_status vcf_gather(const vcf_context *context, int n_columns, const vcf_column *columns,
                      int64_t count, const int64_t *order, double *values_out);

/* A hash of each subject's rows, in any order, from columns scaled to [0, 1]. */
vcf_status vcf_fingerprint(const vcf_context *context, int64_t n_subjects, const int64_t *starts,
                           int n_columns, const vcf_column *columns, uint64_t *hashes_out);

/* ---- B-splines ---- */

/* For each time, the first function that may be non-zero and degree + 1 values. Times beyond
 * the ends continue the outermost polynomials. */
vcf_status vcf_basis_evaluate(const vcf_basis *basis, int derivative, int64_t count,
                              const double *times, int64_t *first_out, double *values_out);

/* Increasing edges that cover every time and include every knot of the bases used with them. */
typedef struct {
    int n_spans;
    const double *edges;
} vcf_mesh;

/* ---- Moments ---- */

/* Splits one pass into `count` sets of sums. At most one of the pointers is set. */
typedef struct {
    int count;
    const int32_t *fold;         /* [subject]: the one set that the subject joins */
    const int32_t *multiplicity; /* [set][subject]: how often the subject joins each set */
} vcf_sets;

/* Doubles kept for the 2 * degree + 1 moments of one product on one span. */
int vcf_moment_width(int degree);

/* Adds w z_a z_b u^k (1 - u)^(2 degree - k) to moments[set][span][pair a <= b][k], where u is a
 * row's position within its span. Moments of separate subjects merge by addition. */
vcf_status vcf_accumulate(const vcf_context *context, const vcf_rows *rows, const vcf_mesh *mesh,
                          int degree, const vcf_sets *sets, double *moments);

/* ---- Normal equations ---- */

/* The lower triangle of a symmetric matrix. Row i is stored from its first non-zero up to the
 * diagonal, in entries row_starts[i] to row_starts[i + 1] - 1. */
typedef struct {
    int size;
    const int64_t *row_starts;
} vcf_envelope;

/* One basis per covariate, with coefficients numbered basis by basis. Each coefficient is a
 * weighted sum of `links` unknowns, and the normal equations are written in the unknowns. */
typedef struct {
    int n_terms;
    const vcf_basis *bases;
    int links;
    const int32_t *link_unknown; /* [coefficient][link] */
    const double *link_weight;   /* [coefficient][link] */
    vcf_envelope envelope;
} vcf_design;

/* Orders the unknowns by the ends of their supports, which makes the equations banded. Unless
 * `banded`, they keep the order of the coefficients and the envelope is full. The first and last
 * functions of a `split` term stand for a line, and so span the whole range; `split` may be null.
 * Writes each coefficient's unknown, the envelope, and the supports as [begin, end][unknown]. */
vcf_status vcf_order_unknowns(int n_terms, const vcf_basis *bases, const int *split, int banded,
                              int32_t *unknowns_out, int64_t *row_starts_out, double *supports_out);

/* Turns each set of moments into U'WU, U'Wy and y'Wy. */
vcf_status vcf_assemble(const vcf_context *context, const vcf_design *design, const vcf_mesh *mesh,
                        int degree, int count, const double *moments, double *grams_out,
                        double *rhs_out, double *squares_out);

/* Adds up the same straight from the rows, with their working correlation and any arguments.
 * The envelope must be the full triangle. Under exchangeable correlation or a mixed model the
 * sums are those of independence over the noise, plus a term of low rank for each subject;
 * `only_between` adds the latter alone. */
vcf_status vcf_cross_products(const vcf_context *context, const vcf_rows *rows,
                              const vcf_design *design, const vcf_mesh *mesh, const vcf_sets *sets,
                              int only_between, double *grams, double *rhs, double *squares);

/* Replaces each matrix by its Cholesky factor, with reciprocals on the diagonal. `margins_out`
 * estimates the least eigenvalue once the diagonal is scaled to one, or is 0 where the
 * factorisation failed. Diagonal entries under `floor` times the greatest are scaled as if they
 * were that large, so that a vanishing column counts as a dependent one. */
vcf_status vcf_factor(const vcf_context *context, const vcf_envelope *envelope, int count,
                      double floor, double *matrices, double *margins_out);

/* Solves in place; `vectors` is [count][unknown][n_vectors]. */
vcf_status vcf_solve(const vcf_context *context, const vcf_envelope *envelope, int count,
                     const double *factors, int n_vectors, double *vectors);

/* Multiplies each of `count` vectors by its own matrix, or by the only one if `shared`. */
void vcf_multiply(const vcf_envelope *envelope, int count, int shared, const double *matrices,
                  const double *vectors, double *products_out);

/* Multiplies [unknown][width] by one matrix. The width is a multiple of eight. */
vcf_status vcf_multiply_block(const vcf_context *context, const vcf_envelope *envelope,
                              const double *matrix, int64_t width, const double *vectors,
                              double *products_out);

/* The entries of the inverse that lie within the envelope. */
vcf_status vcf_invert_within(const vcf_envelope *envelope, const double *factor,
                             double *inverse_out);

/* For each fold, the equations of the other folds and its own. Matrices are [fold][entry]. */
typedef struct {
    int count;
    const double *training_grams, *training_rhs, *held_grams, *held_rhs;
    const double *penalty; /* added to each training matrix; may be null */
    double floor;
    /* The rest are written. */
    double *margins;   /* as by vcf_factor, or with a penalty just 0 or 1 */
    double *explained; /* how much of the fold's sum of squares the fit without it removes */
    double *gradients; /* [fold][unknown]; may be null. Over the unknowns of one block of the
                          penalty they add up to the loss's derivative in that block's log scale */
    /* [fold][unknown]; both or neither may be null. The fit without the fold, and the solution of
     * that fit's equations for the fold's score. */
    double *unknowns, *steps;
} vcf_folds;

vcf_status vcf_score_folds(const vcf_context *context, const vcf_envelope *envelope,
                           const vcf_folds *folds);

/* ---- Residuals, scores and the leave-subject-out update ---- */

/* The solved system A, penalty included, from which each subject is taken out in turn. */
typedef struct {
    const double *matrix, *factor, *inverse_within;
    const double *inverse; /* dense, by coefficient. Null: solve with the factor instead */
    int row_limit;         /* larger subjects are solved in the unknowns; <= VCF_TILE_ROWS */
    double tolerance;      /* a subject with leverage within this of 1 cannot be left out */
} vcf_deletion;

/* The row limit that costs least. */
int vcf_row_limit(const vcf_design *design, const vcf_mesh *mesh);

/* With a deletion, residuals r are those of the fit without the subject. W includes the inverse
 * of any working correlation, and w is its diagonal under independence. Pointers may be null. */
typedef struct {
    double *residuals;   /* [row - starts[0]] */
    double *scores;      /* [subject][coefficient]: s = U'Wr */
    double *meat;        /* [coefficient][coefficient]: the sum of s s' */
    double *adjoints;    /* deletion only. [subject][coefficient]: A (A - U'WU)^-1 U'wr */
    double *leverages;   /* deletion only. [subject]: trace of A^-1 U'WU */
    double *distances;   /* deletion only. [subject]: s' A^-1 s, NaN if it cannot be left out */
    double loss;         /* the sum of w r^2 */
    int64_t n_essential; /* subjects that cannot be left out; they void the sums */
    /* Given. Whether a subject's deleted residuals need only be within 0.1% of their norm, and its
     * distance of the right order. The meat may then have only single precision. */
    int approximate;
    /* Deletion only, and in place of the meat. [coefficient + 1][coefficient]: the sum of the
     * adjoints times the scores, and last that of the adjoints. */
    double *expansion;
} vcf_subject_outputs;

/* `mesh` holds the design's knots. `deletion` may be null. */
vcf_status vcf_subject_pass(const vcf_context *context, const vcf_rows *rows,
                            const vcf_design *design, const vcf_mesh *mesh,
                            const double *coefficients, const vcf_deletion *deletion,
                            vcf_subject_outputs *outputs);

/* Responses that take the place of the rows' own. Pointers other than the first two may be null. */
typedef struct {
    int count;
    const vcf_column *columns;
    double *losses;             /* added to. [response] */
    const double *coefficients; /* [coefficient][response]; null stands for zeros */
    double *scores;             /* added to. [coefficient][response]: U'Wr over all subjects */
    double *distances;          /* deletion only. [response][subject] */
    /* These are given together, but `changes` may be null.
     * Without a deletion, the deleted products are left alone. */
    vcf_envelope pairs;       /* of directions */
    const double *directions; /* [coefficient][direction] */
    double *changes;          /* [response][direction][subject]: the subject's score along it */
    double *products;         /* added to. [2][pair][response]: of those, undeleted then deleted */
    int64_t n_essential;      /* added to */
} vcf_responses;

/* The subject pass for each, with no correlation and no subject of over VCF_TILE_ROWS rows. */
vcf_status vcf_response_pass(const vcf_context *context, const vcf_rows *rows,
                             const vcf_design *design, const vcf_mesh *mesh,
                             const vcf_deletion *deletion, vcf_responses *responses);

/* ---- Bands ---- */

/* Each path is left times right times a column of draws. */
typedef struct {
    int n_points, rank, n_blocks;
    int block_draws;     /* a multiple of 8 */
    const double *left;  /* [point][rank] */
    const double *right; /* [rank][point] */
    const double *draws; /* [block][point][draw] */
} vcf_paths;

/* Writes each path's greatest absolute value, as [block][draw]. */
vcf_status vcf_find_suprema(const vcf_context *context, const vcf_paths *paths,
                            double *suprema_out);
