#include "plan.h"

#include <math.h>
#include <string.h>

#include "envelope.h"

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

static const vcf_column *argument_of(const vcf_rows *rows, int term)
{
    return rows->arguments && rows->arguments[term].values ? &rows->arguments[term] : NULL;
}

static vcf_status add_piece(vcf_subject_plan *plan, int term, int skipped, vcf_mesh mesh,
                            vcf_arena *arena)
{
    const vcf_basis *basis = &plan->design->bases[term];
    vcf_piece *piece = &plan->pieces[plan->n_pieces++];
    piece->degree = basis->degree;
    piece->argument = argument_of(plan->moments.rows, term);
    vcf_status status = VCF_OK;
    if (piece->argument)
        status = vcf_mesh_init(&mesh, basis->knots[0], basis->size, basis->knots + 1, arena);
    if (piece->argument && status == VCF_OK)
        status = vcf_locator_init(&piece->locator, &mesh, arena);
    if (status != VCF_OK || !vcf_knots_lie_on_edges(basis, &mesh))
        return status != VCF_OK ? status : VCF_INVALID_ARGUMENT;
    piece->first = VCF_NEW(arena, int32_t, mesh.n_spans);
    piece->powers = VCF_NEW(arena, double, mesh.n_spans *(basis->degree + 1) * VCF_QUAD);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    fill_piece(piece, basis, &mesh, skipped);
    return VCF_OK;
}

/* The first quad of an earlier term with the same functions of time, or -1. */
static int find_twin(const vcf_subject_plan *plan, int term)
{
    const vcf_basis *bases = plan->design->bases;
    for (int q = 0; q < plan->n_quads && !argument_of(plan->moments.rows, term); q++) {
        int other = plan->quads[q].term;
        if (!argument_of(plan->moments.rows, other) &&
            vcf_bases_are_equal(&bases[other], &bases[term]))
            return q;
    }
    return -1;
}

static vcf_status plan_quads(vcf_subject_plan *plan, const vcf_mesh *mesh, vcf_arena *arena)
{
    int n_terms = plan->design->n_terms;
    plan->pieces = VCF_NEW(arena, vcf_piece, 2 * n_terms);
    plan->quads = VCF_NEW(arena, vcf_quad, 2 * n_terms);
    vcf_status status = arena->failed ? VCF_OUT_OF_MEMORY : VCF_OK;
    for (int term = 0; status == VCF_OK && term < n_terms; term++) {
        const vcf_basis *basis = &plan->design->bases[term];
        if (!vcf_basis_is_valid(basis))
            return VCF_INVALID_ARGUMENT;
        int order = basis->degree + 1, twin = find_twin(plan, term);
        for (int skipped = 0; status == VCF_OK && skipped < order; skipped += VCF_QUAD) {
            int piece = twin < 0 ? plan->n_pieces : plan->quads[twin + skipped / VCF_QUAD].piece;
            plan->quads[plan->n_quads++] = (vcf_quad){term, piece, plan->n_coefficients,
                                                      (int)vcf_min(VCF_QUAD, order - skipped)};
            if (twin < 0)
                status = add_piece(plan, term, skipped, *mesh, arena);
        }
        plan->n_coefficients += basis->size;
    }
    return status;
}

static void plan_bundles(vcf_subject_plan *plan, vcf_arena *arena)
{
    plan->bundles = VCF_NEW(arena, vcf_bundle, plan->n_quads);
    for (int piece = 0; plan->bundles && piece < plan->n_pieces; piece++) {
        vcf_bundle *bundle = NULL;
        for (int q = 0; q < plan->n_quads; q++) {
            if (plan->quads[q].piece != piece)
                continue;
            if (!bundle || bundle->count == VCF_MAX_BUNDLED)
                bundle = &plan->bundles[plan->n_bundles++];
            bundle->piece = piece;
            bundle->terms[bundle->count] = plan->quads[q].term;
            bundle->offsets[bundle->count++] = plan->quads[q].offset;
        }
    }
}

static int is_full_and_linked(const vcf_subject_plan *plan)
{
    const vcf_design *design = plan->design;
    int64_t size = design->envelope.size;
    for (int link = 0; link < plan->n_coefficients * design->links; link++)
        if (design->link_unknown[link] < 0 || design->link_unknown[link] >= size)
            return 0;
    return vcf_entry_count(&design->envelope) == size * (size + 1) / 2;
}

