#include "design.h"

#include <stdlib.h>
#include <string.h>

#include "envelope.h"
#include "matrices.h"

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

vcf_status vcf_order_unknowns(int n_terms, const vcf_basis *bases, const int *split, int banded,
                              int32_t *unknowns_out, int64_t *row_starts_out, double *supports_out)
{
    int size = 0;
    for (int term = 0; term < n_terms; term++)
        size += bases[term].size;
    vcf_arena arena = {0};
    support *supports = VCF_NEW(&arena, support, size);
    if (!supports)
        return VCF_OUT_OF_MEMORY;
    for (int term = 0, c = 0; term < n_terms; term++) {
        const vcf_basis *basis = &bases[term];
        for (int k = 0; k < basis->size; k++, c++) {
            int line = split && split[term] && (k == 0 || k == basis->size - 1);
            int first = line ? 0 : k, last = line ? basis->size : k + basis->degree + 1;
            supports[c] = (support){basis->knots[first], basis->knots[last], c};
        }
    }
    if (banded)
        qsort(supports, (size_t)size, sizeof *supports, compare_supports);

    double *begins = supports_out, *ends = supports_out + size;
    row_starts_out[0] = 0;
    for (int row = 0; row < size; row++) {
        unknowns_out[supports[row].coefficient] = row;
        begins[row] = supports[row].begin;
        ends[row] = supports[row].end;
        int first = banded ? vcf_count_up_to(ends, row, begins[row]) : 0;
        row_starts_out[row + 1] = row_starts_out[row] + row + 1 - first;
    }
    return vcf_finish(&arena, VCF_OK);
}

void vcf_to_unknowns(const vcf_design *design, int64_t width, const double *vectors,
                     double *unknowns_out)
{
    memset(unknowns_out, 0, (size_t)(design->envelope.size * width) * sizeof(double));
    for (int c = 0, link = 0; c < design->envelope.size; c++)
        for (const int end = link + design->links; link < end; link++)
            vcf_add_multiple(width, design->link_weight[link], vectors + c * width,
                             unknowns_out + design->link_unknown[link] * width);
}

void vcf_to_coefficients(const vcf_design *design, int64_t width, const double *unknowns,
                         double *coefficients_out)
{
    for (int c = 0, link = 0; c < design->envelope.size; c++) {
        double *own = memset(coefficients_out + c * width, 0, (size_t)width * sizeof(double));
        for (const int end = link + design->links; link < end; link++)
            vcf_add_multiple(width, design->link_weight[link],
                             unknowns + design->link_unknown[link] * width, own);
    }
}

vcf_status vcf_mesh_init(vcf_mesh *mesh, double start, int count, const double *knots,
                         vcf_arena *arena)
{
    double *edges = VCF_NEW(arena, double, count + 1);
    if (!edges)
        return VCF_OUT_OF_MEMORY;
    *mesh = (vcf_mesh){0, edges};
    edges[0] = start;
    for (int i = 0; i < count; i++)
        if (knots[i] > edges[mesh->n_spans])
            edges[++mesh->n_spans] = knots[i];
    return VCF_OK;
}

int vcf_design_degree(const vcf_design *design)
{
    int degree = 0;
    for (int term = 0; term < design->n_terms; term++)
        degree = (int)vcf_max(degree, design->bases[term].degree);
    return degree;
}

int vcf_knots_lie_on_edges(const vcf_basis *basis, const vcf_mesh *mesh)
{
    int edge = 0;
    for (int i = basis->degree; i <= basis->size; i++) {
        while (edge < mesh->n_spans && mesh->edges[edge] < basis->knots[i])
            edge++;
        if (mesh->edges[edge] != basis->knots[i])
            return 0;
    }
    return basis->knots[0] == mesh->edges[0] && edge == mesh->n_spans;
}

