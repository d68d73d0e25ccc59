/* vcfast: time-varying coefficient models, y = x'b(t) + error, for repeated measurements.
 *
 * Valid as C11 and as C++. A program written against this header works with every later version.
 *
 * - No function prints, aborts or keeps a pointer that it was given. After a failure, outputs hold
 *   nothing of use, and handles are as they were.
 * - Calls may run at once on any threads, and may share a handle that they take as const.
 * - Results are the same to the bit for any number of threads.
 * - Matrices are row-major, as the [indices] say.
 * - Structures start with their own size, so that they can grow. Zero one, and set `size` to its
 *   sizeof. */
#ifndef VCFAST_H
#define VCFAST_H

#include <stddef.h>
#include <stdint.h>

/* Rises by one whenever this header gains anything. */
#define VCF_API_VERSION 2

#if defined(VCF_BUILDING_LIBRARY) && defined(_WIN32)
#define VCF_PUBLIC __declspec(dllexport)
#elif defined(VCF_BUILDING_LIBRARY)
#define VCF_PUBLIC __attribute__((visibility("default")))
#else
#define VCF_PUBLIC
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef enum vcf_status {
    VCF_OK = 0,
    VCF_INVALID_ARGUMENT = 1, /* a null pointer, or a size or setting out of range */
    VCF_OUT_OF_MEMORY = 2,
    VCF_INTERRUPTED = 3,
    VCF_SINGULAR = 4,     /* the data do not determine the fit, or not without some subject */
    VCF_NOT_FINITE = 5,   /* a NaN or an infinity */
    VCF_BAD_KNOTS = 6,    /* out of order, repeated too often, or not between the ends */
    VCF_OUT_OF_RANGE = 7, /* a time beyond the ends, or a weight that is not positive */
    VCF_UNSUPPORTED = 8,  /* a structure sets a member that this version lacks */
    VCF_NOT_IMPORTED = 9  /* see vcfast_python.h */
} vcf_status;

/* A sentence that is never null and never freed. */
VCF_PUBLIC const char *vcf_status_message(vcf_status status);

/* The VCF_API_VERSION of the library in use. */
VCF_PUBLIC int vcf_api_version(void);

typedef void (*vcf_task)(void *data, int64_t index);

/* How to run a call. A null pointer to options means one thread. */
typedef struct vcf_options {
    size_t size;
    /* If set, runs task(data, 0) to task(data, count - 1) in any order and returns when all are
     * done. Otherwise the library starts threads of its own, none of which outlives the call. */
    void (*parallel_for)(void *user, int n_threads, int64_t count, vcf_task task, void *data);
    /* If set, is polled on the calling thread during long work. Non-zero stops the call. */
    int (*interrupted)(void *user);
    void *user;
    int64_t n_threads; /* the most to use; zero means one */
} vcf_options;

/* Whole subjects. Arrays by row are read from starts[0] to starts[n_subjects] - 1, and outputs by
 * row are written from 0. Centre any column that lies far from zero. */
typedef struct vcf_data {
    size_t size;
    int64_t n_subjects;
    const int64_t *starts; /* subject i has rows starts[i] to starts[i + 1] - 1, at least one */
    int64_t n_terms;
    const double *const *covariates; /* [term][row]; a null term is a column of ones */
    const double *time;
    const double *response;
    const double *weight;     /* positive; null stands for ones */
    int64_t divide_by_visits; /* if non-zero, weights are divided by their subject's rows */
} vcf_data;

/* ---- Splines ---- */

/* A B-spline basis of n_knots + degree + 1 functions. Degree 0 without knots is a constant. */
typedef struct vcf_spline {
    size_t size;
    double start, end;
    int64_t degree; /* from 0 to 5 */
    int64_t n_knots;
    const double *knots; /* the interior ones, in order, each at most degree + 1 times */
    double penalty;      /* times the integral of the squared second derivative; cubics only */
} vcf_spline;

/* For each time, the index of the first function that may be non-zero, and as [time][degree + 1]
 * the values or derivatives of the functions from there on. */
VCF_PUBLIC vcf_status vcf_spline_evaluate(const vcf_spline *spline, int derivative, int64_t n_times,
                                          const double *times, int64_t *first_out,
                                          double *values_out);

/* The sums U'WU and U'Wy over any number of subjects, where U is the design matrix of one spline a
 * term. Coefficients are numbered term by term. */
typedef struct vcf_sums vcf_sums;

/* `splines` is an array, and all share their ends. The sums start at zero. */
VCF_PUBLIC vcf_status vcf_sums_create(int64_t n_terms, const vcf_spline *splines,
                                      vcf_sums **sums_out);
VCF_PUBLIC vcf_status vcf_sums_add(vcf_sums *sums, const vcf_data *data,
                                   const vcf_options *options);
/* Adds sums that have the same splines. */
VCF_PUBLIC vcf_status vcf_sums_merge(vcf_sums *sums, const vcf_sums *other);
/* The sums' own storage, to send between processes with the same version of the library. Adding
 * such arrays merges them. */