vcf_status vcf_plan_init(vcf_subject_plan *plan, const vcf_rows *rows, const vcf_design *design,
                         const vcf_mesh *mesh, vcf_arena *arena)
{
    *plan = (vcf_subject_plan){.design = design, .banded = !rows->correlation && !rows->arguments};
    if (rows->n_columns != design->n_terms + 1)
        return VCF_INVALID_ARGUMENT;
    int degree = vcf_design_degree(design);
    vcf_status status = vcf_moment_plan_init(&plan->moments, rows, mesh, degree, arena);
    if (status == VCF_OK)
        status = plan_quads(plan, mesh, arena);
    if (status == VCF_OK && plan->banded)
        status = vcf_layout_init(&plan->layout, design, mesh, degree, arena);
    else if (status == VCF_OK && !is_full_and_linked(plan))
        status = VCF_INVALID_ARGUMENT;
    plan_bundles(plan, arena);
    plan->width = vcf_pad(plan->n_coefficients);
    plan->coefficients = VCF_NEW(arena, double, plan->width + VCF_QUAD);
    return arena->failed ? VCF_OUT_OF_MEMORY : status;
}

void vcf_plan_coefficients(vcf_subject_plan *plan, const double *coefficients, vcf_arena *arena)
{
    memcpy(plan->coefficients, coefficients, (size_t)plan->n_coefficients * sizeof(double));
    const int n_spans = plan->moments.n_spans;
    if (n_spans > VCF_FEW_SPANS || plan->moments.degree > 3 || plan->moments.rows->arguments)
        return;
    plan->curves = VCF_NEW(arena, vcf_cubics, plan->design->n_terms);
    for (int q = 0; plan->curves && q < plan->n_quads; q++) {
        const vcf_quad part = plan->quads[q];
        const vcf_piece *piece = &plan->pieces[part.piece];
        const double *powers = piece->powers;
        for (int span = 0; span < n_spans; span++)
            for (int power = 0; power <= piece->degree; power++, powers += VCF_QUAD)
                for (int i = 0; i < part.count; i++)
                    plan->curves[part.term].by_power[power][span] +=
                        powers[i] * coefficients[part.offset + piece->first[span] + i];
    }
}

double *vcf_padded(const double *matrix, int64_t n_rows, int64_t n_columns, vcf_arena *arena)
{
    int64_t width = vcf_pad(n_columns);
    double *copy = matrix ? VCF_NEW(arena, double, (n_rows + VCF_QUAD) * width) : NULL;
    for (int64_t row = 0; copy && row < n_rows; row++)
        memcpy(copy + row * width, matrix + row * n_columns, (size_t)n_columns * sizeof(double));
    return copy;
}

/* B-splines are positive and sum to one, so two terms add to a row's leverage at most w |x x'|
 * times the greatest entry of their block of the inverse. Then 2 |x x'| <= c x^2 + x'^2 / c. */
static void bound_leverages(vcf_subject_plan *plan, vcf_arena *arena)
{
    const int n_terms = plan->design->n_terms;
    const vcf_basis *bases = plan->design->bases;
    double *greatest = VCF_NEW(arena, double, n_terms *n_terms);
    plan->leverage_bounds = VCF_NEW(arena, double, n_terms);
    if (arena->failed)
        return;
    const double *entry = plan->deletion->inverse;
    for (int a = 0; a < n_terms; a++)
        for (int row = 0; row < bases[a].size; row++)
            for (int b = 0; b < n_terms; b++) {
                double most = greatest[a * n_terms + b];
                for (int column = 0; column < bases[b].size; column++, entry++)
                    most = fabs(*entry) > most ? fabs(*entry) : most;
                greatest[a * n_terms + b] = most;
            }
    for (int a = 0; a < n_terms; a++)
        for (int b = 0; b < n_terms; b++)
            if (greatest[a * n_terms + b] > 0)
                plan->leverage_bounds[a] +=
                    greatest[a * n_terms + b] *
                    sqrt(greatest[a * n_terms + a] / greatest[b * n_terms + b]);
}

static void round_inverse(vcf_subject_plan *plan, vcf_arena *arena)
{
    const int64_t size = plan->n_coefficients;
    const double *inverse = plan->deletion->inverse;
    double least = INFINITY, greatest = 0;
    for (int64_t c = 0; c < size; c++) {
        least = fmin(least, inverse[c * size + c]);
        greatest = fmax(greatest, inverse[c * size + c]);
    }
    if (!(least > 1e-8 * greatest))
        return;
    plan->rough_scale = sqrt(greatest);
    plan->rough_width = 2 * vcf_pad(vcf_divide_up(size, 2));
    plan->rough_inverse = VCF_NEW(arena, float, size * plan->rough_width);
    for (int64_t row = 0; plan->rough_inverse && row < size; row++)
        for (int64_t c = 0; c < size; c++) {
            double value = inverse[row * size + c] * (1 / greatest);
            plan->rough_inverse[row * plan->rough_width + c] =
                fabs(value) > VCF_LEAST_ROUGH ? (float)value : 0;
        }
}

void vcf_plan_deletion(vcf_subject_plan *plan, const vcf_deletion *deletion, vcf_arena *arena)
{
    plan->deletion = deletion;
    if (!deletion || !deletion->inverse)
        return;
    plan->inverse =
        vcf_padded(deletion->inverse, plan->n_coefficients, plan->n_coefficients, arena);
    bound_leverages(plan, arena);
    round_inverse(plan, arena);
}

