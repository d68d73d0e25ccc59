# The binding of the kernel that averages mean responses over rows.

cdef extern from "averages.h" nogil:
    ctypedef struct vcf_means:
        const vcf_rows *rows
        vcf_link link
        int64_t width
        const double *curves
        int with_gradient
        double *by_subject

    vcf_status vcf_average_means(const vcf_context *, const vcf_means *, double *)


def average_means(
    rows, str link, curves, int n_threads, *, by_subject_out=None, bint with_gradient=False
):
    cdef Call call = Call(n_threads)
    cdef vcf_rows view = call.view_rows(rows)
    width = curves.shape[1]
    cdef vcf_means means = vcf_means(
        rows=&view,
        link=<vcf_link> <int> LINKS.index(link),
        width=width,
        curves=doubles(curves, (view.n_columns, width)),
        with_gradient=with_gradient,
        by_subject=doubles(by_subject_out, (view.n_subjects, width)),
    )
    sums = np.zeros((1 + view.n_columns * with_gradient, width))
    cdef double *totals = doubles(sums, sums.shape)
    with nogil:
        status = vcf_average_means(&call.context, &means, totals)
    call.finish(status)
    return sums
