/* Schedules the pass for many responses; the arithmetic is in simd/responses.c. */
#include "envelope.h"
#include "parallel.h"
#include "plan.h"

enum { CHUNK_ROWS = 2048 };

typedef struct {
    vcf_response_plan plan;
    vcf_responses *responses;
} response_work;

static vcf_status pass_chunk(vcf_job_task task)
{
    const response_work *work = task.data;
    return task.kernels->response_pass(&work->plan, task.first, task.end, task.partial);
}

/* Returns the row after the last. */
static const double *add_rows(const response_work *work, const double *rows, int64_t count,
                              double *totals)
{
    const int n_responses = work->responses->count;
    for (int64_t row = 0; row < count; row++, rows += work->plan.width)
        for (int m = 0; m < n_responses; m++)
            totals[row * n_responses + m] += rows[m];
    return rows;
}

static void merge_sums(vcf_job_task task)
{
    const response_work *work = task.data;
    const double *sums = task.partial;
    vcf_responses *responses = work->responses;
    responses->n_essential += (int64_t)sums[VCF_SUM_ESSENTIAL];
    sums = add_rows(work, sums + VCF_SUM_MEAT, 1, responses->losses);
    sums = add_rows(work, sums, 2 * work->plan.n_pairs, responses->products);
    if (responses->scores)
        add_rows(work, sums, work->plan.subjects.n_coefficients, responses->scores);
}

vcf_status vcf_response_pass(const vcf_context *context, const vcf_rows *rows,
                             const vcf_design *design, const vcf_mesh *mesh,
                             const vcf_deletion *deletion, vcf_responses *responses)
{
    response_work work = {.responses = responses};
    if (rows->correlation || (responses->changes && !responses->directions) ||
        !responses->products != !responses->directions || (responses->distances && !deletion))
        return VCF_INVALID_ARGUMENT;
    vcf_arena arena = {0};
    vcf_response_plan *plan = &work.plan;
    vcf_status status = vcf_plan_init(&plan->subjects, rows, design, mesh, &arena);
    if (status != VCF_OK)
        return vcf_finish(&arena, status);
    int64_t size = plan->subjects.n_coefficients, n_directions = responses->pairs.size;
    vcf_plan_deletion(&plan->subjects, deletion, &arena);
    plan->given = responses;
    plan->n_pairs = n_directions ? vcf_entry_count(&responses->pairs) : 0;
    plan->width = vcf_pad(responses->count);
    plan->coefficients = vcf_padded(responses->coefficients, size, responses->count, &arena);
    plan->directions = vcf_padded(responses->directions, size, n_directions, &arena);
    double cost = (deletion ? 200 : 30) + (double)(plan->width * (4 + n_directions / 8));
    int64_t n_sums = 1 + 2 * plan->n_pairs + (responses->scores ? size + VCF_QUAD : 0);
    vcf_job job = {.chunks = vcf_cut_subjects(rows->n_subjects, rows->starts, CHUNK_ROWS),
                   .n_sweeps = 1,
                   .task_nanoseconds = cost * CHUNK_ROWS,
                   .partial_size = VCF_SUM_MEAT + plan->width * n_sums,
                   .run = pass_chunk,
                   .merge = merge_sums,
                   .data = &work};
    return vcf_finish(&arena, arena.failed ? VCF_OUT_OF_MEMORY : vcf_run(context, &job));
}
