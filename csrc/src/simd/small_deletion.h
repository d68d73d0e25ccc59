/* Leaving out a subject with few rows, by the rank update in its rows.
 *
 * With U and e whitened by the root weights and H = U A^-1 U', the residuals of the fit without
 * the subject are (I - H)^-1 e (Hoover, Rice, Wu and Yang 1998, equation 2.26). A working
 * correlation L L' whitens both once more, by L^-1. */
#pragma once

#include <math.h>
#include <string.h>

#include "../whitening.h"
#include "dense.h"
#include "design_tile.h"
#include "kernels.h"
#include "window_products.h"

typedef struct {
    double leverage, distance;
    int essential; /* the other subjects do not identify the fit */
} deletion_result;

typedef struct {
    quad *entries;    /* [tile row][quad] of U */
    int32_t *columns; /* [tile row][quad]: the coefficient of each quad's first entry */
    double *root_weight;
    double *projected; /* U A^-1: [tile row][width], or [subject's row][width] without an inverse */
    double *unknowns;  /* [unknown][subject's row], when there is no dense inverse */
    double *panel;     /* scratch for solving those */
    double *matrix;    /* I - H, then its inverse */
    double *whitened, *deleted, *twice_deleted;
    /* With a packed inverse these replace U and its projection, and `matrix` has every subject's.
     */
    window_rows sorted;
    hat_place *places; /* [tile row] */
} small_scratch;

static inline int padded_to_lanes(int n) { return (n + LANES - 1) / LANES * LANES; }

static inline small_scratch new_small_scratch(const vcf_subject_plan *plan, int64_t subject_rows,
                                              vcf_arena *arena)
{
    const int64_t padded = vcf_pad(subject_rows);
    const int64_t projected_rows = plan->inverse ? VCF_TILE_ROWS : subject_rows;
    small_scratch scratch = {.root_weight = VCF_NEW(arena, double, VCF_TILE_ROWS),
                             .whitened = VCF_NEW(arena, double, padded),
                             .deleted = VCF_NEW(arena, double, padded),
                             .twice_deleted = VCF_NEW(arena, double, padded)};
    if (plan->packed_inverse) {
        scratch.sorted = new_window_rows(plan, arena);
        scratch.places = VCF_NEW(arena, hat_place, VCF_TILE_ROWS);
        scratch.matrix = VCF_NEW(arena, double, VCF_TILE_ROWS *padded);
        return scratch;
    }
    scratch.entries = VCF_NEW(arena, quad, VCF_TILE_ROWS * plan->n_quads);
    scratch.columns = VCF_NEW(arena, int32_t, VCF_TILE_ROWS * plan->n_quads);
    scratch.projected = VCF_NEW(arena, double, projected_rows * plan->width + VCF_QUAD);
    if (!plan->inverse) {
        const int64_t size = plan->design->envelope.size;
        scratch.unknowns = VCF_NEW(arena, double, size *padded);
        scratch.panel = VCF_NEW(arena, double, size *vcf_min(padded, VCF_SOLVED_AT_ONCE));
    }
    scratch.matrix = VCF_NEW(arena, double, subject_rows *padded);
    return scratch;
}

static inline void find_root_weights(const row_tile *rows, double *restrict roots_out)
{
    const double *weight = rows->weight;
    for (int j = 0, count = rows->count; j < count; j++)
        roots_out[j] = sqrt(weight[j]);
}

static inline void whiten_tile(const vcf_subject_plan *plan, const design_tile *tile,
                               const small_scratch scratch)
{
    const int count = tile->rows.count, n_quads = plan->n_quads;
    const double *root = scratch.root_weight;
    find_root_weights(&tile->rows, scratch.root_weight);
    for (int q = 0; q < n_quads; q++) {
        const vcf_quad part = plan->quads[q];
        const quad *basis = tile->basis + part.piece * TILE_STRIDE;
        const int32_t *first = tile->first + part.piece * TILE_STRIDE;
        const double *covariate = tile->rows.columns + part.term * TILE_STRIDE;
        for (int j = 0; j < count; j++) {
            scratch.entries[j * n_quads + q] = basis[j] * (root[j] * covariate[j]);
            scratch.columns[j * n_quads + q] = part.offset + first[j];
        }
    }
}

