/* Schedules the accumulation of moments; the arithmetic is in simd/moments.c. */
#include "moments.h"

#include "parallel.h"

enum { CHUNK_ROWS = 1 << 14, MAX_CHUNK_UPDATES = 1 << 28 };

int vcf_moment_width(int degree) { return (int)vcf_pad(2 * degree + 1); }

vcf_status vcf_moment_plan_init(vcf_moment_plan *plan, const vcf_rows *rows, const vcf_mesh *mesh,
                                int degree, vcf_arena *arena)
{
    if (degree < 0 || degree > VCF_MAX_DEGREE)
        return VCF_INVALID_ARGUMENT;
    int64_t span_size = vcf_span_size(rows->n_columns, degree);
    *plan = (vcf_moment_plan){.rows = rows,
                              .degree = degree,
                              .n_spans = mesh->n_spans,
                              .span_size = span_size,
                              .set_size = span_size * mesh->n_spans};
    return vcf_locator_init(&plan->locator, mesh, arena);
}

/* Folds share one sweep over the rows; each set of multiplicities has a sweep of its own. */
typedef struct {
    vcf_moment_plan plan;
    const vcf_sets *sets;
    int64_t sweep_size;
    double *moments;
} moment_work;

static vcf_status accumulate_chunk(vcf_job_task task)
{
    const moment_work *work = task.data;
    const int32_t *multiplicity = work->sets->multiplicity;
    if (multiplicity)
        multiplicity += task.sweep * work->plan.rows->n_subjects;
    return task.kernels->accumulate(&work->plan, work->sets->fold, multiplicity, task.first,
                                    task.end, task.partial);
}

static void merge_moments(vcf_job_task task)
{
    const moment_work *work = task.data;
    double *total = work->moments + task.sweep * work->sweep_size;
    for (int64_t i = 0; i < work->sweep_size; i++)
        total[i] += task.partial[i];
}

static int sets_are_valid(const vcf_sets *sets, int64_t n_subjects)
{
    for (int64_t i = 0; sets->fold && i < n_subjects; i++)
        if (sets->fold[i] < 0 || sets->fold[i] >= sets->count)
            return 0;
    return sets->count > 0 && !(sets->fold && sets->multiplicity);
}

vcf_status vcf_accumulate(const vcf_context *context, const vcf_rows *rows, const vcf_mesh *mesh,
                          int degree, const vcf_sets *sets, double *moments)
{
    moment_work work = {.sets = sets, .moments = moments};
    if (!sets_are_valid(sets, rows->n_subjects) ||
        (sets->fold && (int64_t)sets->count * mesh->n_spans > INT32_MAX))
        return VCF_INVALID_ARGUMENT;
    vcf_arena arena = {0};
    vcf_status status = vcf_moment_plan_init(&work.plan, rows, mesh, degree, &arena);
    if (status != VCF_OK)
        return vcf_finish(&arena, status);
    int n_sweeps = sets->multiplicity ? sets->count : 1;
    int64_t span_size = work.plan.span_size;
    work.sweep_size = work.plan.set_size * (sets->count / n_sweeps);
    /* Long enough to pay for its merge, short enough to be interrupted. */
    int64_t chunk_rows = vcf_max(CHUNK_ROWS, 256 * work.sweep_size / span_size);
    chunk_rows = vcf_min(chunk_rows, vcf_divide_up(MAX_CHUNK_UPDATES, span_size));
    const vcf_chunks chunks = vcf_cut_subjects(rows->n_subjects, rows->starts, chunk_rows);
    vcf_job job = {.chunks = chunks,
                   .n_sweeps = n_sweeps,
                   .task_nanoseconds = (double)(chunks.size * (5 + span_size / 8)),
                   .partial_size = work.sweep_size,
                   .run = accumulate_chunk,
                   .merge = merge_moments,
                   .data = &work};
    return vcf_finish(&arena, vcf_run(context, &job));
}

static vcf_status sum_chunk(vcf_job_task task)
{
    return task.kernels->sum_columns(task.data, task.first, task.end, task.partial);
}

vcf_status vcf_sum_columns(const vcf_context *context, const vcf_rows *rows, const vcf_mesh *mesh,
                           double *sums)
{
    vcf_moment_plan plan;
    vcf_arena arena = {0};
    const vcf_status status = vcf_moment_plan_init(&plan, rows, mesh, 0, &arena);
    if (status != VCF_OK)
        return vcf_finish(&arena, status);
    const int64_t size = rows->n_columns, width = vcf_column_sum_width(rows->n_columns);
    const vcf_chunks chunks = vcf_cut_subjects(rows->n_subjects, rows->starts, CHUNK_ROWS);
    const vcf_job job = {.chunks = chunks,
                         .n_sweeps = 1,
                         .task_nanoseconds = (double)(chunks.size * (3 + size + size * size / 32)),
                         .partial_size = size * size + 2 * width * mesh->n_spans,
                         .run = sum_chunk,
                         .data = &plan,
                         .totals = sums};
    return vcf_finish(&arena, vcf_run(context, &job));
}
