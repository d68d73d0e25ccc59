/* Plans and schedules the pass by substitution; the arithmetic is in simd/row_substitution.c. */
#include "row_substitution.h"

#include "envelope.h"
#include "parallel.h"

/* It gains by sparing the inverse, which needs few rows for each unknown. */
enum { LEAST_TERMS = 3, FEW_ROWS_PER_UNKNOWN = 8 };
enum { LEAST_CHUNKS = 4, MOST_CHUNK_ROWS = 8 * VCF_TILE_ROWS };

static int64_t count_rows(const vcf_rows *rows)
{
    return rows->starts[rows->n_subjects] - rows->starts[0];
}

int vcf_suits_substitution(const vcf_rows *rows, const vcf_design *design)
{
    const int has_few_rows = count_rows(rows) <= FEW_ROWS_PER_UNKNOWN * design->envelope.size;
    return has_few_rows && design->n_terms >= LEAST_TERMS && !rows->correlation &&
           !rows->arguments &&
           vcf_largest_subject(rows, 0, rows->n_subjects) <= VCF_MOST_SUBSTITUTED_ROWS;
}

static vcf_status pass_chunk(vcf_job_task task)
{
    return task.kernels->substitute_rows(task.data, task.first, task.end, task.partial);
}

static vcf_status run_pass(const vcf_context *context, vcf_substitution_plan *plan,
                           vcf_subject_outputs *outputs)
{
    const vcf_rows *rows = plan->subjects.moments.rows;
    const int64_t each = vcf_min(count_rows(rows) / LEAST_CHUNKS, MOST_CHUNK_ROWS);
    const vcf_chunks chunks =
        vcf_cut_subjects(rows->n_subjects, rows->starts, vcf_max(each, VCF_TILE_ROWS));
    const double cost = 100 + 0.05 * (double)vcf_entry_count(&plan->subjects.design->envelope);
    double sums[VCF_SUM_ESSENTIAL + 1] = {0};
    const vcf_job job = {.chunks = chunks,
                         .n_sweeps = 1,
                         .task_nanoseconds = cost * (double)chunks.size,
                         .partial_size = VCF_SUM_ESSENTIAL + 1,
                         .run = pass_chunk,
                         .data = plan,
                         .totals = sums};
    const vcf_status status = vcf_run(context, &job);
    outputs->loss = sums[VCF_SUM_LOSS];
    outputs->n_essential = (int64_t)sums[VCF_SUM_ESSENTIAL];
    return status;
}

vcf_status vcf_substitution_pass(const vcf_context *context, const vcf_rows *rows,
                                 const vcf_design *design, const vcf_mesh *mesh,
                                 const double *coefficients, const vcf_deletion *deletion,
                                 vcf_subject_outputs *outputs)
{
    if (vcf_largest_subject(rows, 0, rows->n_subjects) > VCF_MOST_SUBSTITUTED_ROWS)
        return VCF_INVALID_ARGUMENT;
    vcf_substitution_plan plan = {.factor = deletion->factor, .tolerance = deletion->tolerance};
    vcf_arena arena = {0};
    const vcf_status status = vcf_plan_init(&plan.subjects, rows, design, mesh, &arena);
    if (status != VCF_OK)
        return vcf_finish(&arena, status);
    plan.subjects.outputs = outputs;
    vcf_plan_coefficients(&plan.subjects, coefficients, &arena);
    return vcf_finish(&arena, arena.failed ? VCF_OUT_OF_MEMORY : run_pass(context, &plan, outputs));
}
