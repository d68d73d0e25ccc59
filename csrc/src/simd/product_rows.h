/* One row of the design matrix at a time, and the dense block in which whitened rows wait. */
#pragma once

#include <math.h>
#include <string.h>

#include "../whitening.h"
#include "dense.h"
#include "design_tile.h"

enum { BLOCK_ROWS = 32 };

/* Of one set of subjects. */
typedef struct {
    double *block; /* dense rows that wait to be multiplied */
    int n_waiting;
    double *products;
    double *triangle; /* as in serial_products.h */
} product_sums;

typedef struct {
    const vcf_subject_plan *plan;
    const vcf_correlation *model;
    int64_t side;
    design_tile tile;
    int64_t tile_start;
    quad *entries; /* of one row: [quad], then the response */
    int32_t *columns;
    product_sums *sums; /* of the subject's set */
    double sign;        /* with which dense rows count */
    double *states;
    vcf_whitening whitening;
} product_state;

/* Where a row is in the tile, whose weights are replaced by their roots. */
static inline int place_in_tile(product_state *state, int64_t row, int64_t end_row)
{
    const vcf_subject_plan *plan = state->plan;
    design_tile *tile = &state->tile;
    if (row >= state->tile_start + tile->rows.count) {
        state->tile_start = row;
        load_design_tile(tile, plan, row, (int)vcf_min(VCF_TILE_ROWS, end_row - row), NULL);
        double *restrict weight = tile->rows.weight;
        for (int j = 0, count = plan->moments.rows->weight.values ? tile->rows.count : 0; j < count;
             j++)
            weight[j] = sqrt(weight[j]);
    }
    return (int)(row - state->tile_start);
}

/* Adds `count` rows from `first` on to dense rows that lie `step` apart. With no step, to one. */
SPECIALIZED void scatter_rows(product_state *state, int64_t first, int64_t count, int64_t end_row,
                              double factor, int64_t step, double *dense)
{
    const vcf_subject_plan *plan = state->plan;
    const design_tile *tile = &state->tile;
    for (int64_t done = 0, n; done < count; done += n, dense += n * step) {
        const int at = place_in_tile(state, first + done, end_row);
        const double *roots = tile->rows.weight + at;
        n = vcf_min(count - done, tile->rows.count - at);
        for (int64_t j = 0; j < n; j++) {
            const double *values = tile->rows.columns + at + j, scale = factor * roots[j];
            double *own = dense + j * step;
            for (int q = 0; q < plan->n_quads; q++) {
                const vcf_quad part = plan->quads[q];
                const int64_t place = part.piece * TILE_STRIDE + at + j;
                const quad entries = tile->basis[place] * (scale * values[part.term * TILE_STRIDE]);
                double *target = own + part.offset + tile->first[place];
                /* A short term's quad overlaps the next, which would stall the processor. */
                if (part.count == 1)
                    *target += entries[0];
                else if (part.count == 2)
                    *(pair *)target += (pair){entries[0], entries[1]};
                else
                    *(quad *)target += entries;
            }
            own[plan->n_coefficients] += scale * values[plan->design->n_terms * TILE_STRIDE];
        }
    }
}

static inline void load_row(product_state *state, int64_t row, int64_t end_row, double root_weight)
{
    const vcf_subject_plan *plan = state->plan;
    const design_tile *tile = &state->tile;
    const int64_t j = place_in_tile(state, row, end_row);
    const double *values = tile->rows.columns + j;
    root_weight *= tile->rows.weight[j];
    for (int q = 0; q < plan->n_quads; q++) {
        const vcf_quad part = plan->quads[q];
        int64_t at = part.piece * TILE_STRIDE + j;
        state->entries[q] = tile->basis[at] * (root_weight * values[part.term * TILE_STRIDE]);
        state->columns[q] = part.offset + tile->first[at];
    }
    state->entries[plan->n_quads] =
        (quad){root_weight * values[plan->design->n_terms * TILE_STRIDE]};
    state->columns[plan->n_quads] = plan->n_coefficients;
}

static inline void flush_block(const product_state *state)
{
    product_sums *sums = state->sums;
    add_outer_products(sums->block, sums->n_waiting, state->side, state->sign, sums->products);
    sums->n_waiting = 0;
}

/* `count` zeroed, adjacent rows of the block. */
static inline double *claim_rows(const product_state *state, int count)
{
    product_sums *sums = state->sums;
    if (sums->n_waiting >= BLOCK_ROWS)
        flush_block(state);
    double *rows = sums->block + sums->n_waiting * state->side;
    sums->n_waiting += count;
    return memset(rows, 0, (size_t)(count * state->side) * sizeof(double));
}