VCF_PUBLIC vcf_status vcf_sums_storage(vcf_sums *sums, double **values_out, int64_t *count_out);
/* U'WU as [coefficient][coefficient], without the penalty, and U'Wy. Either may be null. */
VCF_PUBLIC vcf_status vcf_sums_equations(const vcf_sums *sums, double *gram_out, double *rhs_out);
/* Like all that destroy, it accepts null. Handles may be destroyed in any order. */
VCF_PUBLIC void vcf_sums_destroy(vcf_sums *sums);

typedef struct vcf_fit vcf_fit;

/* Minimises the weighted squared error plus the penalties, by a banded Cholesky factorisation. */
VCF_PUBLIC vcf_status vcf_fit_solve(const vcf_sums *sums, vcf_fit **fit_out);
VCF_PUBLIC vcf_status vcf_fit_coefficients(const vcf_fit *fit, double *coefficients_out);

/* Adds these subjects' share of the sandwich to `covariance`, [coefficient][coefficient], and their
 * weighted squared residuals to `loss`. Any of the last three may be null. */
VCF_PUBLIC vcf_status vcf_fit_sandwich(const vcf_fit *fit, const vcf_data *data,
                                       const vcf_options *options, double *covariance, double *loss,
                                       double *residuals_out);
/* The same with each residual taken from the fit without its subject, who must be in the sums. The
 * covariance is then the jackknife's, and the loss that of cross-validation. */
VCF_PUBLIC vcf_status vcf_fit_leave_out(const vcf_fit *fit, const vcf_data *data,
                                        const vcf_options *options, double *covariance,
                                        double *loss, double *residuals_out);

/* The curves or their derivatives as [time][term], and given a covariance their standard errors.
 * `covariance` and `errors_out` are both null or both set. */
VCF_PUBLIC vcf_status vcf_fit_curves(const vcf_fit *fit, int derivative, int64_t n_times,
                                     const double *times, const double *covariance,
                                     double *estimates_out, double *errors_out);
VCF_PUBLIC void vcf_fit_destroy(vcf_fit *fit);

/* ---- Choosing the smoothing (since version 2) ---- */

/* A null pointer to this stands for zeros. */
typedef struct vcf_smoothing {
    size_t size;
    const int64_t
        *is_constant; /* [term]: non-zero for a constant, in place of a curve; may be null */
    /* One leaves out each subject in turn, and more leave out that many folds of subjects. Zero is
     * the former with at most 20,000 rows or 50 subjects, and otherwise ten folds. */
    int64_t n_folds;
} vcf_smoothing;

/* The knots and penalties that vc.fit chooses by cross-validation, given divide_by_visits. They
 * differ only where vc.fit makes a repair: for stray visits, for curves that swing in gaps between
 * visits, or for a subject that cannot be left out. The last is VCF_SINGULAR here. */
typedef struct vcf_choice vcf_choice;

/* It needs at least one curve and two subjects. */
VCF_PUBLIC vcf_status vcf_choice_create(const vcf_data *data, const vcf_smoothing *smoothing,
                                        const vcf_options *options, vcf_choice **choice_out);
/* A term's spline, for vcf_sums_create. Set the `size` of `spline_out` first. A straight line has
 * degree 1 and no knots. The knots last as long as the choice. */
VCF_PUBLIC vcf_status vcf_choice_spline(const vcf_choice *choice, int64_t term,
                                        vcf_spline *spline_out);
VCF_PUBLIC void vcf_choice_destroy(vcf_choice *choice);

/* ---- Local polynomials ---- */

/* A bandwidth is the half-width of these, or the standard deviation of the last two. */
typedef enum vcf_window {
    VCF_EPANECHNIKOV = 0,
    VCF_BIWEIGHT = 1,
    VCF_TRIWEIGHT = 2,
    VCF_TRICUBE = 3,
    VCF_TRIANGULAR = 4,
    VCF_UNIFORM = 5,
    VCF_GAUSSIAN = 6,
    VCF_GAUSSIAN4 = 7 /* of the fourth order */
} vcf_window;

/* A sorted and summed copy of the data, which serves every bandwidth. */
typedef struct vcf_local vcf_local;

/* `degree` is from 0 to 3. */
VCF_PUBLIC vcf_status vcf_local_create(const vcf_data *data, vcf_window window, int degree,
                                       const vcf_options *options, vcf_local **local_out);
/* The curves as [time][term]. They are NaN where the window is empty or singular. */
VCF_PUBLIC vcf_status vcf_local_curves(const vcf_local *local, double bandwidth, int64_t n_times,
                                       const double *times, const vcf_options *options,
                                       double *estimates_out);
/* Each row's residual at its own time, and with `leave_out` from the fit without its subject. That
 * takes a step for each pair of a subject's rows within one window. */
VCF_PUBLIC vcf_status vcf_local_residuals(const vcf_local *local, double bandwidth, int leave_out,
                                          const vcf_options *options, double *residuals_out);
VCF_PUBLIC void vcf_local_destroy(vcf_local *local);

#ifdef __cplusplus
}
#endif

#endif
