/* Schedules the passes of Fisher scoring over the rows; the arithmetic is in simd/scoring.h. */
#include <math.h>
#include <string.h>

#include "parallel.h"
#include "sizes.h"

enum { CHUNK_ROWS = 1 << 14 };

typedef struct {
    const vcf_outcomes *outcomes;
    const vcf_working *working;
    vcf_step_measures *measures;
} family_work;

static vcf_job job_over_rows(family_work *work, size_t partial_bytes)
{
    const int64_t n_rows = work->outcomes->n_rows;
    return (vcf_job){.chunks = vcf_cut(n_rows, CHUNK_ROWS),
                     .n_sweeps = 1,
                     .task_nanoseconds = 8.0 * (double)vcf_min(n_rows, CHUNK_ROWS),
                     .partial_size = (int64_t)(partial_bytes / sizeof(double)),
                     .data = work};
}

static vcf_status linearize_chunk(vcf_job_task task)
{
    const family_work *work = task.data;
    vcf_step_measures found;
    task.kernels->linearize(work->outcomes, work->working, task.first, task.end, &found);
    memcpy(task.partial, &found, sizeof found);
    return VCF_OK;
}

static void merge_measures(vcf_job_task task)
{
    vcf_step_measures found, *total = ((family_work *)task.data)->measures;
    memcpy(&found, task.partial, sizeof found);
    total->deviance += found.deviance;
    total->squares += found.squares;
    total->n_extreme += found.n_extreme;
    total->change = fmax(total->change, found.change);
    total->size = fmax(total->size, found.size);
}

vcf_status vcf_linearize(const vcf_context *context, const vcf_outcomes *outcomes,
                         const vcf_working *working, vcf_step_measures *measures_out)
{
    if ((unsigned)outcomes->family > VCF_NEGATIVE_BINOMIAL ||
        (unsigned)outcomes->link > VCF_INVERSE)
        return VCF_INVALID_ARGUMENT;
    *measures_out = (vcf_step_measures){0};
    family_work work = {outcomes, working, measures_out};
    vcf_job job = job_over_rows(&work, sizeof *measures_out);
    job.run = linearize_chunk;
    job.merge = merge_measures;
    return vcf_run(context, &job);
}

static vcf_status sum_theta_chunk(vcf_job_task task)
{
    const family_work *work = task.data;
    vcf_theta_sums found;
    task.kernels->sum_theta_scores(work->outcomes, task.first, task.end, &found);
    memcpy(task.partial, &found, sizeof found);
    return VCF_OK;
}

vcf_status vcf_sum_theta_scores(const vcf_context *context, const vcf_outcomes *outcomes,
                                vcf_theta_sums *sums_out)
{
    family_work work = {.outcomes = outcomes};
    double sums[sizeof *sums_out / sizeof(double)] = {0};
    vcf_job job = job_over_rows(&work, sizeof sums);
    job.run = sum_theta_chunk;
    job.totals = sums;
    const vcf_status status = vcf_run(context, &job);
    memcpy(sums_out, sums, sizeof sums);
    return status;
}
