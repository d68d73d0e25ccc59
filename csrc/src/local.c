/* Schedules the local fits; the arithmetic is in the local files under simd. */
#include <math.h>

#include "parallel.h"
#include "tree.h"

static const double TASK_NANOSECONDS = 5e5;

static double solve_nanoseconds(const vcf_smoother *smoother)
{
    double size = smoother->n_terms * (smoother->degree + 1);
    return 20 + size * size * (size + 6 * smoother->n_responses) / 20;
}

static double query_nanoseconds(const vcf_smoother *smoother)
{
    int sources = vcf_is_gaussian(smoother->window) ? 400 : 120;
    return solve_nanoseconds(smoother) + sources * (double)(vcf_window_size(smoother) + 20) / 16;
}

static int queries_are_valid(const vcf_smoother *smoother, const vcf_queries *queries)
{
    for (int64_t i = 0; queries->rows && i < queries->count; i++)
        if (queries->rows[i] < 0 || queries->rows[i] >= smoother->n_rows)
            return 0;
    for (int64_t i = 0; smoother->period > 0 && i < queries->count; i++)
        if (!(queries->bandwidths[i] <= smoother->period))
            return 0;
    return !queries->rows != !queries->times && (queries->rows || !queries->leave_out);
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

vcf_status vcf_local_solve(const vcf_context *context, const vcf_tree *tree,
                           const vcf_queries *queries, const vcf_local_outputs *outputs)
{
    /* Times are usually far apart, and then share neither their cells nor the cache. */
    double cost = query_nanoseconds(&tree->smoother) * (queries->times ? 4 : 1);
    double each =
        fmin(fmax(cost * (double)queries->count / 64, TASK_NANOSECONDS), 8 * TASK_NANOSECONDS);
    const vcf_chunks chunks = vcf_cut(queries->count, vcf_pad(1 + (int64_t)(each / cost)));
    query_work work = {tree, queries, outputs};
    if (!queries_are_valid(&tree->smoother, queries) ||
        (!queries->rows && (outputs->residuals || outputs->leverages)))
        return VCF_INVALID_ARGUMENT;
    /* Taking out a subject's own rows can cost many times more, and must stay interruptible. */
    cost *= (double)chunks.size * (queries->leave_out ? 8 : 1);
    return vcf_run_chunks(context, chunks, cost, solve_queries, &work);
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
        !queries_are_valid(smoother, queries))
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

typedef struct {
    const vcf_smoother *smoother;
    const vcf_queries *queries;
    const vcf_contributions *contributions;
    double *changes;
} change_work;

static vcf_status find_changes(vcf_job_task task)
{
    const change_work *work = task.data;
    return task.kernels->local_changes(work->smoother, work->queries, work->contributions,
                                       task.first, task.end, work->changes);
}

vcf_status vcf_local_changes(const vcf_context *context, const vcf_smoother *smoother,
                             const vcf_queries *queries, const vcf_contributions *contributions,
                             double *changes_out)
{
    change_work work = {smoother, queries, contributions, changes_out};
    if (!vcf_smoother_is_valid(smoother) || !queries->times ||
        !queries_are_valid(smoother, queries) || contributions->power < 0 ||
        contributions->power > smoother->degree)
        return VCF_INVALID_ARGUMENT;
    for (int64_t i = 0; i < contributions->n_subjects; i++)
        if (contributions->subjects[i] < 0 || contributions->subjects[i] >= smoother->n_subjects)
            return VCF_INVALID_ARGUMENT;
    double visits = (double)smoother->n_rows / (double)smoother->n_subjects;
    double cost = 1 + (double)queries->count * (solve_nanoseconds(smoother) + 2 * visits);
    /* Each task inverts the matrix of every query, which takes several subjects to repay. */
    vcf_chunks chunks =
        vcf_cut(contributions->n_subjects, 4 + (int64_t)(4 * TASK_NANOSECONDS / cost));
    return vcf_run_chunks(context, chunks, cost * (double)chunks.size, find_changes, &work);
}

typedef struct {
    const vcf_changes *changes;
    const double *grams;
    double *out;
} change_sums;

static vcf_status square_changes(vcf_job_task task)
{
    const change_sums *work = task.data;
    return task.kernels->square_changes(work->changes, (int)task.sweep, task.first, task.end,
                                        task.partial);
}

static void merge_squares(vcf_job_task task)
{
    const change_sums *work = task.data;
    const int64_t n_times = work->changes->n_times, width = vcf_pad(n_times);
    double *products = work->out + task.sweep * n_times * n_times;
    for (int64_t i = 0; i < n_times; i++)
        for (int64_t k = 0; k <= i; k++)
            products[k * n_times + i] = products[i * n_times + k] =
                task.partial[i * width + k] + (task.first ? products[i * n_times + k] : 0);
}

vcf_status vcf_square_changes(const vcf_context *context, const vcf_changes *changes,
                              double *products_out)
{
    enum { CHUNK_SUBJECTS = 1024 };
    const int64_t area = vcf_pad(changes->n_times) * vcf_pad(changes->n_times);
    change_sums work = {changes, NULL, products_out};
    if (changes->n_subjects < 1)
        return VCF_INVALID_ARGUMENT;
    vcf_job job = {.chunks = vcf_cut(changes->n_subjects, CHUNK_SUBJECTS),
                   .n_sweeps = changes->n_terms,
                   .task_nanoseconds =
                       (double)(area * vcf_min(changes->n_subjects, CHUNK_SUBJECTS)) / 30,
                   .partial_size = area,
                   .run = square_changes,
                   .merge = merge_squares,
                   .data = &work};
    return vcf_run(context, &job);
}

static vcf_status weigh_changes(vcf_job_task task)
{
    const change_sums *work = task.data;
    task.kernels->weigh_changes(work->changes, work->grams, task.first, task.end, work->out);
    return VCF_OK;
}

vcf_status vcf_weigh_changes(const vcf_context *context, const vcf_changes *changes,
                             const double *grams, double *distances_out)
{
    enum { CHUNK_SUBJECTS = 256 };
    change_sums work = {changes, grams, distances_out};
    const double each = (double)(changes->n_terms * changes->n_terms * changes->n_times) / 8;
    return vcf_run_chunks(context, vcf_cut(changes->n_subjects, CHUNK_SUBJECTS),
                          CHUNK_SUBJECTS * each, weigh_changes, &work);
}
