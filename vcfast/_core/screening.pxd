from libc.stdint cimport int32_t, int64_t, uint8_t


cdef extern from "screening.h" nogil:
    enum:
        VCF_MAX_RANDOM
        VCF_MOST_SHAPES
        VCF_CLUSTER_SUMS

    ctypedef enum vcf_status:
        VCF_OK
        VCF_SINGULAR

    ctypedef enum vcf_isa:
        pass

    ctypedef struct vcf_table:
        int64_t n_subjects
        const int64_t *starts
        int64_t most_visits
        int n_terms
        const double *entries
        const int32_t *columns
        int64_t width

    ctypedef struct vcf_random_part:
        int size, rank
        double noise
        const double *functions
        const double *posteriors

    ctypedef struct vcf_subject_sums:
        int64_t n_subjects, width
        int side
        const double *crossed
        const double *products

    ctypedef struct vcf_projection:
        int64_t n_directions
        const double *directions
        const double *absorption
        int n_groups
        const int64_t *group_starts
        const uint8_t *is_kept
        int64_t n_kept, n_responses
        const double *residuals
        double *influences
        double *shares
        double *absorbed

    ctypedef enum vcf_marker_type:
        pass

    ctypedef struct vcf_markers:
        int64_t count, n_subjects
        vcf_marker_type type
        const void *values
        double code

    ctypedef struct vcf_marker_operands:
        int n_linear, n_covariates, n_quadratic
        const double *linear
        const double *basis
        const double *quadratic
        int64_t n_clusters
        const int64_t *cluster_starts
        const int64_t *members
        const double *member_scores

    ctypedef struct vcf_marker_sums:
        int64_t *n_missing
        double *means
        double *linear
        double *quadratic
        double *powers
        double *by_cluster

    ctypedef struct vcf_screening:
        vcf_status sum_rows(const vcf_table *, const double *, double *) nogil
        double residuals(const vcf_table *, const double *, const double *, double *) nogil
        vcf_status deletions(const vcf_table *, const double *, double, double *) nogil
        vcf_status meat(const vcf_table *, const double *, const double *, double *) nogil
        vcf_status cross_functions(
            const vcf_table *, const double *, int, int, int, const int32_t *, const double *,
            double *,
        ) nogil
        void sum_functions(const vcf_table *, const double *, const double *, int, double *) nogil
        void posteriors(const vcf_subject_sums *, int, int, const double *, double *) nogil
        vcf_status between_subjects(
            const vcf_subject_sums *, const vcf_random_part *, double *, double *, double *
        ) nogil
        vcf_status restrict_sums(
            const vcf_subject_sums *, int, const double *, const double *, double *, double *
        ) nogil
        vcf_status project(const vcf_table *, const vcf_random_part *, const vcf_projection *) nogil
        vcf_status sum_markers(
            const vcf_markers *, const vcf_marker_operands *, const vcf_marker_sums *
        ) nogil

    const vcf_screening *vcf_screening_for(vcf_isa)
