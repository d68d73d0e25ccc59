/* Leaving out a subject with few rows, by the rank update in its rows.
 *
 * With U and e whitened by the root weights and H = U A^-1 U', the residuals of the fit without
 * the subject are (I - H)^-1 e (Hoover, Rice, Wu and Yang 1998, equation 2.26). */
#ifndef VCF_SMALL_DELETION_H
#define VCF_SMALL_DELETION_H

#include <math.h>
#include <string.h>

#include "design_tile.h"
#include "kernels.h"

typedef struct {
    double leverage, distance;
    int essential; /* the other subjects do not identify the fit */
} deletion_result;

typedef struct {
    quad *entries;     /* [row][quad] of U */
    int32_t *columns;  /* [row][quad]: the coefficient of each quad's first entry */
    double *projected; /* [row][width]: U A^-1 */
    double *unknowns;  /* [unknown][row], when there is no dense inverse */
    double *matrix;    /* I - H, then its inverse */
    double *root_weight, *whitened, *deleted, *twice_deleted;
} small_scratch;

static inline small_scratch new_small_scratch(const vcf_subject_plan *plan, int64_t max_rows,
                                              vcf_arena *arena)
{
    int64_t padded = vcf_pad(max_rows);
    small_scratch scratch = {0};
    scratch.entries = VCF_NEW(arena, quad, max_rows * plan->n_quads);
    scratch.columns = VCF_NEW(arena, int32_t, max_rows * plan->n_quads);
    scratch.projected = VCF_NEW(arena, double, max_rows * plan->width + VCF_QUAD);
    if (!plan->inverse)
        scratch.unknowns = VCF_NEW(arena, double, padded * plan->layout.design->envelope.size);
    scratch.matrix = VCF_NEW(arena, double, (max_rows + 4) * padded);
    if (scratch.matrix) {
        scratch.root_weight = scratch.matrix + max_rows * padded;
        scratch.whitened = scratch.root_weight + padded;
        scratch.deleted = scratch.whitened + padded;
        scratch.twice_deleted = scratch.deleted + padded;
    }
    return scratch;
}

SPECIALIZED void whiten_rows(int n_quads, const vcf_subject_plan *plan, const design_tile *tile,
                             int first, int n, const small_scratch scratch)
{
    for (int j = 0; j < n; j++) {
        int row = first + j;
        double root = scratch.root_weight[j] = sqrt(tile->rows.weight[row]);
        scratch.whitened[j] = root * tile->residual[row];
        UNROLLED for (int q = 0; q < n_quads; q++) {
            const vcf_quad part = plan->quads[q];
            double covariate = tile->rows.columns[part.term * TILE_STRIDE + row];
            int at = part.piece * TILE_STRIDE + row;
            scratch.entries[j * n_quads + q] = tile->basis[at] * (root * covariate);
            scratch.columns[j * n_quads + q] = part.offset + tile->first[at];
        }
    }
}

/* One stretch of `count` vectors of one row of U A^-1, held in registers. */
SPECIALIZED void project_stretch(int count, const vcf_subject_plan *plan, const double *entries,
                                 const int32_t *columns, const double *inverse, vector *out)
{
    vector sums[8] = {{0}};
    for (int q = 0; q < plan->n_quads; q++, entries += VCF_QUAD) {
        const double *row = inverse + columns[q] * plan->width;
        if (entries[0] == 0 && entries[1] == 0 && entries[2] == 0 && entries[3] == 0)
            continue; /* indicators are mostly zero */
        for (int i = 0; i < plan->quads[q].count; i++, row += plan->width)
            UNROLLED for (int v = 0; v < count; v++)
                sums[v] += entries[i] * ((const vector *)row)[v];
    }
    UNROLLED for (int v = 0; v < count; v++)
        out[v] = sums[v];
}

static inline void project_by_inverse(const vcf_subject_plan *plan, int n,
                                      const small_scratch *scratch)
{
#define PROJECT(count)                                                                         \
    for (int j = 0; j < n; j++)                                                                \
        project_stretch(count, plan, (const double *)(scratch->entries + j * plan->n_quads),   \
                        scratch->columns + j * plan->n_quads, plan->inverse + done,            \
                        (vector *)(scratch->projected + j * plan->width + done));              \
    break
    for (int64_t done = 0; done < plan->width; done += 8 * LANES) {
        switch ((plan->width - done) / LANES) {
        case 1: PROJECT(1);
        case 2: PROJECT(2);
        case 3: PROJECT(3);
        case 4: PROJECT(4);
        case 5: PROJECT(5);
        case 6: PROJECT(6);
        case 7: PROJECT(7);
        default: PROJECT(8);
        }
    }
#undef PROJECT
}

static inline void project_by_factor(const vcf_subject_plan *plan, int n,
                                     const small_scratch *scratch)
{
    const vcf_design *design = plan->layout.design;
    int stride = (int)vcf_divide_up(n, LANES) * LANES;
    memset(scratch->unknowns, 0, (size_t)design->envelope.size * (size_t)stride * sizeof(double));
    for (int j = 0, at = 0; j < n; j++)
        for (int q = 0; q < plan->n_quads; q++, at++)
            for (int i = 0; i < plan->quads[q].count; i++)
                vcf_add_to_unknowns(design, scratch->columns[at] + i, scratch->entries[at][i],
                                    stride, scratch->unknowns + j);
    solve_kernel(&design->envelope, plan->deletion->factor, stride, stride, scratch->unknowns);
    for (int c = 0; c < plan->layout.n_coefficients; c++)
        for (int j = 0; j < n; j++)
            scratch->projected[j * plan->width + c] =
                vcf_coefficient(design, c, stride, scratch->unknowns + j);
}

