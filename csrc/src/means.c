/* Schedules the averaging of mean responses; the arithmetic is in simd/means.c. */
#include "parallel.h"

enum { CHUNK_ROWS = 1 << 12 };

static vcf_status average_chunk(vcf_job_task task)
{
    return task.kernels->average_means(task.data, task.first, task.end, task.partial);
}

vcf_status vcf_average_means(const vcf_context *context, const vcf_means *means, double *sums)
{
    if (means->width < 8 || means->width % 8 || (unsigned)means->link > VCF_IDENTITY)
        return VCF_INVALID_ARGUMENT;
    vcf_means copy = *means;
    const vcf_rows *rows = means->rows;
    const vcf_chunks chunks = vcf_cut_subjects(rows->n_subjects, rows->starts, CHUNK_ROWS);
    const double per_row = (double)means->width * (1 + 0.2 * rows->n_columns);
    vcf_job job = {.chunks = chunks,
                   .n_sweeps = 1,
                   .task_nanoseconds = per_row * (double)chunks.size,
                   .partial_size = (means->with_gradient ? 1 + rows->n_columns : 1) * means->width,
                   .run = average_chunk,
                   .data = &copy,
                   .totals = sums};
    return vcf_run(context, &job);
}
