from libc.stdint cimport int32_t, int64_t, uint8_t


cdef extern from "screening.h" nogil:
    enum:
        VCF_MAX_RANDOM
        VCF_MOST_SHAPES
        VCF_PROFILE_POINTS
        VCF_SUMMED_DIRECTIONS
        VCF_SUMMED_PAIRS
        VCF_TILE_SUBJECTS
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

    ctypedef struct vcf_outcomes:
        int64_t count
        double **values

    ctypedef struct vcf_matrices:
        int64_t count
        int size, is_shared
        const double *matrices

    ctypedef struct vcf_ascents:
        vcf_matrices matrices
        const double *rhs
        const double *squares
        int n_curves
        const int64_t *firsts
        const double *lower
        double n_contrasts, n_units
        const double *meats
        const double *gram
        const double *lines
        const uint8_t *has_lines

    ctypedef struct vcf_summits:
        double *strengths
        int64_t *n_points
        double *dispersions
        double *information
        double *squares
        uint8_t *is_regular

    ctypedef struct vcf_subject_sums:
        int64_t n_places
        int n_functions
        int64_t width
        const double *crossed
        const double *grams
        const double *with_response

    ctypedef struct vcf_random_part:
        int size, rank
        double noise
        int64_t n_places
        const double *functions
        const double *posteriors

    ctypedef struct vcf_restricted:
        vcf_subject_sums sums
        int64_t n_used
        const int64_t *used
        const double *estimate
        const double *root
        double squares
        int n_at_once, n_known
        double *residuals
        double *products

    ctypedef struct vcf_projection:
        int64_t n_directions
        const double *directions
        const double *absorption
        int n_groups
        const int64_t *group_starts
        const uint8_t *is_kept
        vcf_outcomes residuals
        double *absorbed

    ctypedef struct vcf_subject_parts:
        double *influences
        double *shares

    ctypedef struct vcf_part_products:
        double *of_shares
        double *crossed
        double *of_influences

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
        vcf_status sum_rows(const vcf_table *, vcf_outcomes, double *) nogil
        vcf_status residuals(
            const vcf_table *, vcf_outcomes, const double *, double **, double *
        ) nogil
        vcf_status delete_subjects(
            const vcf_table *, vcf_outcomes, const double *, double, double **
        ) nogil
        vcf_status meats(const vcf_table *, vcf_outcomes, double **, double *) nogil
        vcf_status inverse_roots(const vcf_matrices *, const double *, double *, uint8_t *) nogil
        vcf_status ascend(const vcf_ascents *, int64_t, int64_t, const vcf_summits *) nogil
        vcf_status cross_functions(const vcf_table *, const double *, int, int64_t, double *) nogil
        void sum_functions(
            const vcf_table *, const double *, int, const double *, int64_t, double *
        ) nogil
        void posteriors(const vcf_subject_sums *, int, int, const double *, double *) nogil
        vcf_status between_subjects(
            const vcf_subject_sums *, const vcf_random_part *, double *, double *, double *
        ) nogil
        vcf_status restricted_sums(void *, int, const double *, double *) nogil
        vcf_status project(
            const vcf_table *, const vcf_random_part *, const vcf_projection *, vcf_subject_parts
        ) nogil
        vcf_status project_and_sum(
            const vcf_table *, const vcf_random_part *, const vcf_projection *, vcf_part_products
        ) nogil
        vcf_status sum_markers(
            const vcf_markers *, const vcf_marker_operands *, const vcf_marker_sums *
        ) nogil

    const vcf_screening *vcf_screening_for(vcf_isa)