/* Writes I - H and returns the trace of H. */
SPECIALIZED double fill_matrix(int n_quads, int64_t width, int n, int stride,
                               const small_scratch scratch)
{
    double trace = 0;
    for (int j = 0; j < n; j++) {
        const quad *entries = scratch.entries + j * n_quads;
        const int32_t *columns = scratch.columns + j * n_quads;
        double *row = scratch.matrix + j * stride;
        *(vector *)(row + stride - LANES) = (vector){0};
        const double *projected = scratch.projected;
        for (int k = 0; k <= j; k++, projected += width) {
            quad sum = entries[0] * *(const quad *)(projected + columns[0]);
            UNROLLED for (int q = 1; q < n_quads; q++)
                sum += entries[q] * *(const quad *)(projected + columns[q]);
            row[k] = scratch.matrix[k * stride + j] = -SUM_QUAD(sum);
        }
        trace -= row[j];
        row[j] += 1;
    }
    return trace;
}

/* Gauss-Jordan elimination in place, which needs no pivoting here and has no triangular loops to
 * spoil the vectors. Returns 0 at a pivot below the tolerance. */
SPECIALIZED int invert(int n_vectors, int n, double tolerance, double *matrix)
{
    static const double single_one[2 * VCF_TILE_ROWS + 1] = {[VCF_TILE_ROWS] = 1};
    const int stride = n_vectors * LANES;
    for (int k = 0; k < n; k++) {
        double pivot = matrix[k * stride + k];
        if (!(pivot > tolerance))
            return 0;
        /* Adding the unit vector makes the same row operation fill in column k of the inverse. */
        const vector *unit = (const vector *)(single_one + VCF_TILE_ROWS - k);
        vector *pivot_row = (vector *)(matrix + k * stride), scaled[VCF_TILE_ROWS / LANES];
        double reciprocal = 1 / pivot;
        for (int v = 0; v < n_vectors; v++)
            scaled[v] = (pivot_row[v] + unit[v]) * reciprocal;
        for (int i = 0; i < n; i++) {
            double factor = matrix[i * stride + k];
            for (int v = 0; v < n_vectors; v++)
                ((vector *)(matrix + i * stride))[v] -= factor * scaled[v];
        }
        for (int v = 0; v < n_vectors; v++)
            pivot_row[v] = scaled[v] - unit[v];
    }
    return 1;
}

static inline int invert_any_size(int n_vectors, int n, double tolerance, double *matrix)
{
    switch (n_vectors) {
    case 1: return invert(1, n, tolerance, matrix);
    case 2: return invert(2, n, tolerance, matrix);
    case 3: return invert(3, n, tolerance, matrix);
    case 4: return invert(4, n, tolerance, matrix);
    default: return invert(n_vectors, n, tolerance, matrix);
    }
}

static inline void multiply_symmetric(const double *matrix, int n, int stride, const double *values,
                                      double *product_out)
{
    for (int done = 0; done < stride; done += LANES) {
        vector sum = {0};
        for (int k = 0; k < n; k++)
            sum += values[k] * *(const vector *)(matrix + k * stride + done);
        *(vector *)(product_out + done) = sum;
    }
}

SPECIALIZED double form_system(int n_quads, const vcf_subject_plan *plan, const design_tile *tile,
                               int first, int n, int stride, const small_scratch *scratch)
{
    whiten_rows(n_quads, plan, tile, first, n, *scratch);
    if (plan->inverse)
        project_by_inverse(plan, n, scratch);
    else
        project_by_factor(plan, n, scratch);
    return fill_matrix(n_quads, plan->width, n, stride, *scratch);
}

/* Replaces the residuals of tile rows `first` to first + n - 1 by the deleted ones. Where
 * `adjoint_values` is given, it receives them deleted a second time. */
static inline deletion_result delete_small(const vcf_subject_plan *plan, design_tile *tile,
                                           int first, int n, const small_scratch *scratch,
                                           double *adjoint_values)
{
    int n_vectors = (n + LANES - 1) / LANES, stride = n_vectors * LANES;
    double tolerance = plan->deletion->tolerance;
    deletion_result result = {0};
    switch (plan->n_quads) {
    case 2: result.leverage = form_system(2, plan, tile, first, n, stride, scratch); break;
    case 3: result.leverage = form_system(3, plan, tile, first, n, stride, scratch); break;
    case 4: result.leverage = form_system(4, plan, tile, first, n, stride, scratch); break;
    default: result.leverage = form_system(plan->n_quads, plan, tile, first, n, stride, scratch);
    }

    result.essential = !invert_any_size(n_vectors, n, tolerance, scratch->matrix);
    double inverse_trace = 0; /* pivots alone can hide an eigenvalue near zero */
    for (int j = 0; j < n; j++)
        inverse_trace += scratch->matrix[j * stride + j];
    result.essential |= !(inverse_trace * tolerance < 1);
    if (result.essential)
        return result;

    multiply_symmetric(scratch->matrix, n, stride, scratch->whitened, scratch->deleted);
    if (adjoint_values)
        multiply_symmetric(scratch->matrix, n, stride, scratch->deleted, scratch->twice_deleted);
    for (int j = 0; j < n; j++) {
        double deleted = scratch->deleted[j], unwhiten = 1 / scratch->root_weight[j];
        result.distance += deleted * (deleted - scratch->whitened[j]);
        tile->residual[first + j] = deleted * unwhiten;
        if (adjoint_values)
            adjoint_values[first + j] = scratch->twice_deleted[j] * unwhiten;
    }
    return result;
}

#endif
