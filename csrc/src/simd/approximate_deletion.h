/* Leaving out a subject to within 0.1% of its residuals, with no more work than its leverage needs.
 *
 * The eigenvalues of H lie between 0 and the leverage h. So (I - H)^-1 e is within h |e| / 2 of
 * (1 + h / 2) e, and within h |H e| / (1 - h) of e + H e. The first costs nothing beyond the
 * sandwich, and the second one product with A^-1, in single precision. */
#pragma once

#include "series_deletion.h"

static const double MOST_ERROR = 0.0008;
/* The table may understate a leverage fivefold, and one of 1 must not pass unseen. */
static const double MOST_FIRST_ORDER_LEVERAGE = 0.15;
/* With a greater leverage_bound the products cancel too much for single precision. */
static const double MOST_ROUGH_BOUND = 2;

/* Writes each row's w u'A^-1 u, as the plan's table has it for the row's cell of time. */
SPECIALIZED void look_up_leverages(int n_terms, const vcf_subject_plan *plan, const row_tile rows,
                                   double *restrict leverages_out)
{
    const int n_quads = (n_terms + 3) / 4;
    int32_t cells[TILE_STRIDE];
    for (int j = 0; j < rows.count + 3; j++)
        cells[j] = rows.span[j] * VCF_CELLS_PER_SPAN +
                   (int32_t)(rows.position[j] * (VCF_CELLS_PER_SPAN - 1e-6));
    for (int j = 0; j < rows.count; j += 4) {
        quad sum = {0};
        for (int q = 0; q < n_quads; q++) {
            quad by_row[4] = {{0}}, by_term[4];
            UNROLLED_FOR (int a = 4 * q; a < n_terms; a++)
                UNROLLED_FOR (int k = 0; k < 4; k++)
                    by_row[k] +=
                        rows.columns[a * TILE_STRIDE + j + k] *
                        ((const quad *)
                             plan->cell_inverses)[(cells[j + k] * n_terms + a) * n_quads + q];
            store_transposed(by_row, 4, (double *)by_term);
            UNROLLED_FOR (int b = 4 * q; b < 4 * q + 4; b++)
                if (b < n_terms)
                    sum += by_term[b % 4] * *(const quad *)(rows.columns + b * TILE_STRIDE + j);
        }
        *(quad *)(leverages_out + j) = sum * *(const quad *)(rows.weight + j);
    }
}

/* Multiplies the values of a subject's rows by a diagonal matrix that is at least R^-1. Without
 * noise that is Gershgorin's, since a Markov process has a tridiagonal inverse. */
static inline void scale_by_precision(const vcf_rows *rows, int64_t subject, double *values)
{
    const vcf_correlation *model = rows->correlation;
    const int64_t first = rows->starts[subject], n = rows->starts[subject + 1] - first;
    const double least = model->noise + (model->intercept < 0 ? (double)n * model->intercept : 0);
    if (least > 0) {
        for (int64_t j = 0; j < n; j++)
            values[j] *= 1 / least;
        return;
    }
    const vcf_column *time = rows->clock.values ? &rows->clock : &rows->time;
    double earlier = 0;
    for (int64_t j = 0; j < n; j++) {
        const double gap = j + 1 < n ? vcf_value(time, first + j + 1) - vcf_value(time, first + j)
                                     : (double)INFINITY;
        const double later = 1 / fabs(model->decay * gap);
        values[j] *= (1 + earlier + later) / model->serial;
        earlier = later;
    }
}

/* Each row's leverage, or under a working correlation its part of a bound on its subject's. */
static inline void find_row_leverages(const vcf_subject_plan *plan, const subject_group *group,
                                      double *leverages_out)
{
    const row_tile rows = group->tile.rows;
    switch (plan->design->n_terms) {
    case 2: look_up_leverages(2, plan, rows, leverages_out); break;
    case 3: look_up_leverages(3, plan, rows, leverages_out); break;
    case 4: look_up_leverages(4, plan, rows, leverages_out); break;
    default: look_up_leverages(plan->design->n_terms, plan, rows, leverages_out);
    }
    for (int i = 0; plan->moments.rows->correlation && i < group->count; i++)
        scale_by_precision(plan->moments.rows, group->subjects[i],
                           leverages_out + group->starts[i]);
}

/* The positions in a group of the subjects that need more than a multiple of their residuals. */
typedef struct {
    int n_moderate, n_high;
    int moderate[MAX_TILE_SUBJECTS], high[MAX_TILE_SUBJECTS];
    double leverages[MAX_TILE_SUBJECTS]; /* of the moderate ones */
} leverage_classes;

/* Deletes the subjects of slight leverage, and lists the rest. The distances of the former leave
 * out the products of different rows. */
