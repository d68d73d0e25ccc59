/* Plans and schedules the pass over subjects; the arithmetic is in simd/subjects.c. */
#include "subjects.h"

#include <string.h>

#include "envelope.h"
#include "parallel.h"

enum { MAX_CHUNK_ROWS = 1 << 14 };
static const double MAX_CHUNK_NANOSECONDS = 3e7;

/* Expands the sum of weights[k] u^k (1 - u)^(degree - k) in powers of u, by Horner's rule. */
static void expand_in_powers(int degree, const double *weights, double *powers_out)
{
    for (int k = 0; k <= degree; k++) {
        for (int power = k; power > 0; power--)
            powers_out[power] -= powers_out[power - 1];
        powers_out[k] += weights[k];
    }
}

static void fill_piece(vcf_piece *piece, const vcf_basis *basis, const vcf_mesh *mesh, int skipped)
{
    for (int span = 0; span < mesh->n_spans; span++) {
        vcf_span_table table;
        vcf_tabulate(basis, mesh->edges[span], mesh->edges[span + 1], basis->degree, &table);
        piece->first[span] = table.first + skipped;
        double *span_powers = piece->powers + span * (basis->degree + 1) * VCF_QUAD;
        for (int i = 0; i < VCF_QUAD && skipped + i <= basis->degree; i++) {
            double powers[VCF_MAX_ORDER] = {0};
            expand_in_powers(basis->degree, table.weights[skipped + i], powers);
            for (int power = 0; power <= basis->degree; power++)
                span_powers[power * VCF_QUAD + i] = powers[power];
        }
    }
}

static vcf_status plan_quads(vcf_subject_plan *plan, const vcf_mesh *mesh, vcf_arena *arena)
{
    const vcf_layout *layout = &plan->layout;
    int n_terms = layout->design->n_terms;
    plan->pieces = VCF_NEW(arena, vcf_piece, 2 * n_terms);
    plan->quads = VCF_NEW(arena, vcf_quad, 2 * n_terms);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;

    for (int term = 0; term < n_terms; term++) {
        const vcf_basis *basis = &layout->design->bases[term];
        int order = basis->degree + 1, twin = 0, n_earlier = plan->n_quads;
        while (twin < n_earlier && layout->tables[plan->quads[twin].term] != layout->tables[term])
            twin++;
        for (int skipped = 0; skipped < order; skipped += VCF_QUAD, twin++) {
            int piece = twin < n_earlier ? plan->quads[twin].piece : plan->n_pieces++;
            plan->quads[plan->n_quads++] = (vcf_quad){term, piece, layout->offsets[term],
                                                      (int)vcf_min(VCF_QUAD, order - skipped)};
            if (twin < n_earlier)
                continue;
            plan->pieces[piece].degree = basis->degree;
            plan->pieces[piece].first = VCF_NEW(arena, int32_t, mesh->n_spans);
            plan->pieces[piece].powers = VCF_NEW(arena, double, mesh->n_spans * order * VCF_QUAD);
            if (arena->failed)
                return VCF_OUT_OF_MEMORY;
            fill_piece(&plan->pieces[piece], basis, mesh, skipped);
        }
    }
    return VCF_OK;
}

/* Copies `count` vectors by coefficient into aligned, padded rows. */
static double *padded_copy(const vcf_subject_plan *plan, const double *vectors, int64_t count,
                           vcf_arena *arena)
{
    int64_t size = plan->layout.n_coefficients;
    double *copy = VCF_NEW(arena, double, count * plan->width + VCF_QUAD);
    for (int64_t i = 0; copy && i < count; i++)
        memcpy(copy + i * plan->width, vectors + i * size, (size_t)size * sizeof(double));
    return copy;
}

static double row_nanoseconds(const vcf_subject_plan *plan)
{
    const vcf_rows *rows = plan->moments.rows;
    double visits = (double)(rows->starts[rows->n_subjects] - rows->starts[0]) /
                    (double)vcf_max(1, rows->n_subjects);
    double width = (double)plan->width, cost = 10 + 4 * plan->n_quads;
    if (plan->outputs->meat)
        cost += 0.05 * width * width / visits;
    if (plan->inverse)
        cost += plan->n_quads * (0.5 * width + 20);
    else if (plan->deletion)
        cost += (double)vcf_entry_count(&plan->layout.design->envelope) * (1 + 4 / visits);
    return cost;
}

