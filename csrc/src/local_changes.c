/* Schedules the subjects' changes to local fits, and their sums. */
#include "parallel.h"
#include "tree.h"

static const double BLOCK_NANOSECONDS = 2e6;

typedef struct {
    const vcf_smoother *smoother;
    const vcf_queries *queries;
    const vcf_contributions *contributions;
    const double *grams;
    double *out;
} change_work;

static vcf_status find_changes(vcf_job_task task)
{
    const change_work *work = task.data;
    return task.kernels->local_changes(work->smoother, work->queries, work->contributions,
                                       task.first, task.end, work->out);
}

static int is_valid(const change_work *work)
{
    const vcf_smoother *smoother = work->smoother;
    const vcf_contributions *given = work->contributions;
    for (int64_t i = 0; i < given->n_subjects; i++)
        if (given->subjects[i] < 0 || given->subjects[i] >= smoother->n_subjects)
            return 0;
    return vcf_smoother_is_valid(smoother) && work->queries->times &&
           vcf_queries_are_valid(smoother, work->queries) && given->power >= 0 &&
           given->power <= smoother->degree;
}

static double subject_nanoseconds(const change_work *work)
{
    const double visits = (double)work->smoother->n_rows / (double)work->smoother->n_subjects;
    return 1 + (double)work->queries->count * (vcf_solve_nanoseconds(work->smoother) + 2 * visits);
}

/* Each block inverts the matrix of every query, which takes several subjects to repay. */
static int64_t block_subjects(const change_work *work)
{
    return 4 + (int64_t)(BLOCK_NANOSECONDS / subject_nanoseconds(work));
}

vcf_status vcf_local_changes(const vcf_context *context, const vcf_smoother *smoother,
                             const vcf_queries *queries, const vcf_contributions *contributions,
                             double *changes_out)
{
    change_work work = {smoother, queries, contributions, NULL, changes_out};
    if (!is_valid(&work))
        return VCF_INVALID_ARGUMENT;
    const vcf_chunks chunks = vcf_cut(contributions->n_subjects, block_subjects(&work));
    const double cost = subject_nanoseconds(&work) * (double)chunks.size;
    return vcf_run_chunks(context, chunks, cost, find_changes, &work);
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

/* Adds a padded lower triangle to a whole square, or with `is_first` replaces it. */
static void add_triangle(const double *lower, int64_t n_times, int is_first, double *square)
{
    for (int64_t i = 0; i < n_times; i++)
        for (int64_t k = 0; k <= i; k++)
            square[k * n_times + i] = square[i * n_times + k] =
                lower[i * vcf_pad(n_times) + k] + (is_first ? 0 : square[i * n_times + k]);
}

static void merge_squares(vcf_job_task task)
{
    const change_sums *work = task.data;
    const int64_t n_times = work->changes->n_times;
    add_triangle(task.partial, n_times, task.first == 0,
                 work->out + task.sweep * n_times * n_times);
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

/* A block's changes are summed while they are in the cache. */
static vcf_status sum_blocks(vcf_job_task task)
{
    const change_work *work = task.data;
    const int64_t step = block_subjects(work), n_times = work->queries->count;
    const int n_terms = work->smoother->n_terms;
    vcf_arena arena = {0};
    double *values =
        VCF_NEW(&arena, double, vcf_min(step, task.end - task.first) * n_terms * n_times);
    vcf_status status = values ? VCF_OK : VCF_OUT_OF_MEMORY;
    for (int64_t first = task.first; status == VCF_OK && first < task.end; first += step) {
        const int64_t count = vcf_min(step, task.end - first);
        const vcf_changes changes = {count, n_terms, n_times, values};
        vcf_contributions own = *work->contributions;
        own.subjects += first;
        status = task.kernels->local_changes(work->smoother, work->queries, &own, 0, count, values);
        if (status == VCF_OK && work->grams)
            task.kernels->weigh_changes(&changes, work->grams, 0, count, work->out + first);
        for (int term = 0; status == VCF_OK && !work->grams && term < n_terms; term++)
            status = task.kernels->square_changes(&changes, term, 0, count,
                                                  task.partial +
                                                      term * vcf_pad(n_times) * vcf_pad(n_times));
    }
    return vcf_finish(&arena, status);
}

static void merge_blocks(vcf_job_task task)
{
    const change_work *work = task.data;
    const int64_t n_times = work->queries->count, area = vcf_pad(n_times) * vcf_pad(n_times);
    for (int term = 0; !work->grams && term < work->smoother->n_terms; term++)
        add_triangle(task.partial + term * area, n_times, task.first == 0,
                     work->out + term * n_times * n_times);
}

vcf_status vcf_sum_local_changes(const vcf_context *context, const vcf_smoother *smoother,
                                 const vcf_queries *queries, const vcf_contributions *contributions,
                                 const double *grams, double *sums_out)
{
    enum { MOST_BLOCKS = 8, LEAST_TASKS = 16 };
    change_work work = {smoother, queries, contributions, grams, sums_out};
    if (!is_valid(&work) || smoother->n_responses != 1 || contributions->n_subjects < 1)
        return VCF_INVALID_ARGUMENT;
    const int64_t step = block_subjects(&work), width = vcf_pad(queries->count);
    const int64_t size =
        step * vcf_min(1 + contributions->n_subjects / (LEAST_TASKS * step), MOST_BLOCKS);
    vcf_job job = {.chunks = vcf_cut(contributions->n_subjects, size),
                   .n_sweeps = 1,
                   .task_nanoseconds = subject_nanoseconds(&work) * (double)size,
                   .partial_size = grams ? 0 : smoother->n_terms * width * width,
                   .run = sum_blocks,
                   .merge = merge_blocks,
                   .data = &work};
    return vcf_run(context, &job);
}
