# The interface that vcfast.h documents. Compile with vcfast.get_include() on the include path, and
# call vcf_import() at the top of the module.

from libc.stdint cimport int64_t


cdef extern from "vcfast_python.h":
    int vcf_import() except -1


cdef extern from "vcfast_python.h" nogil:
    enum:
        VCF_API_VERSION

    ctypedef enum vcf_status:
        VCF_OK
        VCF_INVALID_ARGUMENT
        VCF_OUT_OF_MEMORY
        VCF_INTERRUPTED
        VCF_SINGULAR
        VCF_NOT_FINITE
        VCF_BAD_KNOTS
        VCF_OUT_OF_RANGE
        VCF_UNSUPPORTED
        VCF_NOT_IMPORTED

    ctypedef enum vcf_window:
        VCF_EPANECHNIKOV
        VCF_BIWEIGHT
        VCF_TRIWEIGHT
        VCF_TRICUBE
        VCF_TRIANGULAR
        VCF_UNIFORM
        VCF_GAUSSIAN
        VCF_GAUSSIAN4

    ctypedef void (*vcf_task)(void *data, int64_t index) noexcept nogil

    ctypedef struct vcf_options:
        size_t size
        void (*parallel_for)(
            void *user, int n_threads, int64_t count, vcf_task task, void *data
        ) noexcept nogil
        int (*interrupted)(void *user) noexcept nogil
        void *user
        int64_t n_threads

    ctypedef struct vcf_data:
        size_t size
        int64_t n_subjects
        const int64_t *starts
        int64_t n_terms
        const double *const *covariates
        const double *time
        const double *response
        const double *weight
        int64_t divide_by_visits

    ctypedef struct vcf_spline:
        size_t size
        double start
        double end
        int64_t degree
        int64_t n_knots
        const double *knots
        double penalty

    ctypedef struct vcf_smoothing:
        size_t size
        const int64_t *is_constant
        int64_t n_folds

    ctypedef struct vcf_choice:
        pass

    ctypedef struct vcf_sums:
        pass

    ctypedef struct vcf_fit:
        pass

    ctypedef struct vcf_local:
        pass

    const char *vcf_status_message(vcf_status status)
    int vcf_api_version()

    vcf_status vcf_spline_evaluate(
        const vcf_spline *spline, int derivative, int64_t n_times, const double *times,
        int64_t *first_out, double *values_out)

    vcf_status vcf_sums_create(int64_t n_terms, const vcf_spline *splines, vcf_sums **sums_out)
    vcf_status vcf_sums_add(vcf_sums *sums, const vcf_data *data, const vcf_options *options)
    vcf_status vcf_sums_merge(vcf_sums *sums, const vcf_sums *other)
    vcf_status vcf_sums_storage(vcf_sums *sums, double **values_out, int64_t *count_out)
    vcf_status vcf_sums_equations(const vcf_sums *sums, double *gram_out, double *rhs_out)
    void vcf_sums_destroy(vcf_sums *sums)

    vcf_status vcf_fit_solve(const vcf_sums *sums, vcf_fit **fit_out)
    vcf_status vcf_fit_coefficients(const vcf_fit *fit, double *coefficients_out)
    vcf_status vcf_fit_sandwich(
        const vcf_fit *fit, const vcf_data *data, const vcf_options *options, double *covariance,
        double *loss, double *residuals_out)
    vcf_status vcf_fit_leave_out(
        const vcf_fit *fit, const vcf_data *data, const vcf_options *options, double *covariance,
        double *loss, double *residuals_out)
    vcf_status vcf_fit_curves(
        const vcf_fit *fit, int derivative, int64_t n_times, const double *times,
        const double *covariance, double *estimates_out, double *errors_out)
    void vcf_fit_destroy(vcf_fit *fit)

    vcf_status vcf_choice_create(
        const vcf_data *data, const vcf_smoothing *smoothing, const vcf_options *options,
        vcf_choice **choice_out)
    vcf_status vcf_choice_spline(const vcf_choice *choice, int64_t term, vcf_spline *spline_out)
    void vcf_choice_destroy(vcf_choice *choice)

    vcf_status vcf_local_create(
        const vcf_data *data, vcf_window window, int degree, const vcf_options *options,
        vcf_local **local_out)
    vcf_status vcf_local_curves(
        const vcf_local *local, double bandwidth, int64_t n_times, const double *times,
        const vcf_options *options, double *estimates_out)
    vcf_status vcf_local_residuals(
        const vcf_local *local, double bandwidth, int leave_out, const vcf_options *options,
        double *residuals_out)
    void vcf_local_destroy(vcf_local *local)
