# cython: language_level=3, auto_pickle=False
"""The handles of vcfast.h, reached as any other package would. vcfast.kernels sizes the arrays."""

from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t

from vcfast.capi cimport *

from vcfast._support.errors import IdentificationError, InputError

vcf_import()


cdef double *doubles(array) except? NULL:
    if array is None or array.size == 0:
        return NULL
    cdef const double[::1] values = array.reshape(-1)
    return <double *> &values[0]


cdef int poll_signals(void *call) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        (<Call> call).error = error
        return 1
    return 0


cdef class Call:
    cdef vcf_options options
    cdef vcf_data data
    cdef object error, memory

    def __cinit__(self, int64_t n_threads=1, data=None):
        self.options.size = sizeof(vcf_options)
        self.options.n_threads = n_threads
        self.options.interrupted = poll_signals
        self.options.user = <void *> self
        if data is None:
            return
        cdef const int64_t[::1] starts = data.starts
        self.memory = bytearray(len(data.covariates) * sizeof(double *) + 1)
        covariates = <const double **> <char *> self.memory
        for term, values in enumerate(data.covariates):
            covariates[<int> term] = doubles(values)
        self.data = vcf_data(
            size=sizeof(vcf_data), n_subjects=len(starts) - 1, starts=&starts[0],
            n_terms=len(data.covariates), covariates=covariates, time=doubles(data.time),
            response=doubles(data.response), weight=doubles(data.weight),
            divide_by_visits=data.divide_by_visits,
        )

    cdef finish(self, vcf_status status):
        if status == VCF_INTERRUPTED:
            raise self.error
        if status != VCF_OK:
            errors = {VCF_OUT_OF_MEMORY: MemoryError, VCF_SINGULAR: IdentificationError}
            raise errors.get(status, InputError)(vcf_status_message(status).decode())


cdef vcf_spline view_spline(spline) except *:
    return vcf_spline(
        size=sizeof(vcf_spline), start=spline.start, end=spline.end, degree=spline.degree,
        n_knots=len(spline.knots), knots=doubles(spline.knots), penalty=spline.penalty,
    )


def evaluate(spline, int derivative, times, int64_t[::1] first_out, values_out):
    cdef vcf_spline view = view_spline(spline)
    cdef double *at = doubles(times)
    cdef double *values = doubles(values_out)
    if len(first_out):
        with nogil:
            status = vcf_spline_evaluate(
                &view, derivative, first_out.shape[0], at, &first_out[0], values
            )
        Call().finish(status)


def choose(data, const int64_t[::1] is_constant, int64_t n_folds, n_threads):
    """Each term's start, end, knots, degree and penalty."""
    cdef Call call = Call(n_threads, data)
    cdef vcf_smoothing smoothing = vcf_smoothing(
        size=sizeof(vcf_smoothing), is_constant=&is_constant[0], n_folds=n_folds
    )
    cdef vcf_choice *choice = NULL
    cdef vcf_spline spline
    spline.size = sizeof(vcf_spline)
    with nogil:
        status = vcf_choice_create(&call.data, &smoothing, &call.options, &choice)
    call.finish(status)
    try:
        found = []
        for term in range(call.data.n_terms):
            call.finish(vcf_choice_spline(choice, term, &spline))
            knots = [spline.knots[k] for k in range(spline.n_knots)]
            found.append((spline.start, spline.end, knots, spline.degree, spline.penalty))
        return found
    finally:
        vcf_choice_destroy(choice)


cdef class Sums:
    cdef vcf_sums *handle

    def __cinit__(self, splines):
        memory = bytearray(len(splines) * sizeof(vcf_spline) + 1)
        views = <vcf_spline *> <char *> memory
        for term, spline in enumerate(splines):
            views[<int> term] = view_spline(spline)
        Call().finish(vcf_sums_create(len(splines), views, &self.handle))

    def __dealloc__(self):
        vcf_sums_destroy(self.handle)

    def add(self, data, n_threads):
        cdef Call call = Call(n_threads, data)
        with nogil:
            status = vcf_sums_add(self.handle, &call.data, &call.options)
        call.finish(status)

    def merge(self, Sums other not None):
        Call().finish(vcf_sums_merge(self.handle, other.handle))

    def storage(self):
        """A view that must not outlive the sums."""
        cdef double *values = NULL
        cdef int64_t count = 0
        Call().finish(vcf_sums_storage(self.handle, &values, &count))
        return <double[:count]> values

    def equations(self, gram_out, rhs_out):
        Call().finish(vcf_sums_equations(self.handle, doubles(gram_out), doubles(rhs_out)))


cdef class Fit:
    cdef vcf_fit *handle

    def __cinit__(self, Sums sums not None, coefficients_out):
        with nogil:
            status = vcf_fit_solve(sums.handle, &self.handle)
        Call().finish(status)
        Call().finish(vcf_fit_coefficients(self.handle, doubles(coefficients_out)))

    def __dealloc__(self):
        vcf_fit_destroy(self.handle)

    def sweep(self, data, bint leave_out, n_threads, covariance_out, residuals_out):
        cdef Call call = Call(n_threads, data)
        cdef double loss = 0
        cdef double *covariance = doubles(covariance_out)
        cdef double *residuals = doubles(residuals_out)
        with nogil:
            if leave_out:
                status = vcf_fit_leave_out(
                    self.handle, &call.data, &call.options, covariance, &loss, residuals
                )
            else:
                status = vcf_fit_sandwich(
                    self.handle, &call.data, &call.options, covariance, &loss, residuals
                )
        call.finish(status)
        return loss

    def curves(self, int derivative, times, covariance, estimates_out, errors_out):
        if len(times):
            Call().finish(vcf_fit_curves(
                self.handle, derivative, len(times), doubles(times), doubles(covariance),
                doubles(estimates_out), doubles(errors_out),
            ))


cdef class Local:
    cdef vcf_local *handle

    def __cinit__(self, data, int window, int degree, n_threads):
        cdef Call call = Call(n_threads, data)
        with nogil:
            status = vcf_local_create(
                &call.data, <vcf_window> window, degree, &call.options, &self.handle
            )
        call.finish(status)

    def __dealloc__(self):
        vcf_local_destroy(self.handle)

    def curves(self, double bandwidth, times, n_threads, estimates_out):
        cdef Call call = Call(n_threads)
        cdef int64_t count = len(times)
        cdef double *at = doubles(times)
        cdef double *estimates = doubles(estimates_out)
        if count:
            with nogil:
                status = vcf_local_curves(
                    self.handle, bandwidth, count, at, &call.options, estimates
                )
            call.finish(status)

    def residuals(self, double bandwidth, bint leave_out, n_threads, residuals_out):
        cdef Call call = Call(n_threads)
        cdef double *residuals = doubles(residuals_out)
        with nogil:
            status = vcf_local_residuals(
                self.handle, bandwidth, leave_out, &call.options, residuals
            )
        call.finish(status)
