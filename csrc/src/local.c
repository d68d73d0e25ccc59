/* Schedules the local fits; the arithmetic is in the local files under simd. */
#include <math.h>

#include "parallel.h"
#include "tree.h"

static const double TASK_NANOSECONDS = 5e5;
/* Taking out a subject's own rows can cost many times more, and must stay interruptible. */
static const double LEAVING_OUT = 8;

int vcf_queries_are_valid(const vcf_smoother *smoother, const vcf_queries *queries)
{
    for (int64_t i = 0; queries->rows && i < queries->count; i++)
        if (queries->rows[i] < 0 || queries->rows[i] >= smoother->n_rows)
            return 0;
    for (int64_t i = 0; smoother->period > 0 && i < queries->count; i++)
        if (!(queries->bandwidths[i] <= smoother->period))
            return 0;
    return !queries->rows != !queries->times && (queries->rows || !queries->leave_out);
}

static double query_nanoseconds(const vcf_smoother *smoother)
{
    int sources = vcf_is_gaussian(smoother->window) ? 400 : 120;
    return vcf_solve_nanoseconds(smoother) +
           sources * (double)(vcf_window_size(smoother) + 20) / 16;
}

typedef struct {
    const vcf_tree *tree;
    const vcf_queries *queries;
    const vcf_local_outputs *outputs;
} query_work;

static vcf_status solve_queries(vcf_job_task task)
{
    const query_work *work = task.data;
    return task.kernels->local_solve(work->tree, work->queries, task.first, task.end,
                                     work->outputs);
}

static vcf_chunks cut_queries(int64_t count, double cost)
{
    double each = fmin(fmax(cost * (double)count / 64, TASK_NANOSECONDS), 8 * TASK_NANOSECONDS);
    return vcf_cut(count, vcf_pad(1 + (int64_t)(each / cost)));
}

vcf_status vcf_local_solve(const vcf_context *context, const vcf_tree *tree,
                           const vcf_queries *queries, const vcf_local_outputs *outputs)
{
    /* Times are usually far apart, and then share neither their cells nor the cache. */
    double cost = query_nanoseconds(&tree->smoother) * (queries->times ? 4 : 1);
    const vcf_chunks chunks = cut_queries(queries->count, cost);
    query_work work = {tree, queries, outputs};
    if (!vcf_queries_are_valid(&tree->smoother, queries) ||
        (!queries->rows && (outputs->residuals || outputs->leverages)))
        return VCF_INVALID_ARGUMENT;
    cost *= (double)chunks.size * (queries->leave_out ? LEAVING_OUT : 1);
    return vcf_run_chunks(context, chunks, cost, solve_queries, &work);
}

typedef struct {
    const vcf_tree *tree;
    double bandwidth, *residuals;
} every_row;

static vcf_status leave_out_rows(vcf_job_task task)
{
    const every_row work = *(const every_row *)task.data;
    const int64_t count = task.end - task.first;
    vcf_arena arena = {0};
    int64_t *rows = VCF_NEW(&arena, int64_t, count);
    double *bandwidths = VCF_NEW(&arena, double, count);
    if (arena.failed)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);
    for (int64_t i = 0; i < count; i++)
        rows[i] = task.first + i, bandwidths[i] = work.bandwidth;
    const vcf_queries queries = {count, NULL, rows, bandwidths, 1};
    const vcf_local_outputs outputs = {.residuals = work.residuals +
                                                    task.first * work.tree->smoother.n_responses};
    return vcf_finish(&arena, task.kernels->local_solve(work.tree, &queries, 0, count, &outputs));
}

vcf_status vcf_local_leave_out(const vcf_context *context, const vcf_tree *tree, double bandwidth,
                               double *residuals_out)
{
    if (tree->smoother.period > 0 && !(bandwidth <= tree->smoother.period))
        return VCF_INVALID_ARGUMENT;
    const double cost = query_nanoseconds(&tree->smoother);
    const vcf_chunks chunks = cut_queries(tree->smoother.n_rows, cost);
    every_row work = {tree, bandwidth, residuals_out};
    return vcf_run_chunks(context, chunks, LEAVING_OUT * cost * (double)chunks.size, leave_out_rows,
                          &work);
}

typedef struct {
    const vcf_resampling *resampling;
    int block_sets;
} resample_work;

static vcf_status solve_from_tree(vcf_job_task task)
{
    const resample_work *work = task.data;
    const int64_t set = task.index;
    const vcf_resampling *given = work->resampling;
    const vcf_smoother *smoother = given->smoother;
    int64_t count = given->queries->count;
    int64_t size = count * smoother->n_responses * smoother->n_terms * (smoother->degree + 1);
    vcf_local_outputs outputs = {.solutions = given->solutions + set * size};
    vcf_tree *tree;
    vcf_status status = vcf_tree_create(&(vcf_context){.n_threads = 1}, smoother,
                                        given->multiplicity + set * smoother->n_subjects, &tree);
    if (status == VCF_OK)
        status = task.kernels->local_solve(tree, given->queries, 0, count, &outputs);
    vcf_tree_destroy(tree);
    return status;
}

static vcf_status solve_from_subjects(vcf_job_task task)
{
    const resample_work *work = task.data;
    const vcf_resampling *given = work->resampling;
    const int64_t first_set = task.sweep * work->block_sets;
    const int64_t end_set = vcf_min(first_set + work->block_sets, given->n_sets);
    return task.kernels->local_resample(given, task.first, task.end, (int)first_set, (int)end_set);
}

/* A set costs either a tree of its own or a sum over the subjects at every time. The choice
 * ignores how many sets there are, so that no result depends on how they were batched. */
vcf_status vcf_local_resample(const vcf_context *context, const vcf_resampling *resampling)
{
    enum { BLOCK_VECTORS = 4096 };
    const vcf_smoother *smoother = resampling->smoother;
    const vcf_queries *queries = resampling->queries;
    resample_work work = {resampling, 0};
    const vcf_chunks lines = vcf_cut(queries->count, 8);
    if (!vcf_smoother_is_valid(smoother) || !resampling->multiplicity || !queries->times ||
        !vcf_queries_are_valid(smoother, queries))
        return VCF_INVALID_ARGUMENT;
    double by_tree = 5.0 * (double)(smoother->n_rows * vcf_product_width(smoother)) +
                     (double)queries->count * query_nanoseconds(smoother);
    double by_line = (double)(smoother->n_subjects * vcf_window_size(smoother));
    if ((by_line + (double)smoother->n_rows) * (double)lines.count >= by_tree)
        return vcf_run_chunks(context, vcf_cut(resampling->n_sets, 1), by_tree, solve_from_tree,
                              &work);
    double fitting = fmin(BLOCK_VECTORS / (double)vcf_window_size(smoother), 1e8 / by_line);
    work.block_sets = 1 + (int)fitting;
    vcf_job job = {.chunks = lines,
                   .n_sweeps = vcf_divide_up(resampling->n_sets, work.block_sets),
                   .task_nanoseconds = by_line * work.block_sets + 20 * (double)smoother->n_rows,
                   .run = solve_from_subjects,
                   .data = &work};
    return vcf_run(context, &job);
}
