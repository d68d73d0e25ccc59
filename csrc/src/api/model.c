#include "model.h"

#include <stdlib.h>

#include "../deboor.h"
#include "../design.h"
#include "../envelope.h"

enum { MAX_COEFFICIENTS = 1 << 22 };

typedef struct {
    double begin, end;
    int coefficient;
} support;

static int compare(double a, double b) { return (a > b) - (a < b); }

/* By their ends, with the widest last among equals, so that constants form a border. */
static int compare_supports(const void *first, const void *second)
{
    const support *a = first, *b = second;
    if (a->end != b->end)
        return compare(a->end, b->end);
    return a->begin != b->begin ? compare(b->begin, a->begin) : a->coefficient - b->coefficient;
}

static vcf_status order_unknowns(vcf_model *model, vcf_arena *arena)
{
    const int size = model->size;
    support *supports = VCF_NEW(arena, support, size);
    int32_t *unknowns = VCF_NEW(arena, int32_t, size);
    double *ones = VCF_NEW(arena, double, size), *edges = VCF_NEW(arena, double, size + 1);
    int64_t *row_starts = VCF_NEW(arena, int64_t, size + 1);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    for (int term = 0, c = 0; term < model->design.n_terms; term++) {
        const vcf_basis *basis = &model->design.bases[term];
        for (int k = 0; k < basis->size; k++, c++)
            supports[c] = (support){basis->knots[k], basis->knots[k + basis->degree + 1], c};
    }
    qsort(supports, (size_t)size, sizeof *supports, compare_supports);

    int n_spans = 0;
    edges[0] = model->splines->start;
    for (int row = 0; row < size; row++) {
        int first = row;
        while (first > 0 && supports[first - 1].end > supports[row].begin)
            first--;
        row_starts[row + 1] = row_starts[row] + row + 1 - first;
        unknowns[supports[row].coefficient] = row;
        ones[row] = 1;
        if (supports[row].end > edges[n_spans])
            edges[++n_spans] = supports[row].end;
    }
    model->design.links = 1;
    model->design.link_unknown = unknowns;
    model->design.link_weight = ones;
    model->design.envelope = (vcf_envelope){size, row_starts};
    model->mesh = (vcf_mesh){n_spans, edges};
    return VCF_OK;
}

vcf_status vcf_model_init(vcf_model *model, int64_t n_terms, const vcf_spline *splines,
                          vcf_arena *arena)
{
    if (!splines || n_terms < 1 || n_terms > VCF_MAX_TERMS)
        return VCF_INVALID_ARGUMENT;
    vcf_basis *bases = VCF_NEW(arena, vcf_basis, n_terms);
    *model = (vcf_model){.splines = VCF_NEW(arena, vcf_spline, n_terms),
                         .design = {.n_terms = (int)n_terms, .bases = bases}};
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    for (size_t term = 0; term < (size_t)n_terms; term++) {
        const vcf_spline *given = (const void *)((const char *)splines + term * splines->size);
        VCF_TRY(vcf_read_spline(given, arena, &bases[term]));
        model->size += bases[term].size;
        if (given->start != splines->start || given->end != splines->end ||
            model->size > MAX_COEFFICIENTS)
            return VCF_INVALID_ARGUMENT;
        model->splines[term] = *given;
        model->splines[term].size = sizeof *given;
        model->splines[term].knots = bases[term].knots + given->degree + 1;
    }
    model->degree = vcf_design_degree(&model->design);
    return order_unknowns(model, arena);
}

vcf_status vcf_model_read_data(const vcf_model *model, const vcf_data *data,
                               const vcf_context *context, vcf_arena *arena, vcf_rows *rows_out)
{
    VCF_TRY(
        vcf_read_data(data, context, model->splines->start, model->splines->end, arena, rows_out));
    return data->n_terms == model->design.n_terms ? VCF_OK : VCF_INVALID_ARGUMENT;
}

/* A cubic's second derivative is linear on a span, so its square integrates exactly from its value
 * and slope at the middle. */
static void add_penalty(const vcf_basis *basis, double penalty, const int32_t *unknowns,
                        const vcf_envelope *envelope, double *matrix)
{
    for (int k = basis->degree; k < basis->size; k++) {
        double width = basis->knots[k + 1] - basis->knots[k], values[4], slopes[4];
        if (width == 0)
            continue;
        const int32_t *own = unknowns + vcf_basis_at(basis, 2, basis->knots[k], values);
        vcf_basis_at(basis, 3, basis->knots[k], slopes);
        for (int i = 0; i < 4; i++) {
            values[i] += slopes[i] * width / 2;
            for (int j = 0; j <= i; j++)
                matrix[vcf_symmetric_index(envelope, own[i], own[j])] +=
                    penalty * width *
                    (values[i] * values[j] + width * width / 12 * slopes[i] * slopes[j]);
        }
    }
}

void vcf_add_penalties(const vcf_model *model, double *matrix)
{
    const vcf_design *design = &model->design;
    const int32_t *unknowns = design->link_unknown;
    for (int term = 0; term < design->n_terms; unknowns += design->bases[term++].size)
        if (model->splines[term].penalty > 0)
            add_penalty(&design->bases[term], model->splines[term].penalty, unknowns,
                        &design->envelope, matrix);
}
