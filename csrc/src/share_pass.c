/* Plans and schedules the subjects' shares; the arithmetic is in simd/shares.c. */
#include "parallel.h"
#include "window_plan.h"

enum { CHUNK_ROWS = 1024 };

static vcf_status share_chunk(vcf_job_task task)
{
    return task.kernels->find_shares(task.data, task.first, task.end);
}

vcf_status vcf_find_shares(const vcf_context *context, const vcf_rows *rows,
                           const vcf_design *design, const vcf_mesh *mesh, const vcf_shares *shares)
{
    if (vcf_largest_subject(rows, 0, rows->n_subjects) > VCF_MOST_SHARED_ROWS)
        return VCF_INVALID_ARGUMENT;
    vcf_arena arena = {0};
    vcf_share_plan plan = {.given = shares, .n_directions = shares->n_groups * shares->group_size};
    vcf_subject_plan *subjects = &plan.subjects;
    vcf_status status = vcf_plan_init(subjects, rows, design, mesh, &arena);
    if (status != VCF_OK)
        return vcf_finish(&arena, status);
    const int64_t size = subjects->n_coefficients;
    vcf_plan_coefficients(subjects, shares->coefficients, &arena);
    vcf_plan_windows(subjects, shares->absorption, &arena);
    if (subjects->packed_inverse) {
        plan.directions =
            vcf_pack_panels(subjects, shares->directions, plan.n_directions, 0, &arena);
    } else {
        subjects->inverse = vcf_padded(shares->absorption, size, size, &arena);
        plan.directions = vcf_padded(shares->directions, size, plan.n_directions, &arena);
    }
    if (arena.failed)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);
    const double width = (double)(size + plan.n_directions);
    const vcf_chunks chunks = vcf_cut_subjects(rows->n_subjects, rows->starts, CHUNK_ROWS);
    const double cost = (double)chunks.size * (100 + width * (4 + 0.5 * subjects->n_quads));
    return vcf_finish(&arena, vcf_run_chunks(context, chunks, cost, share_chunk, &plan));
}

typedef struct {
    vcf_subject_plan plan;
    double *leverages;
} leverage_work;

static vcf_status leverage_chunk(vcf_job_task task)
{
    const leverage_work *work = task.data;
    const int64_t start = work->plan.moments.rows->starts[0];
    return task.kernels->find_leverages(&work->plan, start + task.first, start + task.end,
                                        work->leverages + task.first);
}

vcf_status vcf_row_leverages(const vcf_context *context, const vcf_rows *rows,
                             const vcf_design *design, const vcf_mesh *mesh, const double *inverse,
                             double *leverages_out)
{
    vcf_arena arena = {0};
    leverage_work work = {.leverages = leverages_out};
    const vcf_status status = vcf_plan_init(&work.plan, rows, design, mesh, &arena);
    if (status != VCF_OK)
        return vcf_finish(&arena, status);
    if (rows->arguments)
        return vcf_finish(&arena, VCF_INVALID_ARGUMENT);
    vcf_pack_inverse(&work.plan, inverse, &arena);
    if (arena.failed)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);
    const int64_t n_quads = work.plan.n_quads;
    const vcf_chunks chunks =
        vcf_cut(rows->starts[rows->n_subjects] - rows->starts[0], 4 * CHUNK_ROWS);
    const double cost = (double)(chunks.size * (20 + n_quads * n_quads));
    return vcf_finish(&arena, vcf_run_chunks(context, chunks, cost, leverage_chunk, &work));
}