static void evaluate_quad(const vcf_piece *piece, int span, double position, double *values_out)
{
    const double *powers = piece->powers + span * (piece->degree + 1) * VCF_QUAD;
    for (int i = 0; i < VCF_QUAD; i++) {
        values_out[i] = 0;
        for (int power = piece->degree; power >= 0; power--)
            values_out[i] = values_out[i] * position + powers[power * VCF_QUAD + i];
    }
}

/* Writes the inverse's quadratic form at one time, as a lower triangle by term. `values` has room
 * for a quad of each piece. */
static void find_inverse_at(const vcf_subject_plan *plan, int span, double position, double *values,
                            double *form_out)
{
    const int n_terms = plan->design->n_terms;
    memset(form_out, 0, (size_t)(n_terms * n_terms) * sizeof(double));
    for (int p = 0; p < plan->n_pieces; p++)
        evaluate_quad(&plan->pieces[p], span, position, values + p * VCF_QUAD);
    for (const vcf_quad *a = plan->quads; a < plan->quads + plan->n_quads; a++)
        for (const vcf_quad *b = plan->quads; b <= a; b++) {
            const double *block = plan->inverse + b->offset + plan->pieces[b->piece].first[span] +
                                  (a->offset + plan->pieces[a->piece].first[span]) * plan->width;
            double sum = 0;
            for (int i = 0; i < a->count; i++)
                for (int k = 0; k < b->count; k++)
                    sum += values[a->piece * VCF_QUAD + i] * block[i * plan->width + k] *
                           values[b->piece * VCF_QUAD + k];
            form_out[a->term * n_terms + b->term] += (a == b ? 1 : 2) * sum;
        }
}

/* Sums the form over enough times, the cell's ends among them, to determine a polynomial there.
 * Then no leverage within the cell is far greater, however sharply it varies. Each term is scaled
 * to its own greatest value. */
static void fill_cell(const vcf_subject_plan *plan, int cell, int64_t stride, double *scratch,
                      double *sums)
{
    const int n_terms = plan->design->n_terms, n_steps = (int)vcf_max(plan->moments.degree, 1);
    double *scales = memset(scratch, 0, (size_t)n_terms * sizeof(double));
    double *form = scales + n_terms, *values = form + n_terms * n_terms;
    for (int step = 0; step <= n_steps; step++) {
        const double place = cell % VCF_CELLS_PER_SPAN + (double)step / n_steps;
        find_inverse_at(plan, cell / VCF_CELLS_PER_SPAN, place / VCF_CELLS_PER_SPAN, values, form);
        for (int a = 0; a < n_terms; a++) {
            scales[a] = fmax(scales[a], form[a * n_terms + a]);
            for (int b = 0; b <= a; b++)
                sums[a * stride + b] += form[a * n_terms + b];
        }
    }
    for (int a = 0; a < n_terms; a++) {
        scales[a] = scales[a] > 0 ? sqrt(scales[a] / sums[a * stride + a]) : 0;
        for (int b = 0; b <= a; b++)
            sums[a * stride + b] *= scales[a] * scales[b];
    }
}

void vcf_plan_approximation(vcf_subject_plan *plan, vcf_arena *arena)
{
    const vcf_rows *rows = plan->moments.rows;
    if (!plan->inverse || rows->arguments || (rows->correlation && rows->correlation->table))
        return;
    const int64_t n_terms = plan->design->n_terms;
    const int64_t stride = VCF_QUAD * vcf_divide_up(n_terms, VCF_QUAD), area = stride * n_terms;
    const int n_cells = plan->moments.n_spans * VCF_CELLS_PER_SPAN;
    double *scratch = VCF_NEW(arena, double, n_terms + area + plan->n_pieces * VCF_QUAD);
    plan->cell_inverses = VCF_NEW(arena, double, n_cells *area);
    for (int cell = 0; !arena->failed && cell < n_cells; cell++)
        fill_cell(plan, cell, stride, scratch, plan->cell_inverses + cell * area);
}

double vcf_add_cross_products(const vcf_subject_plan *plan, const double *products, double *gram,
                              double *rhs)
{
    const vcf_design *design = plan->design;
    const int64_t side = vcf_product_side(plan);
    const int size = plan->n_coefficients, links = design->links;
    for (int a = 0; a < size; a++) {
        vcf_add_to_unknowns(design, a, products[size * side + a], 1, rhs);
        for (int p = a * links; p < (a + 1) * links; p++)
            for (int b = 0; b < size && design->link_weight[p] != 0; b++) {
                double value =
                    design->link_weight[p] * products[a > b ? a * side + b : b * side + a];
                for (int q = b * links; q < (b + 1) * links; q++)
                    if (design->link_unknown[p] >= design->link_unknown[q])
                        gram[vcf_row_offset(&design->envelope, design->link_unknown[p]) +
                             design->link_unknown[q]] += value * design->link_weight[q];
            }
    }
    return products[size * side + size];
}
