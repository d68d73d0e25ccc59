/* The design matrix of one tile, kept as basis values beside the columns they multiply. */
#pragma once

#include <string.h>

#include "../plan.h"
#include "tile.h"
#include "vector.h"

typedef struct {
    row_tile rows;
    quad *basis;    /* [piece][TILE_STRIDE] */
    int32_t *first; /* [piece][TILE_STRIDE] */
    double *residual;
    int32_t *own_span; /* these two are for a piece with an argument of its own */
    double *own_position;
} design_tile;

static inline design_tile new_design_tile(const vcf_subject_plan *plan, vcf_arena *arena)
{
    design_tile tile = {.rows = new_tile(plan->moments.rows, arena)};
    tile.basis = VCF_NEW(arena, quad, plan->n_pieces * TILE_STRIDE);
    tile.first = VCF_NEW(arena, int32_t, plan->n_pieces *TILE_STRIDE);
    tile.residual = VCF_NEW(arena, double, TILE_STRIDE);
    tile.own_span = VCF_NEW(arena, int32_t, TILE_STRIDE);
    tile.own_position = VCF_NEW(arena, double, TILE_STRIDE);
    return tile;
}

SPECIALIZED void evaluate_piece(int degree, const vcf_piece piece, const row_tile rows,
                                int prefetches, quad *restrict basis_out,
                                int32_t *restrict first_out)
{
    /* Rows past the tile's end keep the spans of earlier ones, which are harmless. */
    for (int start = 0; start < rows.count; start += 8) {
        if (prefetches)
            prefetch_next(&rows, start);
        UNROLLED_FOR (int j = start; j < start + 8; j++) {
            const quad *powers = (const quad *)piece.powers + rows.span[j] * (degree + 1);
            quad values = powers[degree];
            UNROLLED_FOR (int power = degree - 1; power >= 0; power--)
                values = values * rows.position[j] + powers[power];
            basis_out[j] = values;
            first_out[j] = piece.first[rows.span[j]];
        }
    }
}

/* Runs `call(count)` with the bundle's count of quads as a constant. */
#define WITH_BUNDLE_SIZE(bundle, call) \
    switch ((bundle).count) {          \
    case 1: call(1); break;            \
    case 2: call(2); break;            \
    case 3: call(3); break;            \
    default: call(VCF_MAX_BUNDLED);    \
    }

SPECIALIZED void add_bundle_fits(int n_quads, const vcf_bundle bundle, const design_tile *tile,
                                 const double *coefficients, int by_subject, double *restrict fits)
{
    const row_tile rows = tile->rows;
    const quad *basis = tile->basis + bundle.piece * TILE_STRIDE;
    const int32_t *first = tile->first + bundle.piece * TILE_STRIDE;
    int32_t places[TILE_STRIDE];
    for (int j = 0; j < rows.count + 3; j++)
        places[j] = first[j] + (by_subject ? rows.target[j] : 0);
    for (int j = 0; j < rows.count; j += 4) {
        quad parts[4], sums;
        UNROLLED_FOR (int k = 0; k < 4; k++) {
            const double *own = coefficients + places[j + k];
            quad mixed = *(const quad *)(own + bundle.offsets[0]) *
                         rows.columns[bundle.terms[0] * TILE_STRIDE + j + k];
            UNROLLED_FOR (int q = 1; q < n_quads; q++)
                mixed += *(const quad *)(own + bundle.offsets[q]) *
                         rows.columns[bundle.terms[q] * TILE_STRIDE + j + k];
            parts[k] = mixed * basis[j + k];
        }
        sum_four_quads(parts, (double *)&sums);
        *(quad *)(fits + j) += sums;
    }
}

/* Each row of the design matrix times the coefficients, which may be its subject's own. */
static inline void find_fits(const design_tile *tile, const vcf_subject_plan *plan,
                             const double *coefficients, int by_subject, double *fits_out)
{
    memset(fits_out, 0, (size_t)(tile->rows.count + 3) * sizeof(double));
    for (int b = 0; b < plan->n_bundles; b++) {
#define ADD_FITS(count) \
    add_bundle_fits(count, plan->bundles[b], tile, coefficients, by_subject, fits_out)
        WITH_BUNDLE_SIZE(plan->bundles[b], ADD_FITS)
#undef ADD_FITS
    }
}

#if LANES == 8
static inline vector look_up(const double *by_span, __m512i spans)
{
    return _mm512_permutex2var_pd(*(const vector *)by_span, spans, *(const vector *)(by_span + 8));
}

