# The binding of mixed_steps.h and mixed_search.h, which document each call.

from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetPointer

ctypedef vcf_status (*sum_finder)(void *, int, const double *, double *) noexcept nogil

cdef extern from "mixed_search.h" nogil:
    ctypedef struct vcf_mixed_point:
        double noise

    ctypedef struct vcf_mixed_totals:
        double n_subjects, n_rows, squares

    ctypedef struct vcf_likelihood:
        sum_finder find_sums
        void *user
        double count
        vcf_mixed_totals totals

    ctypedef struct vcf_covariance_search:
        int least_size, most_size
        const double *start
        const double *at_ends
        double tolerance
        int most_steps

    ctypedef struct vcf_covariance:
        int size
        bint converged
        double *root
        double noise, gain

    void vcf_mixed_coordinates(const vcf_mixed_point *, double *)
    vcf_status vcf_mixed_step(const vcf_mixed_point *, double *, double *)
    double vcf_mixed_point_at(
        const vcf_likelihood *, int, const double *, double *, vcf_mixed_point *
    )
    vcf_status vcf_search_covariance(
        const vcf_likelihood *, const vcf_covariance_search *, vcf_covariance *
    )


cdef vcf_likelihood view_likelihood(totals, double count) except *:
    n_subjects, n_rows, squares = totals
    return vcf_likelihood(NULL, NULL, count, vcf_mixed_totals(n_subjects, n_rows, squares))


cdef class MixedPoint:
    cdef vcf_mixed_point view
    cdef readonly object root, sums
    cdef readonly double noise, deviance

    def __init__(self, root, sums, totals, double count):
        cdef int size = len(root)
        require(0 < size <= VCF_MAX_RANDOM, "a mixed model's size")
        cdef vcf_likelihood likelihood = view_likelihood(totals, count)
        self.root, self.sums = root.copy(), sums.copy()
        self.deviance = vcf_mixed_point_at(
            &likelihood, size, doubles(self.root, (size, size)),
            doubles(self.sums, (vcf_mixed_sum_count(size),)), &self.view,
        )
        self.noise = self.view.noise

    def coordinates(self):
        found = np.empty_like(self.root)
        vcf_mixed_coordinates(&self.view, doubles(found, found.shape))
        return found

    def step(self):
        found = np.empty_like(self.root)
        cdef double gain = 0
        Call(1).finish(vcf_mixed_step(&self.view, doubles(found, found.shape), &gain))
        return found, gain


cdef vcf_status call_find_sums(
    void *user, int size, const double *root, double *sums_out
) noexcept with gil:
    call, find_sums = <tuple> user
    try:
        copy_to(sums_out, find_sums(copy_of(root, (size, size))), (vcf_mixed_sum_count(size),))
    except BaseException as error:
        (<Call> call).error = error
        return VCF_INTERRUPTED
    return VCF_OK


def search_covariance(find_sums, totals, double count, search):
    """The root, the noise, the gain, and whether it converged. If `find_sums` has a `compiled`
    capsule of the same function, with its user as the context, the search needs no GIL."""
    cdef Call call = Call(1)
    cdef vcf_likelihood likelihood = view_likelihood(totals, count)
    user, most = (call, find_sums), search.most_size
    likelihood.find_sums, likelihood.user = call_find_sums, <void *> user
    compiled = getattr(find_sums, "compiled", None)
    if compiled is not None:
        likelihood.find_sums = <sum_finder> PyCapsule_GetPointer(compiled, "find_sums")
        likelihood.user = PyCapsule_GetContext(compiled)
    require(search.start is not None or search.at_ends is not None, "a search without a start")
    cdef vcf_covariance_search view = vcf_covariance_search(
        search.least_size, most, doubles(search.start, (most, most)),
        doubles(search.at_ends, (2, most)), search.tolerance, search.most_steps,
    )
    cdef vcf_covariance found
    with nogil:
        status = vcf_search_covariance(&likelihood, &view, &found)
    call.finish(status)
    return copy_of(found.root, (found.size, found.size)), found.noise, found.gain, found.converged
