/* Schedules the scoring of folds; the arithmetic is in simd/folds.c. */
#include "dispatch.h"
#include "envelope.h"
#include "parallel.h"
#include "sizes.h"

enum { FOLDS_PER_TASK = 8 };

typedef struct {
    const vcf_kernels *kernels;
    const vcf_envelope *envelope;
    const vcf_folds *folds;
} fold_work;

static vcf_status score_some(void *data, int64_t task, double *partial)
{
    (void)partial;
    const fold_work *work = data;
    const int64_t first = task * FOLDS_PER_TASK;
    return work->kernels->score_folds(work->envelope, work->folds, (int)first,
                                      (int)vcf_min(first + FOLDS_PER_TASK, work->folds->count));
}

vcf_status vcf_score_folds(const vcf_context *context, const vcf_envelope *envelope,
                           const vcf_folds *folds)
{
    fold_work work = {vcf_kernels_for(context->isa), envelope, folds};
    if (!work.kernels || (folds->gradients && !folds->penalty))
        return VCF_INVALID_ARGUMENT;
    double entries = (double)vcf_entry_count(envelope);
    vcf_job job = {.n_tasks = vcf_divide_up(folds->count, FOLDS_PER_TASK),
                   .task_nanoseconds = entries * (30 + 0.5 * entries / envelope->size),
                   .run = score_some,
                   .data = &work};
    return vcf_run(context, &job);
}