/* The fits under the plan's coefficients. Eight rows at once pick their spans' polynomials. */
static inline void look_up_fits(const design_tile *tile, const vcf_subject_plan *plan,
                                double *fits_out)
{
    const row_tile rows = tile->rows;
    const int n_terms = plan->design->n_terms;
    for (int j = 0; j < rows.count; j += LANES) {
        const __m512i spans = _mm512_cvtepi32_epi64(_mm256_loadu_si256((void *)(rows.span + j)));
        const vector position = *(const vector *)(rows.position + j);
        vector fit = {0};
        for (int term = 0; term < n_terms; term++) {
            const vcf_cubics *own = &plan->curves[term];
            vector curve = look_up(own->by_power[3], spans);
            UNROLLED_FOR (int power = 2; power >= 0; power--)
                curve = curve * position + look_up(own->by_power[power], spans);
            fit += curve * *(const vector *)(rows.columns + term * TILE_STRIDE + j);
        }
        *(vector *)(fits_out + j) = fit;
    }
}
#endif

static inline double weighted_products(const design_tile *tile, const double *left,
                                       const double *right)
{
    double products[TILE_STRIDE];
    for (int j = 0; j < tile->rows.count + 8; j++)
        products[j] = tile->rows.weight[j] * left[j] * right[j];
    return sum_of(products, tile->rows.count);
}

static inline double weighted_squares(const design_tile *tile, const double *values)
{
    return weighted_products(tile, values, values);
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
        if (piece.argument)
            locate_rows(piece.locator, piece.argument, first_row, count,
                        located.span = memset(tile->own_span, 0, TILE_STRIDE * sizeof(int32_t)),
                        located.position = tile->own_position);
        if (piece.degree == 3)
            evaluate_piece(3, piece, located, p == 0, basis, first);
        else
            evaluate_piece(piece.degree, piece, located, p == 0, basis, first);
    }
    if (!coefficients)
        return;

    double *restrict residual = tile->residual;
    const double *response = tile->rows.columns + plan->design->n_terms * TILE_STRIDE;
#if LANES == 8
    if (plan->curves && coefficients == plan->coefficients)
        look_up_fits(tile, plan, residual);
    else
#endif
        find_fits(tile, plan, coefficients, 0, residual);
    for (int j = 0; j < count; j++)
        residual[j] = response[j] - residual[j];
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
    /* Dense products take the subjects four at a time. */
    return count > 12 && count < most ? count / 4 * 4 : count;
}

static inline void load_subjects(design_tile *tile, const vcf_subject_plan *plan,
                                 int64_t first_subject, int count, const double *coefficients)
{
    const vcf_rows *rows = plan->moments.rows;
    const int64_t *starts = rows->starts + first_subject;
    load_design_tile(tile, plan, starts[0], (int)(starts[count] - starts[0]), coefficients);
    for (int i = 0; i < count; i++)
        assign_rows(&tile->rows, (int)(starts[i] - starts[0]), (int)(starts[i + 1] - starts[0]),
                    subject_weight(rows, first_subject + i), i * plan->width);
    weigh_rows(&tile->rows);
}

SPECIALIZED void add_bundle_scores(int n_quads, const vcf_bundle bundle, const design_tile *tile,
                                   const double *weighted, double *scores)
{
    /* Adjacent rows write overlapping quads, which stalls the processor; distant rows do not. */
    enum { LEAP = 16 };
    const row_tile rows = tile->rows;
    const quad *basis = tile->basis + bundle.piece * TILE_STRIDE;
    const int32_t *first = tile->first + bundle.piece * TILE_STRIDE;
    for (int start = 0; start < LEAP; start++)
        for (int64_t j = start; j < rows.count; j += LEAP) {
            double *own = scores + rows.target[j] + first[j];
            const quad values = basis[j] * weighted[j];
            UNROLLED_FOR (int q = 0; q < n_quads; q++)
                *(quad *)(own + bundle.offsets[q]) +=
                    values * rows.columns[bundle.terms[q] * TILE_STRIDE + j];
        }
}

/* Adds each row of the design matrix, times its weight and `values`, to its subject's score. */
static inline void add_scores(const design_tile *tile, const vcf_subject_plan *plan,
                              const double *values, double *scores)
{
    double weighted[VCF_TILE_ROWS];
    for (int j = 0; j < tile->rows.count; j++)
        weighted[j] = tile->rows.weight[j] * values[j];
    for (int b = 0; b < plan->n_bundles; b++) {
#define ADD_SCORES(count) add_bundle_scores(count, plan->bundles[b], tile, weighted, scores)
        WITH_BUNDLE_SIZE(plan->bundles[b], ADD_SCORES)
#undef ADD_SCORES
    }
}
