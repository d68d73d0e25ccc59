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

cdef extern from "score_test.h" nogil:
    ctypedef struct vcf_test_design:
        int size
        int64_t n_units
        int64_t n_dominant
        const double *shares
        const double *dominant
        const double *absorbed

    void vcf_keep_free(int, double *, const double *, int32_t *)
    vcf_status vcf_test_moments(
        const vcf_context *, const vcf_test_design *, int, int, double *, double *
    )
    vcf_status vcf_pseudo_inverses(int64_t, int, const double *, int, int, double *)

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


def keep_free(variance, floors):
    count, spoilt = len(floors), variance.copy()
    kept = np.empty(count, np.int32)
    vcf_keep_free(
        count, doubles(spoilt, (count, count)), doubles(floors, (count,)),
        <int32_t *> address(kept, np.int32, (count,)),
    )
    return kept != 0


def null_moments(shares, dominant, absorbed, int first, int end):
    cdef Call call = Call(1)
    size = len(absorbed)
    require(0 <= first < end <= size, "the tested projections")
    cdef vcf_test_design design = vcf_test_design(
        size=size,
        n_units=len(shares),
        n_dominant=len(dominant),
        shares=doubles(shares, (len(shares), size, size)),
        dominant=doubles(dominant, (len(dominant), size, size)),
        absorbed=doubles(absorbed, (size, size)),
    )
    cdef double scale = 0, fourth = 0
    with nogil:
        status = vcf_test_moments(&call.context, &design, first, end, &scale, &fourth)
    call.finish(status)
    return scale, fourth


def pseudo_inverses(matrices, int first, int end):
    cdef int64_t count = len(matrices)
    cdef int size = matrices.shape[1]
    require(0 <= first < end <= size, "the inverted block")
    inverses = np.empty((count, end - first, end - first))
    cdef const double *values = doubles(matrices, (count, size, size))
    cdef double *inverses_out = doubles(inverses, inverses.shape)
    with nogil:
        status = vcf_pseudo_inverses(count, size, values, first, end, inverses_out)
    Call(1).finish(status)
    return inverses
