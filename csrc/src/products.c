/* Schedules the normal equations that moments cannot give; the arithmetic is in simd/products.c. */
#include <string.h>

#include "envelope.h"
#include "parallel.h"
#include "plan.h"

static const double CHUNK_NANOSECONDS = 2e6;

/* Folds share one sweep while their sums take up no more doubles than the first of these, or than
 * the second if a subject's rows are first summed, so that the sums are seldom read. */
enum { MOST_SHARED = 1 << 14, MOST_SHARED_LOW_RANK = 1 << 19 };
/* Sets are finished in parallel, as many at a time as fit in this many doubles. */
enum { MOST_HELD = 1 << 19 };

/* Otherwise each set has a sweep of its own, which skips the subjects that are not in it. */
typedef struct {
    vcf_subject_plan plan;
    const vcf_sets *sets;
    int n_shared;
    vcf_chunks chunks;
    int64_t first_held;
    double *products; /* of the sets that are held, from that one on */
    double *grams, *rhs, *squares;
} product_work;

static vcf_status multiply_chunk(vcf_job_task task)
{
    const product_work *work = task.data;
    const int set = work->n_shared > 1 ? VCF_EVERY_FOLD : (int)(work->first_held + task.sweep);
    return task.kernels->cross_products(&work->plan, work->sets, set, task.first, task.end,
                                        task.partial);
}

static void merge_products(vcf_job_task task)
{
    const product_work *work = task.data;
    const int64_t area = vcf_product_side(&work->plan) * vcf_product_side(&work->plan);
    double *products = work->products + task.sweep * area;
    for (int64_t i = 0; i < work->n_shared * area; i++)
        products[i] += task.partial[i];
}

/* From the coefficients to the unknowns. */
static vcf_status finish_set(vcf_job_task task)
{
    const product_work *work = task.data;
    const vcf_envelope *envelope = &work->plan.design->envelope;
    const int64_t area = vcf_product_side(&work->plan) * vcf_product_side(&work->plan);
    const int64_t set = work->first_held + task.index;
    double *products = work->products + task.index * area;
    work->squares[set] =
        vcf_add_cross_products(&work->plan, products, work->grams + set * vcf_entry_count(envelope),
                               work->rhs + set * envelope->size);
    memset(products, 0, (size_t)area * sizeof(double));
    return VCF_OK;
}

static double row_nanoseconds(const vcf_subject_plan *plan)
{
    const vcf_correlation *model = plan->moments.rows->correlation;
    const double side = (double)vcf_product_side(plan), n_quads = plan->n_quads;
    if (model && (model->table || model->variances))
        return 50 + 0.03 * side * side;
    if (model && model->serial != 0)
        return 40 + 2 * n_quads * (model->noise == 0 ? n_quads : side / 16);
    const double sparse = plan->only_between ? 0 : 2 * n_quads * n_quads;
    return 15 + sparse + (model ? 0.003 * side * side * (1 + model->rank) : 0);
}

/* Independent rows need no products of their own, since moments give the same far sooner. */
static vcf_status from_moments(const vcf_context *context, const product_work *work,
                               const vcf_mesh *mesh, vcf_arena *arena)
{
    const vcf_moment_plan *plan = &work->plan.moments;
    const vcf_design *design = work->plan.design;
    const int count = work->sets->count;
    double *moments = VCF_NEW(arena, double, count * plan->set_size);
    if (!moments)
        return VCF_OUT_OF_MEMORY;
    vcf_status status =
        vcf_accumulate(context, plan->rows, mesh, plan->degree, work->sets, moments);
    if (status != VCF_OK)
        return status;
    return vcf_assemble(context, design, mesh, plan->degree, count, moments, work->grams, work->rhs,
                        work->squares);
}

vcf_status vcf_cross_products(const vcf_context *context, const vcf_rows *rows,
                              const vcf_design *design, const vcf_mesh *mesh, const vcf_sets *sets,
                              int only_between, double *grams, double *rhs, double *squares)
{
    product_work work = {.sets = sets, .grams = grams, .rhs = rhs, .squares = squares};
    vcf_arena arena = {0};
    vcf_status status = vcf_plan_init(&work.plan, rows, design, mesh, &arena);
    work.plan.only_between = only_between;
    int64_t side = vcf_product_side(&work.plan), size = design->envelope.size;
    if (status == VCF_OK && vcf_entry_count(&design->envelope) != size * (size + 1) / 2)
        status = VCF_INVALID_ARGUMENT;
    if (status == VCF_OK && work.plan.banded && !only_between)
        return vcf_finish(&arena, from_moments(context, &work, mesh, &arena));
    const int64_t most = only_between ? MOST_SHARED_LOW_RANK : MOST_SHARED;
    work.n_shared = sets->fold && sets->count * side * side <= most ? sets->count : 1;
    const int64_t n_sums = work.n_shared * side * side, n_sweeps = sets->count / work.n_shared;
    const int64_t n_held = vcf_min(1 + MOST_HELD / n_sums, n_sweeps);
    if (status == VCF_OK && !(work.products = VCF_NEW(&arena, double, n_held *n_sums)))
        status = VCF_OUT_OF_MEMORY;
    if (status != VCF_OK)
        return vcf_finish(&arena, status);
    const double cost = row_nanoseconds(&work.plan) / (sets->fold ? (double)n_sweeps : 1);
    /* Each chunk also clears and merges its sums, which must stay a small part of it. */
    const double nanoseconds = CHUNK_NANOSECONDS + 30 * (double)n_sums;
    work.chunks =
        vcf_cut_subjects(rows->n_subjects, rows->starts, 512 + (int64_t)(nanoseconds / cost));
    vcf_job job = {.chunks = work.chunks,
                   .task_nanoseconds = cost * (double)work.chunks.size,
                   .partial_size = n_sums,
                   .run = multiply_chunk,
                   .merge = merge_products,
                   .data = &work};
    for (; status == VCF_OK && work.first_held < n_sweeps; work.first_held += n_held) {
        job.n_sweeps = vcf_min(n_held, n_sweeps - work.first_held);
        status = vcf_run(context, &job);
        if (status == VCF_OK)
            status = vcf_run_chunks(context, vcf_cut(job.n_sweeps * work.n_shared, 1),
                                    10 * (double)(side * side), finish_set, &work);
        if (status == VCF_OK && work.first_held + n_held < n_sweeps && context->interrupted &&
            context->interrupted(context->user))
            status = VCF_INTERRUPTED;
    }
    return vcf_finish(&arena, status);
}
