# The binding of shares.h.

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
