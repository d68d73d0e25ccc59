#include "model.h"

#include "../deboor.h"
#include "../design.h"
#include "../envelope.h"

enum { MAX_COEFFICIENTS = 1 << 22 };

static vcf_status link_unknowns(vcf_model *model, vcf_arena *arena)
{
    vcf_design *design = &model->design;
    const int size = model->size;
    int32_t *unknowns = VCF_NEW(arena, int32_t, size);
    double *ones = VCF_NEW(arena, double, size), *supports = VCF_NEW(arena, double, 2 * size);
    int64_t *row_starts = VCF_NEW(arena, int64_t, size + 1);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    VCF_TRY(vcf_order_unknowns(design->n_terms, design->bases, NULL, 1, unknowns, row_starts,
                               supports));
    for (int c = 0; c < size; c++)
        ones[c] = 1;
    *design = (vcf_design){design->n_terms, design->bases, 1, unknowns, ones, {size, row_starts}};
    return vcf_mesh_init(&model->mesh, model->splines->start, size, supports + size, arena);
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
    return link_unknowns(model, arena);
}

vcf_status vcf_model_split_lines(vcf_model *model, vcf_arena *arena)
{
    enum { LINKS = 3 };
    vcf_design *design = &model->design;
    const int size = model->size;
    int *is_split = VCF_NEW(arena, int, design->n_terms);
    int32_t *unknowns = VCF_NEW(arena, int32_t, size),
            *links = VCF_NEW(arena, int32_t, LINKS *size);
    double *weights = VCF_NEW(arena, double, LINKS *size),
           *supports = VCF_NEW(arena, double, 2 * size);
    int64_t *row_starts = VCF_NEW(arena, int64_t, size + 1);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    for (int term = 0; term < design->n_terms; term++)
        is_split[term] = model->splines[term].penalty > 0;
    VCF_TRY(vcf_order_unknowns(design->n_terms, design->bases, is_split, 1, unknowns, row_starts,
                               supports));
    *design =
        (vcf_design){design->n_terms, design->bases, LINKS, links, weights, {size, row_starts}};
    for (int term = 0; term < design->n_terms; unknowns += design->bases[term++].size) {
        const double *knots = design->bases[term].knots;
        const int last = design->bases[term].size - 1;
        for (int k = 0; k <= last; k++, links += LINKS, weights += LINKS) {
            links[0] = links[1] = links[2] = unknowns[k];
            weights[0] = 1;
            if (!is_split[term] || k == 0 || k == last)
                continue;
            links[1] = unknowns[0];
            links[2] = unknowns[last];
            for (int j = k + 1; j <= k + 3; j++)
                weights[2] += (knots[j] - knots[0]) / (knots[last + 1] - knots[0]) / 3;
            weights[1] = 1 - weights[2];
        }
    }
    return VCF_OK;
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
static void add_penalty(const vcf_design *design, const vcf_basis *basis, double penalty,
                        const int32_t *unknowns, double *matrix)
{
    const int links = design->links, n_lines = links > 1; /* at each end */
    for (int k = basis->degree; k < basis->size; k++) {
        double width = basis->knots[k + 1] - basis->knots[k], values[4], slopes[4];
        if (width == 0)
            continue;
        const int first = (int)vcf_basis_at(basis, 2, basis->knots[k], values);
        const int32_t *own = unknowns + first * links;
        vcf_basis_at(basis, 3, basis->knots[k], slopes);
        for (int i = 0; i < 4 && first + i < basis->size - n_lines; i++) {
            values[i] += slopes[i] * width / 2;
            for (int j = first < n_lines; j <= i; j++)
                matrix[vcf_symmetric_index(&design->envelope, own[i * links], own[j * links])] +=
                    penalty * width *
                    (values[i] * values[j] + width * width / 12 * slopes[i] * slopes[j]);
        }
    }
}

void vcf_add_penalties(const vcf_model *model, double *matrix)
{
    const vcf_design *design = &model->design;
    const int32_t *unknowns = design->link_unknown;
    for (int term = 0; term < design->n_terms;
         unknowns += design->links * design->bases[term++].size)
        if (model->splines[term].penalty > 0)
            add_penalty(design, &design->bases[term], model->splines[term].penalty, unknowns,
                        matrix);
}