static inline void delete_slight(const vcf_subject_plan *plan, subject_group *group,
                                 leverage_classes *rest_out)
{
    const row_tile *rows = &group->tile.rows;
    double leverages[TILE_STRIDE], parts[TILE_STRIDE], *restrict residual = group->tile.residual;
    find_row_leverages(plan, group, leverages);
    for (int j = 0; j < rows->count; j++)
        parts[j] = leverages[j] * rows->weight[j] * residual[j] * residual[j];
    UNROLLED_FOR (int j = 0; j < 8; j++)
        leverages[rows->count + j] = parts[rows->count + j] = 0;

    /* A loss differs from the plain one by little more than the error of this short cut. */
    const int wants_scores = plan->outputs->meat || plan->outputs->scores;
    const int may_scale = wants_scores && !plan->moments.rows->correlation;
    rest_out->n_moderate = rest_out->n_high = 0;
    for (int i = 0; i < group->count; i++) {
        const int first = group->starts[i], n = rows_of(group, i);
        const double leverage = sum_of(leverages + first, n);
        const int is_slight = leverage / 2 < MOST_ERROR && may_scale;
        const int is_high = !(leverage < MOST_FIRST_ORDER_LEVERAGE);
        rest_out->moderate[rest_out->n_moderate] = rest_out->high[rest_out->n_high] = i;
        rest_out->leverages[rest_out->n_moderate] = leverage;
        rest_out->n_moderate += !is_slight && !is_high;
        rest_out->n_high += is_high;
        assign_rows(rows, first, first + n, is_slight ? 1 + leverage / 2 : 1, i * plan->width);
        if (plan->outputs->distances)
            plan->outputs->distances[group->subjects[i]] = fabs(sum_of(parts + first, n));
    }
    for (int j = 0; j < rows->count; j++)
        residual[j] *= rows->factor[j];
}

static inline double product_over(const subject_group *group, int i, const double *left,
                                  const double *right)
{
    double sum = 0;
    for (int j = group->starts[i]; j < group->starts[i + 1]; j++)
        sum += group->tile.rows.weight[j] * left[j] * right[j];
    return sum;
}

/* The multiple of H e that stands for H e + H^2 e, as it does exactly in their product with e. It
 * is zero if that is not near enough. `term_values` are the score values of H e. */
static inline double first_order_multiple(const subject_group *group, int i, double leverage,
                                          const double *term, const double *term_values)
{
    const double squares = product_over(group, i, term, term_values);
    const double product = product_over(group, i, term, group->score_values);
    const double ratio = leverage / (1 - leverage);
    if (ratio * leverage > MOST_ERROR &&
        ratio * ratio * squares >
            MOST_ERROR * MOST_ERROR *
                product_over(group, i, group->tile.residual, group->score_values))
        return 0;
    return squares < leverage * product ? 1 + squares / product : 1;
}

/* Adds that to the residuals of the moderate subjects, who make up the group, and finds their score
 * values. Those for whom it is too little stay as they were, and join the high ones. */
static inline void delete_to_first_order(const vcf_subject_plan *plan, subject_group *group,
                                         leverage_classes *classes, const series_scratch *scratch,
                                         decorrelator *room, double *scores)
{
    const design_tile *tile = &group->tile;
    const int n_rows = tile->rows.count, is_correlated = plan->moments.rows->correlation != NULL;
    double *term = scratch->term, *work = scratch->change;
    if (is_correlated)
        decorrelate_group(room, group, tile->residual, group->score_values);
    const int is_rough = leverage_bound(plan, group, work) < MOST_ROUGH_BOUND;
    const double size = sqrt(weighted_squares(tile, group->score_values));
    apply_hat(plan, group, group->score_values, is_rough ? size : 0, scratch, scores);
    for (int j = 0; j < n_rows; j++)
        work[j] = tile->rows.weight[j] * term[j] * group->score_values[j];
    record_distances(plan, group, work);

    if (is_correlated)
        decorrelate_group(room, group, term, work);
    for (int i = 0; i < group->count; i++) {
        const double multiple = first_order_multiple(group, i, classes->leverages[i], term,
                                                     is_correlated ? work : term);
        if (multiple == 0)
            classes->high[classes->n_high++] = classes->moderate[i];
        assign_rows(&tile->rows, group->starts[i], group->starts[i + 1], multiple, i * plan->width);
    }
    for (int j = 0; j < n_rows; j++)
        tile->residual[j] += tile->rows.factor[j] * term[j];
    for (int j = 0; is_correlated && j < n_rows; j++)
        group->score_values[j] += tile->rows.factor[j] * work[j];
}