/* Rows close in time read the same rows of the inverse, which then stay in the nearest cache. */
static inline void order_by_time(const row_tile *rows, int n_spans, int *order_out)
{
    enum { BUCKETS = 64 };
    int shift = 0, next[BUCKETS + 1] = {0};
    while ((n_spans - 1) >> shift >= BUCKETS)
        shift++;
    for (int j = 0; j < rows->count; j++)
        next[(rows->span[j] >> shift) + 1]++;
    for (int bucket = 0; bucket < BUCKETS; bucket++)
        next[bucket + 1] += next[bucket];
    for (int j = 0; j < rows->count; j++)
        order_out[next[rows->span[j] >> shift]++] = j;
}

typedef struct {
    const double *matrix; /* [coefficient][width] */
    int64_t width;
    double *out; /* [tile row][width]: U times the matrix */
} projection;

/* `count` vectors of every row of a projection, from column `done` on. */
SPECIALIZED void project_stretch(int count, int64_t done, const vcf_subject_plan *plan, int n_rows,
                                 const int *order, const small_scratch scratch,
                                 const projection onto)
{
    const int64_t width = onto.width, n_quads = plan->n_quads;
    const vcf_quad *quads = plan->quads;
    const double *inverse = onto.matrix + done;
    for (int position = 0; position < n_rows; position++) {
        int64_t j = order[position];
        const double *entries = (const double *)(scratch.entries + j * n_quads);
        vector sums[8] = {{0}};
        for (int q = 0; q < n_quads; q++, entries += VCF_QUAD) {
            const double *row = inverse + scratch.columns[j * n_quads + q] * width;
            for (int i = 0; i < quads[q].count; i++, row += width)
                UNROLLED_FOR (int v = 0; v < count; v++)
                    sums[v] += entries[i] * ((const vector *)row)[v];
        }
        UNROLLED_FOR (int v = 0; v < count; v++)
            ((vector *)(onto.out + j * width + done))[v] = sums[v];
    }
}

static inline void project_tile(const vcf_subject_plan *plan, const design_tile *tile,
                                const small_scratch *scratch, const projection onto)
{
    const int n_rows = tile->rows.count;
    int order[VCF_TILE_ROWS];
    order_by_time(&tile->rows, plan->moments.n_spans, order);
#define PROJECT(n_vectors) project_stretch(n_vectors, done, plan, n_rows, order, *scratch, onto)
    for (int64_t done = 0; done < onto.width; done += 8 * LANES) {
        switch ((onto.width - done) / LANES) {
        case 1: PROJECT(1); break;
        case 2: PROJECT(2); break;
        case 3: PROJECT(3); break;
        case 4: PROJECT(4); break;
        case 5: PROJECT(5); break;
        case 6: PROJECT(6); break;
        case 7: PROJECT(7); break;
        default: PROJECT(8);
        }
    }
#undef PROJECT
}

/* Gives each subject of the tile a matrix of zeros. */
static inline void place_hats(const row_tile *rows, const small_scratch *scratch)
{
    int offset = 0;
    for (int first = 0, end = 1; first < rows->count; first = end++) {
        while (end < rows->count && rows->target[end] == rows->target[first])
            end++;
        const hat_place place = {first, padded_to_lanes(end - first), offset};
        for (int j = first; j < end; j++)
            scratch->places[j] = place;
        offset += (end - first) * place.stride;
    }
    memset(scratch->matrix, 0, (size_t)offset * sizeof(double));
}

