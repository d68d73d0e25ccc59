/* The design matrix of one tile, kept as basis values beside the columns they multiply. */
#ifndef VCF_DESIGN_TILE_H
#define VCF_DESIGN_TILE_H

#include "../subjects.h"
#include "tile.h"
#include "vector.h"

typedef struct {
    row_tile rows;
    quad *basis;     /* [piece][TILE_STRIDE] */
    int32_t *first;  /* [piece][TILE_STRIDE] */
    int32_t *target; /* [row]: where its subject's score begins */
    quad *fitted;
    double *residual;
} design_tile;

static inline design_tile new_design_tile(const vcf_subject_plan *plan, vcf_arena *arena)
{
    design_tile tile = {.rows = new_tile(plan->moments.rows, arena)};
    tile.basis = VCF_NEW(arena, quad, plan->n_pieces * TILE_STRIDE);
    tile.first = VCF_NEW(arena, int32_t, plan->n_pieces * TILE_STRIDE);
    tile.target = VCF_NEW(arena, int32_t, TILE_STRIDE);
    tile.fitted = VCF_NEW(arena, quad, TILE_STRIDE);
    tile.residual = VCF_NEW(arena, double, TILE_STRIDE);
    return tile;
}

SPECIALIZED void evaluate_piece(int degree, const vcf_piece piece, const row_tile rows,
                                quad *restrict basis_out, int32_t *restrict first_out)
{
    for (int j = 0; j < rows.count; j++) {
        const quad *powers = (const quad *)piece.powers + rows.span[j] * (degree + 1);
        quad values = powers[degree];
        UNROLLED for (int power = degree - 1; power >= 0; power--)
            values = values * rows.position[j] + powers[power];
        basis_out[j] = values;
        first_out[j] = piece.first[rows.span[j]];
    }
}

/* Loads rows and their residuals under `coefficients`. */
static inline void load_design_tile(design_tile *tile, const vcf_subject_plan *plan,
                                    int64_t first_row, int count, const double *coefficients)
{
    load_tile(&tile->rows, &plan->moments, first_row, count);
    for (int p = 0; p < plan->n_pieces; p++) {
        vcf_piece piece = plan->pieces[p];
        quad *basis = tile->basis + p * TILE_STRIDE;
        int32_t *first = tile->first + p * TILE_STRIDE;
        if (piece.degree == 3)
            evaluate_piece(3, piece, tile->rows, basis, first);
        else
            evaluate_piece(piece.degree, piece, tile->rows, basis, first);
    }

    quad *restrict fitted = tile->fitted;
    for (int q = 0; q < plan->n_quads; q++) {
        const vcf_quad part = plan->quads[q];
        const quad *basis = tile->basis + part.piece * TILE_STRIDE;
        const int32_t *first = tile->first + part.piece * TILE_STRIDE;
        const double *covariate = tile->rows.columns + part.term * TILE_STRIDE;
        const double *own = coefficients + part.offset;
        if (q == 0)
            for (int j = 0; j < count; j++)
                fitted[j] = basis[j] * covariate[j] * *(const quad *)(own + first[j]);
        else
            for (int j = 0; j < count; j++)
                fitted[j] += basis[j] * covariate[j] * *(const quad *)(own + first[j]);
    }
    const double *response = tile->rows.columns + plan->layout.design->n_terms * TILE_STRIDE;
    const double *parts = (const double *)fitted;
    double *restrict residual = tile->residual;
    for (int j = 0; j < count; j++)
        residual[j] = response[j] - SUM_QUAD(parts + VCF_QUAD * j);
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
