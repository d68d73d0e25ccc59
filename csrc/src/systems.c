/* Schedules factoring, solving and the scoring of folds, over envelope.c and the kernels. */
#include <string.h>

#include "arena.h"
#include "envelope.h"
#include "parallel.h"

enum { MATRICES_PER_TASK = 8, FOLDS_PER_TASK = 8 };
enum { MOST_ENTRIES_IN_LANES = 1 << 16 };

typedef struct {
    const vcf_envelope *envelope;
    double floor;
    double *matrices, *margins;
} factor_work;

static vcf_status factor_matrix(vcf_job_task task)
{
    const factor_work *work = task.data;
    double *matrix = work->matrices + task.index * vcf_entry_count(work->envelope);
    work->margins[task.index] =
        vcf_factor_one(task.kernels->cholesky, work->envelope, work->floor, matrix, task.partial);
    return VCF_OK;
}

static vcf_status factor_in_lanes(vcf_job_task task)
{
    const factor_work *work = task.data;
    double *matrices = work->matrices + task.first * vcf_entry_count(work->envelope);
    task.kernels->factor(work->envelope, (int)(task.end - task.first), work->floor, matrices,
                         work->margins + task.first, task.partial);
    return VCF_OK;
}

vcf_status vcf_factor(const vcf_context *context, const vcf_envelope *envelope, int count,
                      double floor, double *matrices, double *margins_out)
{
    factor_work work = {envelope, floor, matrices, margins_out};
    double entries = (double)vcf_entry_count(envelope);
    vcf_job job = {.chunks = vcf_cut(count, 1),
                   .n_sweeps = 1,
                   .task_nanoseconds = entries * (10 + 0.2 * entries / envelope->size),
                   .partial_size = vcf_factor_scratch(envelope),
                   .run = factor_matrix,
                   .data = &work};
    if (count > 2 && !vcf_is_wide(envelope) && entries <= MOST_ENTRIES_IN_LANES) {
        job.chunks = vcf_cut(count, MATRICES_PER_TASK);
        job.partial_size = MATRICES_PER_TASK * (vcf_entry_count(envelope) + 2 * envelope->size);
        job.run = factor_in_lanes;
    }
    return vcf_run(context, &job);
}

typedef struct {
    const vcf_envelope *envelope;
    const double *factors;
    int n_vectors;
    double *vectors;
} solve_work;

static vcf_status solve_block(vcf_job_task task)
{
    const solve_work *work = task.data;
    const vcf_envelope *envelope = work->envelope;
    const double *factor = work->factors + task.sweep * vcf_entry_count(envelope);
    double *vectors = work->vectors + task.sweep * envelope->size * work->n_vectors + task.first;
    if (work->n_vectors == 1) {
        vcf_solve_one(envelope, factor, vectors);
        return VCF_OK;
    }
    vcf_arena arena = {0};
    const int count = (int)(task.end - task.first);
    double *scratch = VCF_NEW(&arena, double, envelope->size *vcf_pad(count));
    if (scratch)
        task.kernels->solve(envelope, factor, count, work->n_vectors, vectors, scratch);
    return vcf_finish(&arena, VCF_OK);
}

vcf_status vcf_solve(const vcf_context *context, const vcf_envelope *envelope, int count,
                     const double *factors, int n_vectors, double *vectors)
{
    solve_work work = {envelope, factors, n_vectors, vectors};
    vcf_job job = {.chunks = vcf_cut(n_vectors, VCF_SOLVED_AT_ONCE),
                   .n_sweeps = count,
                   .task_nanoseconds = (n_vectors == 1 ? 2 : 8) * (double)vcf_entry_count(envelope),
                   .run = solve_block,
                   .data = &work};
    return vcf_run(context, &job);
}

vcf_status vcf_multiply_block(const vcf_context *context, const vcf_envelope *envelope,
                              const double *matrix, int64_t width, const double *vectors,
                              double *products_out)
{
    const vcf_kernels *kernels = vcf_kernels_for(context->isa);
    if (!kernels || width % 8 != 0)
        return VCF_INVALID_ARGUMENT;
    kernels->multiply_banded(envelope, matrix, width, vectors, products_out);
    return VCF_OK;
}

typedef struct {
    const vcf_envelope *envelope;
    const vcf_folds *folds;
} fold_work;

static vcf_status score_some(vcf_job_task task)
{
    const fold_work *work = task.data;
    return task.kernels->score_folds(work->envelope, work->folds, (int)task.first, (int)task.end);
}

/* What simd/folds.c does in each lane, for one fold of a wide envelope. */
static void score_wide_fold(vcf_cholesky_kernel *cholesky, const vcf_envelope *envelope,
                            const vcf_folds *folds, int64_t fold, double *factor, double *scratch)
{
    const int64_t size = envelope->size, n_entries = vcf_entry_count(envelope);
    const size_t bytes = (size_t)size * sizeof(double);
    for (int64_t at = 0; at < n_entries; at++)
        factor[at] = folds->training_grams[fold * n_entries + at] +
                     (folds->penalty ? folds->penalty[at] : 0);
    folds->margins[fold] = folds->penalty
                               ? cholesky(envelope, factor, scratch)
                               : vcf_factor_one(cholesky, envelope, folds->floor, factor, scratch);
    folds->explained[fold] = 0;
    if (folds->margins[fold] == 0)
        return;
    double *unknowns = memcpy(scratch, folds->training_rhs + fold * size, bytes);
    double *score = unknowns + size, *product = score + size;
    vcf_solve_one(envelope, factor, unknowns);
    vcf_multiply(envelope, 1, 1, folds->held_grams + fold * n_entries, unknowns, product);
    for (int64_t i = 0; i < size; i++) {
        const double held = folds->held_rhs[fold * size + i];
        folds->explained[fold] += unknowns[i] * (2 * held - product[i]);
        score[i] = held - product[i];
    }
    if (folds->gradients || folds->steps)
        vcf_solve_one(envelope, factor, score);
    if (folds->steps) {
        memcpy(folds->unknowns + fold * size, unknowns, bytes);
        memcpy(folds->steps + fold * size, score, bytes);
    }
    if (!folds->gradients)
        return;
    vcf_multiply(envelope, 1, 1, folds->penalty, unknowns, product);
    for (int64_t i = 0; i < size; i++)
        folds->gradients[fold * size + i] = 2 * score[i] * product[i];
}

static vcf_status score_one(vcf_job_task task)
{
    const fold_work *work = task.data;
    vcf_arena arena = {0};
    double *factor = VCF_NEW(&arena, double, vcf_entry_count(work->envelope));
    double *scratch = VCF_NEW(&arena, double, vcf_factor_scratch(work->envelope));
    if (!arena.failed)
        score_wide_fold(task.kernels->cholesky, work->envelope, work->folds, task.index, factor,
                        scratch);
    return vcf_finish(&arena, VCF_OK);
}

vcf_status vcf_score_folds(const vcf_context *context, const vcf_envelope *envelope,
                           const vcf_folds *folds)
{
    fold_work work = {envelope, folds};
    if (folds->gradients && !folds->penalty)
        return VCF_INVALID_ARGUMENT;
    double entries = (double)vcf_entry_count(envelope);
    double cost = entries * (30 + 0.5 * entries / envelope->size);
    if (vcf_is_wide(envelope))
        return vcf_run_chunks(context, vcf_cut(folds->count, 1), cost / 8, score_one, &work);
    return vcf_run_chunks(context, vcf_cut(folds->count, FOLDS_PER_TASK), cost, score_some, &work);
}
