/* Schedules the sums that estimate a serial correlation; the arithmetic is in simd/serial_sums.h.
 */
#include <string.h>

#include "parallel.h"

enum { CHUNK_ROWS = 1 << 14, N_SUMS = sizeof(vcf_pair_sums) / sizeof(double) };

static vcf_status sum_pairs(vcf_job_task task)
{
    vcf_pair_sums sums;
    task.kernels->sum_pairs(task.data, task.first, task.end, &sums);
    memcpy(task.partial, &sums, sizeof sums);
    return VCF_OK;
}

vcf_status vcf_sum_pairs(const vcf_context *context, int64_t n_subjects, const int64_t *starts,
                         const vcf_column *time, const vcf_column *weight, const vcf_column *value,
                         double decay, vcf_pair_sums *sums_out)
{
    vcf_pairs work = {starts, *time, *weight, *value, decay};
    const vcf_chunks chunks = vcf_cut_subjects(n_subjects, starts, CHUNK_ROWS);
    double sums[N_SUMS] = {0};
    vcf_job job = {.chunks = chunks,
                   .n_sweeps = 1,
                   .task_nanoseconds = 6 * (double)chunks.size,
                   .partial_size = N_SUMS,
                   .run = sum_pairs,
                   .data = &work,
                   .totals = sums};
    vcf_status status = vcf_run(context, &job);
    memcpy(sums_out, sums, sizeof *sums_out);
    return status;
}

typedef struct {
    const vcf_rows *rows;
    int count;
    const double *models;
} innovation_work;

static vcf_status sum_innovations(vcf_job_task task)
{
    const innovation_work *work = task.data;
    task.kernels->sum_innovations(work->rows, work->count, work->models, task.first, task.end,
                                  task.partial);
    return VCF_OK;
}

vcf_status vcf_sum_innovations(const vcf_context *context, const vcf_rows *rows, int count,
                               const double *models, double *sums)
{
    innovation_work work = {rows, count, models};
    const vcf_chunks chunks = vcf_cut_subjects(rows->n_subjects, rows->starts, CHUNK_ROWS / 4);
    vcf_job job = {.chunks = chunks,
                   .n_sweeps = 1,
                   .task_nanoseconds = 4.0 * count * (double)chunks.size,
                   .partial_size = 2 * (int64_t)count,
                   .run = sum_innovations,
                   .data = &work,
                   .totals = sums};
    return vcf_run(context, &job);
}