/* The work that the subjects of a tile share. */
static inline void prepare_small_deletions(const vcf_subject_plan *plan, const design_tile *tile,
                                           const small_scratch *scratch)
{
    if (plan->packed_inverse) {
        find_root_weights(&tile->rows, scratch->root_weight);
        load_window_rows(plan, tile, scratch->root_weight, &scratch->sorted);
        place_hats(&tile->rows, scratch);
        find_window_hats(plan, &tile->rows, &scratch->sorted, scratch->places, scratch->matrix);
        return;
    }
    whiten_tile(plan, tile, *scratch);
    if (plan->inverse)
        project_tile(plan, tile, scratch,
                     (projection){plan->inverse, plan->width, scratch->projected});
}

/* The same for subjects of one row, whose H needs only the row's own columns of its projection. */
static inline void prepare_single_rows(const vcf_subject_plan *plan, const design_tile *tile,
                                       const small_scratch *scratch)
{
    const int64_t n_quads = plan->n_quads, width = plan->width;
    whiten_tile(plan, tile, *scratch);
    for (int64_t j = 0; j < tile->rows.count; j++) {
        const double *entries = (const double *)(scratch->entries + j * n_quads);
        const int32_t *columns = scratch->columns + j * n_quads;
        for (int target = 0; target < n_quads; target++) {
            quad sums[VCF_QUAD] = {{0}};
            for (int q = 0; q < n_quads; q++) {
                const double *block = plan->inverse + columns[q] * width + columns[target];
                UNROLLED_FOR (int i = 0; i < VCF_QUAD; i++)
                    sums[i] += entries[q * VCF_QUAD + i] * *(const quad *)(block + i * width);
            }
            *(quad *)(scratch->projected + j * width + columns[target]) =
                (sums[0] + sums[1]) + (sums[2] + sums[3]);
        }
    }
}

static inline void project_by_factor(const vcf_subject_plan *plan, int n, int stride,
                                     const small_scratch *own)
{
    const vcf_design *design = plan->design;
    memset(own->unknowns, 0, (size_t)design->envelope.size * (size_t)stride * sizeof(double));
    for (int j = 0, at = 0; j < n; j++)
        for (int q = 0; q < plan->n_quads; q++, at++)
            for (int i = 0; i < plan->quads[q].count; i++)
                vcf_add_to_unknowns(design, own->columns[at] + i, own->entries[at][i], stride,
                                    own->unknowns + j);
    KERNEL(solve)
    (&design->envelope, plan->deletion->factor, stride, stride, own->unknowns, own->panel);
    for (int c = 0; c < plan->n_coefficients; c++)
        for (int j = 0; j < n; j++)
            own->projected[j * plan->width + c] =
                vcf_coefficient(design, c, stride, own->unknowns + j);
}

/* Writes -H. */
static inline void fill_matrix(int n_quads, int64_t width, int n, int stride,
                               const small_scratch own)
{
    for (int j = 0; j < n; j++) {
        const quad *restrict entries = own.entries + j * n_quads;
        const int32_t *columns = own.columns + j * n_quads;
        double *row = own.matrix + j * stride;
        *(vector *)(row + stride - LANES) = (vector){0};
        const double *projected = own.projected;
        for (int k = 0; k <= j; k++, projected += width) {
            quad sum = {0};
            UNROLLED_FOR (int q = 0; q < n_quads; q++)
                sum -= entries[q] * *(const quad *)(projected + columns[q]);
            row[k] = own.matrix[k * stride + j] = SUM_QUAD(sum);
        }
    }
}

