#include "design.h"

#include "envelope.h"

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
    return VCF_OK;
}
