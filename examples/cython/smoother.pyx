"""Local linear curves and their cross-validation residuals, found without the GIL."""

from libc.stdint cimport int64_t

cimport vcfast.capi as vcf

import numpy as np

vcf.vcf_import()


def smooth(
    const int64_t[::1] starts, const double[::1] t, const double[::1] x, const double[::1] y,
    double bandwidth, const double[::1] times,
):
    """For y = b0(t) + b1(t) x, where subject i has the rows from starts[i] to starts[i + 1] - 1."""
    if not len(t) == len(x) == len(y) == starts[-1]:
        raise ValueError("The arrays must each have one value a row.")
    cdef const double *covariates[2]
    covariates[0], covariates[1] = NULL, &x[0]
    cdef vcf.vcf_data data = vcf.vcf_data(
        size=sizeof(vcf.vcf_data), n_subjects=len(starts) - 1, starts=&starts[0], n_terms=2,
        time=&t[0], response=&y[0], weight=NULL, divide_by_visits=1,
        covariates=&covariates[0],  # given the array itself, Cython would copy it to the pointer
    )
    cdef double[:, ::1] curves = np.empty((len(times), 2))
    cdef double[::1] residuals = np.empty(len(t))
    cdef vcf.vcf_local *local = NULL
    with nogil:
        status = vcf.vcf_local_create(&data, vcf.VCF_EPANECHNIKOV, 1, NULL, &local)
        if status == vcf.VCF_OK:
            status = vcf.vcf_local_curves(
                local, bandwidth, times.shape[0], &times[0], NULL, &curves[0, 0]
            )
        if status == vcf.VCF_OK:
            status = vcf.vcf_local_residuals(local, bandwidth, True, NULL, &residuals[0])
        vcf.vcf_local_destroy(local)
    if status != vcf.VCF_OK:
        raise ValueError(vcf.vcf_status_message(status).decode())
    return np.asarray(curves), np.asarray(residuals)
