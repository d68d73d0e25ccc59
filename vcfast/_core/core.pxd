from libc.stdint cimport int32_t, int64_t, uint64_t


cdef extern from "core.h" nogil:
    enum:
        VCF_MAX_DEGREE
        VCF_TILE_ROWS

    ctypedef enum vcf_status:
        VCF_OK
        VCF_INVALID_ARGUMENT
        VCF_OUT_OF_MEMORY
        VCF_INTERRUPTED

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

    ctypedef struct vcf_rows:
        int64_t n_subjects
        const int64_t *starts
        vcf_column time, weight
        int divide_by_visits, n_columns
        const vcf_column *columns

    ctypedef struct vcf_column_summary:
        double least, greatest
        int finite
        uint64_t checksum

    ctypedef struct vcf_basis:
        int degree, size
        const double *knots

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

    int vcf_isa_available(vcf_isa)
    vcf_status vcf_summarize(
        const vcf_context *, int64_t, int, const vcf_column *, vcf_column_summary *)
    int64_t vcf_count_runs(int64_t, const int64_t *, int *)
    void vcf_find_runs(int64_t, const int64_t *, int64_t, int64_t *)
    vcf_status vcf_group(int64_t, const int64_t *, int64_t, int64_t *, int64_t *)
    vcf_status vcf_gather(
        const vcf_context *, const vcf_column *, int64_t, const int64_t *, double *)
    vcf_status vcf_fingerprint(
        const vcf_context *, int64_t, const int64_t *, int, const vcf_column *, uint64_t *)
    vcf_status vcf_basis_evaluate(
        const vcf_basis *, int, int64_t, const double *, int64_t *, double *)
    int vcf_moment_width(int)
    vcf_status vcf_accumulate(
        const vcf_context *, const vcf_rows *, const vcf_mesh *, int, const vcf_sets *, double *)
    vcf_status vcf_assemble(
        const vcf_context *, const vcf_design *, const vcf_mesh *, int, int, const double *,
        double *, double *, double *)
    vcf_status vcf_factor(
        const vcf_context *, const vcf_envelope *, int, double, double *, double *)
    vcf_status vcf_solve(
        const vcf_context *, const vcf_envelope *, int, const double *, int, double *)
    void vcf_multiply(const vcf_envelope *, int, int, const double *, const double *, double *)
    vcf_status vcf_invert_within(const vcf_envelope *, const double *, double *)
    vcf_status vcf_subject_pass(
        const vcf_context *, const vcf_rows *, const vcf_design *, const vcf_mesh *,
        const double *, const vcf_deletion *, vcf_subject_outputs *)
