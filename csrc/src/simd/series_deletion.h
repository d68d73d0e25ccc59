/* Leaving out subjects of little leverage, by the series (I - H)^-1 e = e + H e + H^2 e + ...
 *
 * H is never formed: each term is a score, a product with A^-1 and a fit. Among many subjects the
 * terms shrink by about the subjects' number, so that two or three reach the tolerance. A term so
 * small that it needs only seven digits has its product taken in single precision. */
#pragma once

#include <float.h>
#include <math.h>
#include <string.h>

#include "rough_products.h"
#include "subject_group.h"

/* The bound that is held to this is usually ten times or so the leverage itself. */
static const double MOST_SERIES_LEVERAGE = 0.25;
/* For the first term that is extrapolated and not computed, relative to the residuals. */
static const double SERIES_TOLERANCE = 1e-9;
enum { MOST_SERIES_TERMS = 64 };

typedef struct {
    double *term, *change; /* [tile row]: the newest term, and the sum of all but e */
    double *steps;         /* [subject of the tile][width]: A^-1 times a score */
    float *rough_scores;
} series_scratch;

static inline series_scratch new_series_scratch(const vcf_subject_plan *plan, int64_t n_subjects,
                                                vcf_arena *arena)
{
    return (series_scratch){.term = VCF_NEW(arena, double, TILE_STRIDE),
                            .change = VCF_NEW(arena, double, TILE_STRIDE),
                            .steps = VCF_NEW(arena, double, n_subjects * plan->width + VCF_QUAD),
                            .rough_scores = VCF_NEW(arena, float, n_subjects * plan->width)};
}

/* Compares so many terms with the rank update, by rough counts of cycles a row. */
static inline int series_is_cheaper(const vcf_subject_plan *plan, double visits, double n_terms)
{
    double width = (double)plan->width, n_quads = plan->n_quads;
    double term = 5 * n_quads + width * width / (1.4 * LANES * visits);
    return n_terms * term <
           n_quads * width * 4 / LANES + visits * (3 * n_quads + 12 + visits / LANES);
}

/* No subject of the group has more leverage than this, if its rows are independent. */
static inline double leverage_bound(const vcf_subject_plan *plan, const subject_group *group,
                                    double *restrict bounds)
{
    const row_tile rows = group->tile.rows;
    memset(bounds, 0, (size_t)rows.count * sizeof(double));
    for (int term = 0; term < plan->design->n_terms; term++) {
        const double *covariate = rows.columns + term * TILE_STRIDE;
        for (int j = 0; j < rows.count; j++)
            bounds[j] += covariate[j] * covariate[j] * plan->leverage_bounds[term];
    }
    for (int j = 0; j < rows.count; j++)
        bounds[j] *= rows.weight[j];
    double most = 0;
    for (int i = 0; i < group->count; i++) {
        double own = sum_of(bounds + group->starts[i], rows_of(group, i));
        most = own > most ? own : most;
    }
    return most;
}

/* Leaves U A^-1 U'w times the values as the scratch term. A `rough_size`, which is their norm,
 * allows single precision. */
static inline void apply_hat(const vcf_subject_plan *plan, const subject_group *group,
                             const double *values, double rough_size, const series_scratch *scratch,
                             double *scores)
{
    const int is_rough = plan->rough_inverse && rough_size > 0;
    memset(scores, 0, (size_t)(group->count * plan->width) * sizeof(double));
    add_scores(&group->tile, plan, values, scores);
    if (is_rough)
        find_rough_steps(plan, group->count, rough_size, scratch->rough_scores, scores);
    else
        multiply_rows(scores, group->count, plan->width, plan->n_coefficients, plan->inverse,
                      plan->width, scratch->steps);
    find_fits(&group->tile, plan, is_rough ? scores : scratch->steps, 1, scratch->term);
}

/* From each row's part of them. */
static inline void record_distances(const vcf_subject_plan *plan, const subject_group *group,
                                    const double *parts)
{
    double *distances = plan->outputs->distances;
    for (int i = 0; distances && i < group->count; i++)
        distances[group->subjects[i]] = fabs(sum_of(parts + group->starts[i], rows_of(group, i)));
}

/* The group's leverage bound if the series suits it, and otherwise a negative number. */
static inline double series_bound(const vcf_subject_plan *plan, const subject_group *group,
                                  int only_loss, const series_scratch *scratch)
{
    if (!series_is_cheaper(plan, (double)group->tile.rows.count / group->count, only_loss ? 1 : 3))
        return -1;
    const double bound = leverage_bound(plan, group, scratch->change);
    return bound < MOST_SERIES_LEVERAGE ? bound : -1;
}

/* Replaces the residuals by the deleted ones, and writes any distances. */
static inline void delete_by_series(const vcf_subject_plan *plan, subject_group *group,
                                    double bound, const series_scratch *scratch, double *scores)
{
    const design_tile *tile = &group->tile;
    const int n_rows = tile->rows.count;
    double *term = scratch->term, *restrict change = scratch->change;
    double previous = sqrt(weighted_squares(tile, tile->residual));
    const double allowed = SERIES_TOLERANCE * previous;
    memset(change, 0, (size_t)n_rows * sizeof(double));
    for (int power = 1; power < MOST_SERIES_TERMS; power++) {
        /* The bound also holds for the products' absolute values, and so for their rounding. */
        const int is_rough = FLT_EPSILON / 2 * bound * previous < allowed;
        apply_hat(plan, group, power == 1 ? tile->residual : term, is_rough ? previous : 0, scratch,
                  scores);
        const double newest = sqrt(weighted_squares(tile, term));
        const double ratio = newest < previous ? newest / previous : 0;
        const int is_last = !(ratio * newest > allowed);
        const double multiple = is_last ? 1 + ratio : 1;
        for (int j = 0; j < n_rows; j++)
            change[j] += multiple * term[j];
        if (is_last)
            break;
        previous = newest;
    }
    for (int j = 0; j < n_rows; j++) {
        tile->residual[j] += change[j];
        change[j] *= tile->rows.weight[j] * tile->residual[j];
    }
    record_distances(plan, group, change);
}

/* The deleted residuals' sum of squares alone, which is the sum of (k + 1) e'H^k e. Since H is
 * symmetric each product gives two of those terms, and among many subjects one is enough. */
static inline double loss_by_series(const vcf_subject_plan *plan, const subject_group *group,
                                    double bound, const series_scratch *scratch, double *scores)
{
    const design_tile *tile = &group->tile;
    const size_t bytes = (size_t)tile->rows.count * sizeof(double);
    double *earlier = memcpy(scratch->change, tile->residual, bytes);
    double even = weighted_squares(tile, earlier), loss = even;
    const double allowed = SERIES_TOLERANCE * loss;
    /* In one sum over all the entries of A^-1 their rounding errors mostly cancel. */
    const double rounding = FLT_EPSILON * bound / plan->n_coefficients;
    for (int power = 1; power < MOST_SERIES_TERMS && even > 0; power++) {
        apply_hat(plan, group, earlier, 10 * rounding * even < allowed ? sqrt(even) : 0, scratch,
                  scores);
        const double odd = weighted_products(tile, earlier, scratch->term);
        even = weighted_squares(tile, scratch->term);
        loss += 2 * power * odd + (2 * power + 1) * even;
        const double next = even < odd ? (2 * power + 2) * even * (even / odd) : 0;
        if (!(next > allowed))
            return loss + next;
        memcpy(earlier, scratch->term, bytes);
    }
    return loss;
}