typedef struct {
    const vcf_kernels *kernels;
    vcf_subject_plan plan;
    vcf_chunks chunks;
    vcf_subject_outputs *outputs;
} subject_work;

static vcf_status pass_chunk(void *data, int64_t chunk, double *sums)
{
    const subject_work *work = data;
    return work->kernels->subject_pass(&work->plan, vcf_chunk_start(&work->chunks, chunk),
                                       vcf_chunk_start(&work->chunks, chunk + 1), sums);
}

static void merge_sums(void *data, int64_t chunk, const double *sums)
{
    (void)chunk;
    const subject_work *work = data;
    vcf_subject_outputs *outputs = work->outputs;
    outputs->loss += sums[VCF_SUM_LOSS];
    outputs->n_essential += (int64_t)sums[VCF_SUM_ESSENTIAL];
    int64_t size = work->plan.layout.n_coefficients;
    for (int64_t i = 0; outputs->meat && i < size; i++)
        for (int64_t j = 0; j <= i; j++)
            outputs->meat[i * size + j] += sums[VCF_SUM_MEAT + i * work->plan.width + j];
}

static vcf_status run_pass(const vcf_context *context, subject_work *work)
{
    const vcf_subject_plan *plan = &work->plan;
    const vcf_rows *rows = plan->moments.rows;
    double *meat = work->outputs->meat, cost = row_nanoseconds(plan);
    int64_t size = plan->layout.n_coefficients;
    work->outputs->loss = 0;
    work->outputs->n_essential = 0;
    if (meat)
        memset(meat, 0, (size_t)(size * size) * sizeof(double));

    int64_t chunk_rows = vcf_min(MAX_CHUNK_ROWS, 1 + (int64_t)(MAX_CHUNK_NANOSECONDS / cost));
    work->chunks = vcf_cut(rows->n_subjects, rows->starts, chunk_rows);
    vcf_job job = {.n_tasks = work->chunks.count,
                   .task_nanoseconds = cost * (double)work->chunks.chunk_rows,
                   .partial_size = VCF_SUM_MEAT + (meat ? plan->width * plan->width : 0),
                   .run = pass_chunk,
                   .merge = merge_sums,
                   .data = work};
    vcf_status status = vcf_run(context, &job);
    for (int64_t i = 0; meat && i < size; i++)
        for (int64_t j = 0; j < i; j++)
            meat[j * size + i] = meat[i * size + j];
    return status;
}

vcf_status vcf_subject_pass(const vcf_context *context, const vcf_rows *rows,
                            const vcf_design *design, const vcf_mesh *mesh,
                            const double *coefficients, const vcf_deletion *deletion,
                            vcf_subject_outputs *outputs)
{
    subject_work work = {.kernels = vcf_kernels_for(context->isa),
                         .plan = {.deletion = deletion, .outputs = outputs},
                         .outputs = outputs};
    int needs_deletion = outputs->adjoints || outputs->leverages || outputs->distances;
    if (!work.kernels || rows->n_columns != design->n_terms + 1 || (needs_deletion && !deletion) ||
        (deletion && (deletion->row_limit < 0 || deletion->row_limit > VCF_TILE_ROWS)))
        return VCF_INVALID_ARGUMENT;

    vcf_subject_plan *plan = &work.plan;
    vcf_arena arena = {0};
    int degree = vcf_design_degree(design);
    vcf_status status = vcf_moment_plan_init(&plan->moments, rows, mesh, degree, &arena);
    if (status == VCF_OK)
        status = vcf_layout_init(&plan->layout, design, mesh, degree, &arena);
    if (status == VCF_OK)
        status = plan_quads(plan, mesh, &arena);
    if (status == VCF_OK) {
        int size = plan->layout.n_coefficients;
        plan->width = vcf_pad(size);
        plan->coefficients = padded_copy(plan, coefficients, 1, &arena);
        if (deletion && deletion->inverse)
            plan->inverse = padded_copy(plan, deletion->inverse, size, &arena);
        status = arena.failed ? VCF_OUT_OF_MEMORY : run_pass(context, &work);
    }
    vcf_release(&arena);
    return status;
}
