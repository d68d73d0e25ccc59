#include "row_scan.h"

#include <math.h>
#include <string.h>

#include "envelope.h"

static int size_of(const vcf_row_scan *scan, int64_t unit)
{
    return (int)(scan->rows->starts[unit + 1] - scan->rows->starts[unit]);
}

/* Subtracts `multiple` times the lower triangle of left right'. */
static void subtract_outer(int n, double multiple, const double *left, const double *right,
                           double *block)
{
    for (int j = 0; j < n; block += ++j)
        vcf_add_multiple(j + 1, -multiple * left[j], right, block);
}

static vcf_status fit_rows(vcf_row_scan *scan, const double *strengths, vcf_arena *arena)
{
    const vcf_context *context = scan->bends.context;
    const vcf_penalties *penalties = scan->bends.penalties;
    const vcf_envelope *envelope = &penalties->envelope;
    const int64_t size = envelope->size, width = scan->width;
    const double *design = scan->rows->design;
    double *factor = VCF_NEW(arena, double, vcf_entry_count(envelope));
    double *solved = VCF_NEW(arena, double, size *width);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    VCF_TRY(vcf_factor_penalised(context, penalties, strengths, factor));
    memcpy(solved, design, (size_t)(size * width) * sizeof(double));
    VCF_TRY(vcf_solve(context, envelope, 1, factor, (int)width, solved));
    memcpy(scan->residuals, scan->rows->response, (size_t)width * sizeof(double));
    for (int64_t i = 0; i < size; i++)
        vcf_add_multiple(width, -penalties->rhs[i], solved + i * width, scan->residuals);
    double *block = scan->blocks;
    for (int64_t unit = 0; unit < scan->n_units; unit++) {
        const int n = size_of(scan, unit);
        for (int j = 1; j <= n; j++)
            block[scan->triangle.row_starts[j] - 1] = 1;
        for (int64_t at = scan->rows->starts[unit]; at < size * width; at += width)
            subtract_outer(n, 1, design + at, solved + at, block);
        block += scan->triangle.row_starts[n];
    }
    return VCF_OK;
}

vcf_status vcf_row_scan_init(vcf_row_scan *scan, const vcf_context *context,
                             const vcf_penalties *penalties, const vcf_cross_validation *validation,
                             const double *strengths, vcf_arena *arena)
{
    *scan = (vcf_row_scan){.rows = validation->held_rows, .n_units = validation->n_units};
    scan->width = vcf_pad(scan->rows->starts[scan->n_units]);
    int64_t largest = 0, n_entries = 0;
    for (int64_t unit = 0; unit < scan->n_units; unit++) {
        const int64_t n = size_of(scan, unit);
        largest = vcf_max(largest, n);
        n_entries += n * (n + 1) / 2;
    }
    VCF_TRY(vcf_bends_init(&scan->bends, context, penalties, strengths, arena));
    scan->triangle = vcf_full_envelope((int)largest, arena);
    scan->blocks = VCF_NEW(arena, double, n_entries);
    scan->residuals = VCF_NEW(arena, double, scan->width);
    scan->along = VCF_NEW(arena, double, scan->bends.most_bends * scan->width);
    scan->block = VCF_NEW(arena, double, largest *(largest + 1) / 2);
    scan->deleted = VCF_NEW(arena, double, largest);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    vcf_arena temporary = {0};
    return vcf_finish(&temporary, fit_rows(scan, strengths, &temporary));
}

vcf_status vcf_row_scan_focus(vcf_row_scan *scan, int curve)
{
    vcf_bends *bends = &scan->bends;
    VCF_TRY(vcf_bends_focus(bends, curve));
    vcf_bends_directions(bends);
    return vcf_multiply_dense(bends->context, bends->count,
                              (vcf_product){bends->directions, scan->rows->design, 1, bends->stride,
                                            bends->size, scan->width, 0, scan->along});
}

/* Takes one unit's block and residuals to another strength of the curve in focus. */
static void update(const vcf_row_scan *scan, int64_t unit, double strength, double *block,
                   double *residuals)
{
    const vcf_bends *bends = &scan->bends;
    for (int k = 0; k < bends->count; k++) {
        const double widening = vcf_bends_widening(bends, k, strength);
        const double *along = scan->along + k * scan->width + scan->rows->starts[unit];
        subtract_outer(size_of(scan, unit), widening, along, along, block);
        vcf_add_multiple(size_of(scan, unit), -widening * bends->scores[k], along, residuals);
    }
}

double vcf_row_scan_loss(const vcf_row_scan *scan, double strength)
{
    const double *block = scan->blocks;
    double loss = 0;
    for (int64_t unit = 0; unit < scan->n_units; unit++) {
        const vcf_envelope own = {size_of(scan, unit), scan->triangle.row_starts};
        memcpy(scan->block, block, (size_t)vcf_entry_count(&own) * sizeof(double));
        memcpy(scan->deleted, scan->residuals + scan->rows->starts[unit],
               (size_t)own.size * sizeof(double));
        update(scan, unit, strength, scan->block, scan->deleted);
        if (!vcf_cholesky(&own, scan->block))
            return INFINITY;
        vcf_solve_one(&own, scan->block, scan->deleted);
        loss += vcf_dot(own.size, scan->deleted, scan->deleted);
        block += vcf_entry_count(&own);
    }
    return loss;
}

vcf_status vcf_row_scan_move(vcf_row_scan *scan, double strength)
{
    double *block = scan->blocks;
    for (int64_t unit = 0; unit < scan->n_units; unit++) {
        update(scan, unit, strength, block, scan->residuals + scan->rows->starts[unit]);
        block += scan->triangle.row_starts[size_of(scan, unit)];
    }
    return vcf_bends_move(&scan->bends, strength);
}