/* Whether the envelope has an entry for every two unknowns that are active on the span. */
static int envelope_holds_span(const vcf_layout *layout, int span)
{
    const vcf_design *design = layout->design;
    int64_t least_unknown = design->envelope.size, greatest_first_column = 0;
    for (int term = 0; term < design->n_terms; term++) {
        int first = (layout->offsets[term] + layout->tables[term][span].first) * design->links;
        int end = first + (design->bases[term].degree + 1) * design->links;
        for (int link = first; link < end; link++) {
            int unknown = design->link_unknown[link];
            if (unknown < 0 || unknown >= design->envelope.size)
                return 0;
            if (design->link_weight[link] != 0) {
                least_unknown = vcf_min(least_unknown, unknown);
                greatest_first_column =
                    vcf_max(greatest_first_column, vcf_first_column(&design->envelope, unknown));
            }
        }
    }
    return greatest_first_column <= least_unknown;
}

static void gather_links(const vcf_design *design, int first, int order, vcf_linked *linked)
{
    for (int i = 0, link = first * design->links; i < order; i++)
        for (const int end = link + design->links; link < end; link++) {
            int at = 0;
            while (at < linked->count && linked->unknowns[at] != design->link_unknown[link])
                at++;
            if (design->link_weight[link] == 0)
                continue;
            linked->count += at == linked->count;
            linked->unknowns[at] = design->link_unknown[link];
            linked->weights[at][i] += design->link_weight[link];
        }
}

static vcf_status link_spans(vcf_layout *layout, vcf_arena *arena)
{
    const vcf_design *design = layout->design;
    const int64_t most = (layout->degree + 1) * design->links, size = layout->n_coefficients;
    int32_t *unknowns = VCF_NEW(arena, int32_t, size *most);
    double (*weights)[VCF_MAX_ORDER] = vcf_allocate(arena, size * most, sizeof *weights);
    layout->linked = VCF_NEW(arena, vcf_linked, size);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    for (int term = 0; term < design->n_terms; term++) {
        const vcf_basis *basis = &design->bases[term];
        for (int i = 0, c = layout->offsets[term]; i + basis->degree < basis->size; i++, c++) {
            layout->linked[c] = (vcf_linked){0, unknowns + c * most, weights + c * most};
            gather_links(design, c, basis->degree + 1, &layout->linked[c]);
        }
    }
    return VCF_OK;
}

vcf_status vcf_layout_init(vcf_layout *layout, const vcf_design *design, const vcf_mesh *mesh,
                           int degree, vcf_arena *arena)
{
    if (degree < vcf_design_degree(design) || degree > VCF_MAX_DEGREE)
        return VCF_INVALID_ARGUMENT;
    *layout = (vcf_layout){.design = design, .degree = degree, .n_spans = mesh->n_spans};
    layout->offsets = VCF_NEW(arena, int, design->n_terms);
    layout->tables = VCF_NEW(arena, vcf_span_table *, design->n_terms);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;

    for (int term = 0; term < design->n_terms; term++) {
        const vcf_basis *basis = &design->bases[term];
        if (!vcf_basis_is_valid(basis) || !vcf_knots_lie_on_edges(basis, mesh))
            return VCF_INVALID_ARGUMENT;
        layout->offsets[term] = layout->n_coefficients;
        layout->n_coefficients += basis->size;

        int twin = 0;
        while (twin < term && !vcf_bases_are_equal(&design->bases[twin], basis))
            twin++;
        layout->tables[term] =
            twin < term ? layout->tables[twin] : VCF_NEW(arena, vcf_span_table, mesh->n_spans);
        if (arena->failed)
            return VCF_OUT_OF_MEMORY;
        for (int span = 0; twin == term && span < mesh->n_spans; span++)
            vcf_tabulate(basis, mesh->edges[span], mesh->edges[span + 1], degree,
                         &layout->tables[term][span]);
    }
    for (int span = 0; span < mesh->n_spans; span++)
        if (!envelope_holds_span(layout, span))
            return VCF_INVALID_ARGUMENT;
    return link_spans(layout, arena);
}
