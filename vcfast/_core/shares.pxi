# The binding of shares.h and score_test.h.

cdef extern from "shares.h" nogil:
    const int VCF_MOST_SHARED_ROWS

    ctypedef struct vcf_shares:
        int n_groups
        int group_size
        const double *coefficients
        const double *directions
        const double *absorption
        double *influences
        double *shares
        double *absorbed

    vcf_status vcf_find_shares(
        const vcf_context *, const vcf_rows *, const vcf_design *, const vcf_mesh *,
        const vcf_shares *,
    )
    vcf_status vcf_row_leverages(
        const vcf_context *, const vcf_rows *, const vcf_design *, const vcf_mesh *,
        const double *, double *,
    )

cdef extern from "score_test.h" nogil:
    ctypedef struct vcf_test_design:
        int size
        int n_shapes
        int64_t n_units
        int64_t n_dominant
        const double *variance
        const double *absorbed
        const double *shares
        const double *dominant

    ctypedef struct vcf_test_basis:
        int count
        double *weights

    ctypedef struct vcf_subtest:
        int32_t first
        int32_t end

    ctypedef struct vcf_forms:
        int64_t count
        int size
        const double *values
        const double *variances

    vcf_status vcf_efficient_basis(const vcf_test_design *, int, vcf_test_basis *, int32_t *)
    vcf_status vcf_test_moments(
        const vcf_context *, const vcf_test_design *, const vcf_test_basis *, int,
        const vcf_subtest *, double *,
    )
    vcf_status vcf_test_forms(const vcf_forms *, int, const vcf_subtest *, double *)

MOST_SHARED_ROWS = VCF_MOST_SHARED_ROWS


def find_shares(rows, design, edges, coefficients, directions, absorption, int n_threads):
    cdef Call call = Call(n_threads)
    cdef vcf_rows view = call.view_rows(rows)
    cdef vcf_design terms = call.view_design(design)
    cdef vcf_mesh mesh = view_mesh(edges)
    size, (_, n_groups, group_size) = len(design.link_weight), directions.shape
    influences = np.empty((view.n_subjects, n_groups, group_size))
    shares, absorbed = np.empty((2, *influences.shape, group_size))
    cdef vcf_shares wanted = vcf_shares(
        n_groups=n_groups,
        group_size=group_size,
        coefficients=doubles(coefficients, (size,)),
        directions=doubles(directions, (size, n_groups, group_size)),
        absorption=doubles(absorption, (size, size)),
        influences=doubles(influences, influences.shape),
        shares=doubles(shares, shares.shape),
        absorbed=doubles(absorbed, shares.shape),
    )
    with nogil:
        status = vcf_find_shares(&call.context, &view, &terms, &mesh, &wanted)
    call.finish(status)
    return influences, shares, absorbed


def row_leverages(rows, design, edges, inverse, int n_threads):
    cdef Call call = Call(n_threads)
    cdef vcf_rows view = call.view_rows(rows)
    cdef vcf_design terms = call.view_design(design)
    cdef vcf_mesh mesh = view_mesh(edges)
    cdef const double *entries = doubles(inverse, (len(design.link_weight),) * 2)
    leverages = np.empty(view.starts[view.n_subjects] - view.starts[0])
    cdef double *leverages_out = doubles(leverages, leverages.shape)
    with nogil:
        status = vcf_row_leverages(&call.context, &view, &terms, &mesh, entries, leverages_out)
    call.finish(status)
    return leverages


cdef vcf_test_design view_test_design(design) except *:
    size, n_units, n_dominant = len(design.variance), len(design.shares), len(design.dominant)
    require(design.n_shapes > 0 and size % design.n_shapes == 0, "the shapes")
    return vcf_test_design(
        size=size,
        n_shapes=design.n_shapes,
        n_units=n_units,
        n_dominant=n_dominant,
        variance=doubles(design.variance, (size, size)),
        absorbed=doubles(design.absorbed, (size, size)),
        shares=doubles(design.shares, (n_units, size, size)),
        dominant=doubles(design.dominant, (n_dominant, size, size)),
    )


cdef vcf_subtest *view_subtests(Call call, parts, int size) except NULL:
    views = <vcf_subtest *> call.allocate(len(parts) * sizeof(vcf_subtest))
    for index, (first, end) in enumerate(parts):
        require(0 <= first < end <= size, "the tested sums")
        views[<int> index] = vcf_subtest(first=first, end=end)
    return views


def efficient_basis(design, int first_shape):
    """The sums, as [sum][projection], and a list of their shapes."""
    cdef vcf_test_design view = view_test_design(design)
    require(first_shape >= 0, "the first shape")
    weights, shapes = np.empty((view.size, view.size)), np.empty(view.size, np.int32)
    cdef vcf_test_basis basis = vcf_test_basis(count=0, weights=doubles(weights, weights.shape))
    cdef int32_t *shapes_out = <int32_t *> address(shapes, np.int32, shapes.shape)
    Call(1).finish(vcf_efficient_basis(&view, first_shape, &basis, shapes_out))
    return weights[: basis.count], shapes[: basis.count].tolist()


def null_moments(design, weights, parts):
    """For the tests on the sums from each part's first to before its end."""
    cdef Call call = Call(1)
    cdef vcf_test_design view = view_test_design(design)
    cdef vcf_test_basis basis = vcf_test_basis(
        count=len(weights), weights=doubles(weights, (len(weights), view.size))
    )
    cdef int n_tests = len(parts)
    cdef const vcf_subtest *tests = view_subtests(call, parts, basis.count)
    moments = np.empty((n_tests, 2))
    cdef double *moments_out = doubles(moments, moments.shape)
    with nogil:
        status = vcf_test_moments(&call.context, &view, &basis, n_tests, tests, moments_out)
    call.finish(status)
    return moments


def quadratic_forms(values, variances, parts):
    cdef Call call = Call(1)
    count, size = values.shape
    cdef vcf_forms given = vcf_forms(
        count=count,
        size=size,
        values=doubles(values, (count, size)),
        variances=doubles(variances, (count, size, size)),
    )
    cdef int n_tests = len(parts)
    cdef const vcf_subtest *tests = view_subtests(call, parts, size)
    forms = np.empty((n_tests, count))
    cdef double *forms_out = doubles(forms, forms.shape)
    with nogil:
        status = vcf_test_forms(&given, n_tests, tests, forms_out)
    call.finish(status)
    return forms
