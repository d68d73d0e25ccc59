from libc.stdint cimport int32_t, int64_t

from .core cimport vcf_context, vcf_rows, vcf_status


cdef extern from "smoother.h" nogil:
    enum:
        VCF_MAX_LOCAL_DEGREE
        VCF_RECORD_VALUES

    ctypedef enum vcf_window:
        VCF_EPANECHNIKOV

    ctypedef struct vcf_smoother:
        vcf_window window
        int degree, n_terms, n_responses
        int64_t n_rows, n_subjects
        const double *by_time
        const int64_t *links
        const int64_t *firsts
        double period

    ctypedef struct vcf_tree:
        pass

    ctypedef struct vcf_queries:
        int64_t count
        const double *times
        const int64_t *rows
        const double *bandwidths
        int leave_out

    ctypedef struct vcf_local_outputs:
        double *sums
        double *solutions
        double *residuals
        double *leverages

    ctypedef struct vcf_resampling:
        const vcf_smoother *smoother
        const vcf_queries *queries
        int n_sets
        const int32_t *multiplicity
        double *solutions

    ctypedef struct vcf_contributions:
        int64_t n_subjects
        const int64_t *subjects
        const double *sums
        const double *solutions
        int power

    ctypedef struct vcf_changes:
        int64_t n_subjects, n_terms, n_times
        const double *values

    vcf_status vcf_tree_create(
        const vcf_context *, const vcf_smoother *, const int32_t *, vcf_tree **)
    void vcf_tree_destroy(vcf_tree *)
    int64_t vcf_window_size(const vcf_smoother *)
    vcf_status vcf_lay_out_records(
        const vcf_context *, const vcf_rows *, const int64_t *, double *, int64_t *, int64_t *,
        double *)
    vcf_status vcf_local_solve(
        const vcf_context *, const vcf_tree *, const vcf_queries *, const vcf_local_outputs *)
    vcf_status vcf_local_resample(const vcf_context *, const vcf_resampling *)
    vcf_status vcf_local_changes(
        const vcf_context *, const vcf_smoother *, const vcf_queries *, const vcf_contributions *,
        double *)
    vcf_status vcf_local_leave_out(const vcf_context *, const vcf_tree *, double, double *)
    vcf_status vcf_sum_local_changes(
        const vcf_context *, const vcf_smoother *, const vcf_queries *, const vcf_contributions *,
        const double *, double *)
    vcf_status vcf_square_changes(const vcf_context *, const vcf_changes *, double *)
    vcf_status vcf_weigh_changes(const vcf_context *, const vcf_changes *, const double *, double *)


cdef extern from "ordering.h" nogil:
    vcf_status vcf_order_by_time(const vcf_context *, int64_t, const double *, int64_t *, double *)
    vcf_status vcf_order_within_subjects(
        const vcf_context *, int64_t, const int64_t *, const double *, int64_t *)