static inline void whiten_both_sides(const double *root, int n, int stride, double *matrix)
{
    whiten_rows(root, n, stride, matrix);
    for (int j = 0; j < n; j++)
        for (int k = 0; k < j; k++) {
            double below = matrix[j * stride + k];
            matrix[j * stride + k] = matrix[k * stride + j];
            matrix[k * stride + j] = below;
        }
    whiten_rows(root, n, stride, matrix);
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

static inline void unwhiten(const double *values, const double *root_weight, int n, double *out)
{
    for (int j = 0; j < n; j++)
        out[j] = values[j] / root_weight[j];
}

/* The scratch of the subject whose rows start at this row of the tile. */
static inline small_scratch own_part(const vcf_subject_plan *plan, const small_scratch *scratch,
                                     int first)
{
    small_scratch own = *scratch;
    own.root_weight += first;
    if (plan->packed_inverse) {
        own.matrix += scratch->places[first].offset;
        return own;
    }
    own.entries += first * plan->n_quads;
    own.columns += first * plan->n_quads;
    if (plan->inverse)
        own.projected += first * plan->width;
    return own;
}

/* Leaves -H in the subject's matrix, where the tile's preparation has not already. */
static inline void find_own_hat(const vcf_subject_plan *plan, const small_scratch *own, int n,
                                const double *root)
{
    const int stride = padded_to_lanes(n);
    if (!plan->packed_inverse && !plan->inverse)
        project_by_factor(plan, n, stride, own);
    if (!plan->packed_inverse)
        fill_matrix(plan->n_quads, plan->width, n, stride, *own);
    if (root)
        whiten_both_sides(root, n, stride, own->matrix);
}

/* Leaves (I - H)^-1 in the scratch matrix, unless the subject is essential. */
static inline deletion_result invert_complement(const vcf_subject_plan *plan,
                                                const small_scratch *own, int n, const double *root)
{
    const int stride = padded_to_lanes(n);
    const double tolerance = plan->deletion->tolerance;
    find_own_hat(plan, own, n, root);
    deletion_result result = {0};
    for (int j = 0; j < n; j++) {
        result.leverage -= own->matrix[j * stride + j];
        own->matrix[j * stride + j] += 1;
    }

    result.essential = !invert_any_size(stride / LANES, n, tolerance, own->matrix);
    double inverse_trace = 0; /* pivots alone can hide an eigenvalue near zero */
    for (int j = 0; j < n; j++)
        inverse_trace += own->matrix[j * stride + j];
    result.essential |= !(inverse_trace * tolerance < 1);
    return result;
}

/* For tile rows `first` to first + n - 1, replaces the residuals by the deleted ones. It writes
 * the values that add_scores turns into the adjoint, if that is wanted, and into the score, if
 * there is a `root` L; under independence those are the residuals. */
static inline deletion_result delete_small(const vcf_subject_plan *plan, design_tile *tile,
                                           int first, int n, const small_scratch *scratch,
                                           const double *root, double *score_values,
                                           double *adjoint_values)
{
    const small_scratch own = own_part(plan, scratch, first);
    const int stride = padded_to_lanes(n);
    deletion_result result = invert_complement(plan, &own, n, root);
    if (result.essential)
        return result;

    for (int j = 0; j < n; j++)
        own.whitened[j] = own.root_weight[j] * tile->residual[first + j];
    if (root)
        vcf_root_solve(root, n, own.whitened);
    multiply_symmetric(own.matrix, n, stride, own.whitened, own.deleted);
    for (int j = 0; j < n; j++)
        result.distance += own.deleted[j] * (own.deleted[j] - own.whitened[j]);
    if (root) {
        vcf_root_solve_transposed(root, n,
                                  memcpy(own.whitened, own.deleted, (size_t)n * sizeof(double)));
        unwhiten(own.whitened, own.root_weight, n, score_values + first);
        vcf_root_multiply(root, n, own.deleted);
    }
    unwhiten(own.deleted, own.root_weight, n, tile->residual + first);
    if (adjoint_values) {
        if (root)
            vcf_root_multiply_transposed(root, n, own.deleted);
        multiply_symmetric(own.matrix, n, stride, own.deleted, own.twice_deleted);
        if (root)
            vcf_root_solve_transposed(root, n, own.twice_deleted);
        unwhiten(own.twice_deleted, own.root_weight, n, adjoint_values + first);
    }
    return result;
}
