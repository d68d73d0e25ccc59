/* Plans and schedules the pass over subjects; the arithmetic is in simd/subjects.c. */
#include <math.h>
#include <string.h>

#include "envelope.h"
#include "matrices.h"
#include "parallel.h"
#include "window_plan.h"

enum { MAX_CHUNK_ROWS = 1 << 14, LEAST_CHUNKS = 4 };
static const double LEAST_CHUNK_NANOSECONDS = 3e5, MAX_CHUNK_NANOSECONDS = 3e7;

static double row_nanoseconds(const vcf_subject_plan *plan)
{
    const vcf_rows *rows = plan->moments.rows;
    double visits = (double)(rows->starts[rows->n_subjects] - rows->starts[0]) /
                    (double)vcf_max(1, rows->n_subjects);
    double width = (double)plan->width, cost = 10 + 4 * plan->n_quads;
    if (plan->outputs->meat || plan->outputs->expansion)
        cost += 0.05 * width * width / visits;
    if (plan->inverse || plan->packed_inverse)
        cost += plan->n_quads * (0.5 * width + 20);
    else if (plan->deletion)
        cost += (double)vcf_entry_count(&plan->design->envelope) * (1 + 4 / visits);
    return cost;
}

/* Where n^3 in a subject's rows overtakes the assembly and factoring of its equations. */
int vcf_row_limit(const vcf_design *design, const vcf_mesh *mesh)
{
    double entries = (double)vcf_entry_count(&design->envelope), n_terms = design->n_terms;
    double assembly = 500.0 * (mesh->n_spans + 1) * n_terms * n_terms * design->links;
    double limit = 1.3 * cbrt(assembly + entries * entries / (2.0 * design->envelope.size));
    return (int)fmin(fmax(limit, 24), VCF_TILE_ROWS);
}

typedef struct {
    vcf_subject_plan plan;
    vcf_subject_outputs *outputs;
} subject_work;

static vcf_status pass_chunk(vcf_job_task task)
{
    const subject_work *work = task.data;
    return task.kernels->subject_pass(&work->plan, task.first, task.end, task.partial);
}

static void merge_sums(vcf_job_task task)
{
    const subject_work *work = task.data;
    const double *sums = task.partial;
    vcf_subject_outputs *outputs = work->outputs;
    outputs->loss += sums[VCF_SUM_LOSS];
    outputs->n_essential += (int64_t)sums[VCF_SUM_ESSENTIAL];
    const int64_t size = work->plan.n_coefficients, width = work->plan.width;
    sums += VCF_SUM_MEAT;
    for (int64_t i = 0; outputs->meat && i < size; i++)
        vcf_add_multiple(i + 1, 1, sums + i * width, outputs->meat + i * size);
    for (int64_t i = 0; outputs->expansion && i <= size; i++)
        vcf_add_multiple(size, 1, sums + (i < size ? i : width) * width,
                         outputs->expansion + i * size);
}

static vcf_status run_pass(const vcf_context *context, subject_work *work)
{
    const vcf_subject_plan *plan = &work->plan;
    const vcf_rows *rows = plan->moments.rows;
    double *meat = work->outputs->meat, *expansion = work->outputs->expansion;
    const double cost = row_nanoseconds(plan);
    int64_t size = plan->n_coefficients;
    work->outputs->loss = 0;
    work->outputs->n_essential = 0;
    if (meat)
        memset(meat, 0, (size_t)(size * size) * sizeof(double));
    if (expansion)
        memset(expansion, 0, (size_t)((size + 1) * size) * sizeof(double));

    double total = cost * (double)(rows->starts[rows->n_subjects] - rows->starts[0]);
    double each = fmin(fmax(total / LEAST_CHUNKS, LEAST_CHUNK_NANOSECONDS), MAX_CHUNK_NANOSECONDS);
    int64_t chunk_rows = vcf_min(MAX_CHUNK_ROWS, 1 + (int64_t)(each / cost));
    const vcf_chunks chunks = vcf_cut_subjects(rows->n_subjects, rows->starts, chunk_rows);
    vcf_job job = {.chunks = chunks,
                   .n_sweeps = 1,
                   .task_nanoseconds = cost * (double)chunks.size,
                   .partial_size =
                       VCF_SUM_MEAT + (meat || expansion ? (plan->width + 1) * plan->width : 0),
                   .run = pass_chunk,
                   .merge = merge_sums,
                   .data = work};
    vcf_status status = vcf_run(context, &job);
    if (meat)
        vcf_mirror_lower(size, size, meat);
    return status;
}

vcf_status vcf_subject_pass(const vcf_context *context, const vcf_rows *rows,
                            const vcf_design *design, const vcf_mesh *mesh,
                            const double *coefficients, const vcf_deletion *deletion,
                            vcf_subject_outputs *outputs)
{
    subject_work work = {.outputs = outputs};
    int needs_deletion = vcf_wants_adjoints(outputs) || outputs->leverages || outputs->distances;
    if ((needs_deletion && !deletion) || (outputs->meat && outputs->expansion) ||
        (deletion && (deletion->row_limit < 0 || deletion->row_limit > VCF_TILE_ROWS)))
        return VCF_INVALID_ARGUMENT;

    vcf_subject_plan *plan = &work.plan;
    vcf_arena arena = {0};
    vcf_status status = vcf_plan_init(plan, rows, design, mesh, &arena);
    if (status != VCF_OK)
        return vcf_finish(&arena, status);
    plan->deletion = deletion;
    if (deletion && deletion->inverse)
        vcf_plan_windows(plan, deletion->inverse, &arena);
    /* Adjoints never come from a series, which is all that the packed inverse cannot serve. */
    if (!(plan->packed_inverse && vcf_wants_adjoints(outputs)))
        vcf_plan_deletion(plan, deletion, &arena);
    if (outputs->approximate && !vcf_wants_adjoints(outputs) && !outputs->leverages)
        vcf_plan_approximation(plan, &arena);
    plan->outputs = outputs;
    vcf_plan_coefficients(plan, coefficients, &arena);
    return vcf_finish(&arena, arena.failed ? VCF_OUT_OF_MEMORY : run_pass(context, &work));
}
