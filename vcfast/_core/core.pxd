from libc.stdint cimport int32_t, int64_t, uint64_t


cdef extern from "core.h" nogil:
    enum:
        VCF_API_VERSION
        VCF_MAX_DEGREE
        VCF_MAX_RANK
        VCF_MAX_RANDOM
        VCF_TILE_ROWS

    ctypedef enum vcf_status:
        VCF_OK
        VCF_INVALID_ARGUMENT
        VCF_OUT_OF_MEMORY
        VCF_INTERRUPTED
        VCF_SINGULAR

    ctypedef enum vcf_isa:
        VCF_ISA_BASELINE
        VCF_ISA_AVX2
        VCF_ISA_AVX512

    ctypedef struct vcf_context:
        vcf_isa isa
        int n_threads
        int (*interrupted)(void *user) noexcept
        void *user

    ctypedef struct vcf_column:
        const double *values
        int64_t stride
        double shift, scale

    ctypedef struct vcf_basis:
        int degree, size
        const double *knots

    ctypedef struct vcf_correlation:
        double noise, intercept, serial, decay
        int n_times
        const double *times
        const double *table
        vcf_basis basis
        int rank
        const double *loadings
        const double *variances
        const double *polynomials

    ctypedef struct vcf_rows:
        int64_t n_subjects
        const int64_t *starts
        vcf_column time, weight, member, clock
        int divide_by_visits, n_columns
        const vcf_column *columns
        const vcf_column *arguments
        const vcf_correlation *correlation

    ctypedef struct vcf_column_summary:
        double least, greatest
        int finite
        uint64_t checksum

    ctypedef struct vcf_mesh:
        int n_spans
        const double *edges

    ctypedef struct vcf_sets:
        int count
        const int32_t *fold
        const int32_t *multiplicity

    ctypedef struct vcf_envelope:
        int size
        const int64_t *row_starts

    ctypedef struct vcf_design:
        int n_terms, links
        const vcf_basis *bases
        const int32_t *link_unknown
        const double *link_weight
        vcf_envelope envelope

    ctypedef struct vcf_folds:
        int count
        const double *training_grams
        const double *training_rhs
        const double *held_grams
        const double *held_rhs
        const double *penalty
        double floor
        double *margins
        double *explained
        double *gradients
        double *unknowns
        double *steps

    ctypedef struct vcf_deletion:
        const double *matrix
        const double *factor
        const double *inverse_within
        const double *inverse
        int row_limit
        double tolerance

    ctypedef struct vcf_subject_outputs:
        double *residuals
        double *scores
        double *meat
        double *adjoints
        double *leverages
        double *distances
        double loss
        int64_t n_essential
        int approximate
        double *expansion

    ctypedef struct vcf_responses:
        int count
        const vcf_column *columns
        double *losses
        const double *coefficients
        double *scores
        double *distances
        vcf_envelope pairs
        const double *directions
        double *changes
        double *products
        int64_t n_essential

    ctypedef struct vcf_paths:
        int n_points, rank, n_blocks, block_draws
        const double *left
        const double *right
        const double *draws

    int vcf_isa_available(vcf_isa)
    vcf_status vcf_summarize(
        const vcf_context *, int64_t, int, const vcf_column *, vcf_column_summary *)
    enum:
        VCF_RUN_CHUNK_ROWS
    vcf_status vcf_mark_runs(const vcf_context *, int64_t, const int64_t *, uint64_t *, int64_t *)
    vcf_status vcf_list_runs(
        const vcf_context *, int64_t, const int64_t *, const uint64_t *, const int64_t *,
        int64_t *, int64_t *)
    vcf_status vcf_group(int64_t, const int64_t *, int64_t, int64_t *, int64_t *)
    vcf_status vcf_gather(
        const vcf_context *, int, const vcf_column *, int64_t, const int64_t *, double *)
    vcf_status vcf_fingerprint(
        const vcf_context *, int64_t, const int64_t *, int, const vcf_column *, uint64_t *)
    vcf_status vcf_basis_evaluate(
        const vcf_basis *, int, int64_t, const double *, int64_t *, double *)
    int vcf_moment_width(int)
    vcf_status vcf_accumulate(
        const vcf_context *, const vcf_rows *, const vcf_mesh *, int, const vcf_sets *, double *)
    vcf_status vcf_order_unknowns(
        int, const vcf_basis *, const int *, int, int32_t *, int64_t *, double *)
    vcf_status vcf_assemble(
        const vcf_context *, const vcf_design *, const vcf_mesh *, int, int, const double *,
        double *, double *, double *)
    vcf_status vcf_factor(
        const vcf_context *, const vcf_envelope *, int, double, double *, double *)
    vcf_status vcf_solve(
        const vcf_context *, const vcf_envelope *, int, const double *, int, double *)
    void vcf_multiply(const vcf_envelope *, int, int, const double *, const double *, double *)
    vcf_status vcf_multiply_block(
        const vcf_context *, const vcf_envelope *, const double *, int64_t, const double *, double *
    )
    vcf_status vcf_invert_within(const vcf_envelope *, const double *, double *)
    vcf_status vcf_score_folds(const vcf_context *, const vcf_envelope *, const vcf_folds *)
    int vcf_row_limit(const vcf_design *, const vcf_mesh *)
    vcf_status vcf_subject_pass(
        const vcf_context *, const vcf_rows *, const vcf_design *, const vcf_mesh *,
        const double *, const vcf_deletion *, vcf_subject_outputs *)
    vcf_status vcf_response_pass(
        const vcf_context *, const vcf_rows *, const vcf_design *, const vcf_mesh *,
        const vcf_deletion *, vcf_responses *)
    vcf_status vcf_find_suprema(const vcf_context *, const vcf_paths *, double *)
    vcf_status vcf_cross_products(
        const vcf_context *, const vcf_rows *, const vcf_design *, const vcf_mesh *,
        const vcf_sets *, int, double *, double *, double *)

cdef extern from "column_sums.h" nogil:
    int vcf_column_sum_width(int)
    vcf_status vcf_sum_columns(const vcf_context *, const vcf_rows *, const vcf_mesh *, double *)
