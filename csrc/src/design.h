/* A design laid over a mesh, and the passage between its coefficients and its unknowns. */
#pragma once

#include "arena.h"
#include "deboor.h"

/* The unknowns that some adjacent coefficients are linked to, each of them once. */
typedef struct {
    int count;
    int32_t *unknowns;
    double (*weights)[VCF_MAX_ORDER]; /* [unknown][coefficient] */
} vcf_linked;

typedef struct {
    const vcf_design *design;
    int degree, n_spans, n_coefficients;
    int *offsets;            /* [term]: its first coefficient */
    vcf_span_table **tables; /* [term][span]; terms with equal bases share one */
    vcf_linked *linked;      /* [coefficient]: of the functions of a span where it is the first */
} vcf_layout;

int vcf_design_degree(const vcf_design *design);
int vcf_knots_lie_on_edges(const vcf_basis *basis, const vcf_mesh *mesh);

/* The mesh from `start` through `count` knots that do not fall. The arena holds its edges. */
vcf_status vcf_mesh_init(vcf_mesh *mesh, double start, int count, const double *knots,
                         vcf_arena *arena);

/* Fails unless the design fits the mesh and the degree, and its envelope holds every product. */
vcf_status vcf_layout_init(vcf_layout *layout, const vcf_design *design, const vcf_mesh *mesh,
                           int degree, vcf_arena *arena);

/* Adds what `value` at one coefficient contributes to a right-hand side in the unknowns. */
static inline void vcf_add_to_unknowns(const vcf_design *design, int coefficient, double value,
                                       int64_t stride, double *unknowns)
{
    for (int link = coefficient * design->links; link < (coefficient + 1) * design->links; link++)
        unknowns[design->link_unknown[link] * stride] += design->link_weight[link] * value;
}

static inline double vcf_coefficient(const vcf_design *design, int coefficient, int64_t stride,
                                     const double *unknowns)
{
    double sum = 0;
    for (int link = coefficient * design->links; link < (coefficient + 1) * design->links; link++)
        sum += design->link_weight[link] * unknowns[design->link_unknown[link] * stride];
    return sum;
}

/* The same two for all the coefficients at once, with `width` values each. They read no bases. */
void vcf_to_unknowns(const vcf_design *design, int64_t width, const double *vectors,
                     double *unknowns_out);
void vcf_to_coefficients(const vcf_design *design, int64_t width, const double *unknowns,
                         double *coefficients_out);

/* Overwrites one Gram matrix and right-hand side from one set of moments. Returns y'Wy. */
double vcf_assemble_one(const vcf_layout *layout, const double *moments, double *gram_out,
                        double *rhs_out);
