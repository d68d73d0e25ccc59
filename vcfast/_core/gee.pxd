from libc.stdint cimport int64_t

from .core cimport vcf_basis, vcf_column, vcf_context, vcf_rows, vcf_status


cdef extern from "gee.h" nogil:
    ctypedef enum vcf_family:
        VCF_BINOMIAL

    ctypedef enum vcf_link:
        VCF_LOGIT

    ctypedef struct vcf_outcomes:
        vcf_family family
        vcf_link link
        double theta
        int64_t n_rows
        const double *predictors
        vcf_column response, weight, offset

    ctypedef struct vcf_working:
        double *means
        double *weights
        double *responses
        const double *before
        double least_information

    ctypedef struct vcf_step_measures:
        double deviance, squares, n_extreme, change, size

    ctypedef struct vcf_theta_sums:
        double score, slope, excess, squares, excess_variance

    ctypedef struct vcf_mixed:
        int64_t n_subjects
        int side, size
        const double *products
        const double *added
        const double *weights
        const double *root

    ctypedef struct vcf_pair_sums:
        double zc, dzc, c, cc, dcc

    vcf_status vcf_linearize(
        const vcf_context *, const vcf_outcomes *, const vcf_working *, vcf_step_measures *)
    vcf_status vcf_sum_theta_scores(const vcf_context *, const vcf_outcomes *, vcf_theta_sums *)
    vcf_status vcf_sum_pairs(
        const vcf_context *, int64_t, const int64_t *, const vcf_column *, const vcf_column *,
        const vcf_column *, double, vcf_pair_sums *)
    vcf_status vcf_sum_innovations(
        const vcf_context *, const vcf_rows *, int, const double *, double *)
    vcf_status vcf_subject_products(const vcf_context *, const vcf_rows *, double *)
    int64_t vcf_mixed_sum_count(int)
    vcf_status vcf_mixed_likelihood(const vcf_context *, const vcf_mixed *, double *)
    int64_t vcf_surface_side(const vcf_basis *)
    vcf_status vcf_sum_surface(const vcf_context *, const vcf_rows *, const vcf_basis *, double *)
