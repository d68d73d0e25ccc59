/* The design matrix of one tile, kept as basis values beside the columns they multiply. */
#ifndef VCF_DESIGN_TILE_H
#define VCF_DESIGN_TILE_H

#include "../plan.h"
#include "tile.h"
#include "vector.h"

typedef struct {
    row_tile rows;
    quad *basis;     /* [piece][TILE_STRIDE] */
    int32_t *first;  /* [piece][TILE_STRIDE] */
    int32_t *target; /* [row]: where its subject's score begins */
    double *residual;
} design_tile;

static inline design_tile new_design_tile(const vcf_subject_plan *plan, vcf_arena *arena)
{
    design_tile tile = {.rows = new_tile(plan->moments.rows, arena)};
    tile.basis = VCF_NEW(arena, quad, plan->n_pieces * TILE_STRIDE);
    tile.first = VCF_NEW(arena, int32_t, plan->n_pieces *TILE_STRIDE);
    tile.target = VCF_NEW(arena, int32_t, TILE_STRIDE);
    tile.residual = VCF_NEW(arena, double, TILE_STRIDE);
    return tile;
}

SPECIALIZED void evaluate_piece(int degree, const vcf_piece piece, const row_tile rows,
                                quad *restrict basis_out, int32_t *restrict first_out)
{
    for (int j = 0; j < rows.count; j++) {
        const quad *powers = (const quad *)piece.powers + rows.span[j] * (degree + 1);
        quad values = powers[degree];
        UNROLLED_FOR (int power = degree - 1; power >= 0; power--)
            values = values * rows.position[j] + powers[power];
        basis_out[j] = values;
        first_out[j] = piece.first[rows.span[j]];
    }
}

SPECIALIZED void find_residuals(int n_quads, const vcf_subject_plan *plan, const design_tile *tile,
                                const double *coefficients)
{
    const vcf_quad *restrict quads = plan->quads;
    const quad *basis = tile->basis;
    const int32_t *first = tile->first;
    const double *columns = tile->rows.columns;
    const double *response = columns + plan->design->n_terms * TILE_STRIDE;
    double *restrict residual = tile->residual;
    for (int j = 0, count = tile->rows.count; j < count; j++) {
        quad fitted = {0};
        UNROLLED_FOR (int q = 0; q < n_quads; q++) {
            int at = quads[q].piece * TILE_STRIDE + j;
            fitted += basis[at] * columns[quads[q].term * TILE_STRIDE + j] *
                      *(const quad *)(coefficients + quads[q].offset + first[at]);
        }
        residual[j] = response[j] - SUM_QUAD(fitted);
    }
}

/* Loads rows and, unless `coefficients` is null, their residuals. */
static inline void load_design_tile(design_tile *tile, const vcf_subject_plan *plan,
                                    int64_t first_row, int count, const double *coefficients)
{
    load_tile(&tile->rows, &plan->moments, first_row, count);
    for (int p = 0; p < plan->n_pieces; p++) {
        vcf_piece piece = plan->pieces[p];
        quad *basis = tile->basis + p * TILE_STRIDE;
        int32_t *first = tile->first + p * TILE_STRIDE;
        row_tile located = tile->rows;
        int32_t span[VCF_TILE_ROWS];
        double position[VCF_TILE_ROWS];
        if (piece.argument)
            locate_rows(piece.locator, piece.argument, first_row, count, located.span = span,
                        located.position = position);
        if (piece.degree == 3)
            evaluate_piece(3, piece, located, basis, first);
        else
            evaluate_piece(piece.degree, piece, located, basis, first);
    }
    if (!coefficients)
        return;

    switch (plan->n_quads) {
    case 1: find_residuals(1, plan, tile, coefficients); break;
    case 2: find_residuals(2, plan, tile, coefficients); break;
    case 3: find_residuals(3, plan, tile, coefficients); break;
    case 4: find_residuals(4, plan, tile, coefficients); break;
    default: find_residuals(plan->n_quads, plan, tile, coefficients);
    }
}

static inline void assign_rows(design_tile *tile, int first, int end, double weight, int64_t target)
{
    double *restrict weights = tile->rows.weight;
    int32_t *restrict targets = tile->target;
    for (int j = first; j < end; j++) {
        weights[j] *= weight;
        targets[j] = (int32_t)target;
    }
}

enum { MAX_TILE_SUBJECTS = 64 };

/* How many subjects from `first` on share a tile: none if it has over `row_limit` rows. */
static inline int subjects_in_tile(const vcf_rows *rows, int64_t first, int64_t end,
                                   int64_t row_limit)
{
    const int64_t *starts = rows->starts + first, most = vcf_min(end - first, MAX_TILE_SUBJECTS);
    int count = 0;
    while (count < most && starts[count + 1] - starts[count] <= row_limit &&
           starts[count + 1] - starts[0] <= VCF_TILE_ROWS)
        count++;
    return count;
}

static inline void load_subjects(design_tile *tile, const vcf_subject_plan *plan,
                                 int64_t first_subject, int count, const double *coefficients)
{
    const vcf_rows *rows = plan->moments.rows;
    const int64_t *starts = rows->starts + first_subject;
    load_design_tile(tile, plan, starts[0], (int)(starts[count] - starts[0]), coefficients);
    for (int i = 0; i < count; i++) {
        int first = (int)(starts[i] - starts[0]), end = (int)(starts[i + 1] - starts[0]);
        prefetch_rows(rows, starts[count] + first, starts[count] + end);
        assign_rows(tile, first, end, subject_weight(rows, first_subject + i), i * plan->width);
    }
}

/* Adds each row of the design matrix, times its weight and `values`, to its subject's score. */
static inline void add_scores(const design_tile *tile, const vcf_subject_plan *plan,
                              const double *values, double *scores)
{
    /* Adjacent rows write overlapping quads, which stalls the processor; distant rows do not. */
    enum { LEAP = 16 };
    const int count = tile->rows.count;
    const int32_t *target = tile->target;
    const double *weight = tile->rows.weight;
    for (int q = 0; q < plan->n_quads; q++) {
        const vcf_quad part = plan->quads[q];
        const quad *basis = tile->basis + part.piece * TILE_STRIDE;
        const int32_t *first = tile->first + part.piece * TILE_STRIDE;
        const double *covariate = tile->rows.columns + part.term * TILE_STRIDE;
        double *own = scores + part.offset, multiplier[VCF_TILE_ROWS];
        for (int j = 0; j < count; j++)
            multiplier[j] = covariate[j] * weight[j] * values[j];
        for (int start = 0; start < LEAP; start++)
            for (int j = start; j < count; j += LEAP)
                *(quad *)(own + target[j] + first[j]) += basis[j] * multiplier[j];
    }
}

#endif
