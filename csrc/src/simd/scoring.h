/* One step of Fisher scoring makes a generalised linear model a weighted least-squares problem.
 * This finds that problem's weights and responses, and the deviance, from the linear predictor. */
#pragma once

#include <math.h>
#include <string.h>

#include "../column.h"
#include "../sizes.h"
#include "elementary.h"
#include "kernels.h"

/* Keeps weights positive and logarithms finite where a mean is at the edge of its range. */
static const double TINY = 1e-15;

typedef struct {
    vector mean, complement; /* 1 - mean, without cancellation */
    vector slope;            /* of the mean in the predictor */
} inverse_link;

static inline vector at_least(vector values, double least)
{
    return SELECT(values < least, broadcast(least), values);
}

static inline vector greater_of(vector a, vector b) { return SELECT(a > b, a, b); }

SPECIALIZED inverse_link invert_link(vcf_link link, vector predictor)
{
    const vector zero = {0};
    vector rare = zero, likely = zero, slope = zero;
    switch (link) {
    case VCF_LOGIT:
        rare = exponential(-absolute(predictor));
        likely = 1 / (1 + rare);
        rare *= likely;
        slope = likely * rare;
        break;
    case VCF_PROBIT:
        for (int lane = 0; lane < LANES; lane++)
            rare[lane] = erfc(fabs(predictor[lane]) * 0.7071067811865476) / 2;
        likely = 1 - rare;
        slope = exponential(-predictor * predictor / 2) * 0.3989422804014327;
        break;
    case VCF_CLOGLOG: {
        const vector hazard = exponential(SELECT(predictor > 6.5, broadcast(6.5), predictor));
        const vector survival = exponential(-hazard);
        for (int lane = 0; lane < LANES; lane++)
            rare[lane] = -expm1(-hazard[lane]);
        return (inverse_link){rare, survival, hazard * survival};
    }
    case VCF_INVERSE: return (inverse_link){1 / predictor, zero, -1 / (predictor * predictor)};
    case VCF_IDENTITY: return (inverse_link){predictor, zero, zero + 1};
    case VCF_LOG: {
        const vector mean =
            SELECT(predictor > 708, zero + (double)INFINITY, exponential(predictor));
        return (inverse_link){mean, zero, mean};
    }
    }
    return (inverse_link){SELECT(predictor > 0, likely, rare), SELECT(predictor > 0, rare, likely),
                          slope};
}

SPECIALIZED vector entropy_term(vector observed, vector mean)
{
    return WHERE(observed > 0, observed * logarithm(observed / mean));
}

/* The logarithm of a ratio, to the last digit even near one, given its excess over one. */
SPECIALIZED vector log_ratio(vector ratio, vector excess)
{
    const bit_vector is_near = (bit_vector)(absolute(excess) < 0.5);
    ratio = SELECT(is_near, 1 + excess, ratio);
    return logarithm(ratio) + WHERE(is_near, (excess - (ratio - 1)) * (1 - excess));
}

typedef struct {
    vector slope, information; /* the slope squared over the variance */
    vector half_deviance;
} family_terms;

SPECIALIZED family_terms find_terms(vcf_family family, double theta, vector y, inverse_link fit)
{
    if (family == VCF_GAMMA) { /* the deviance is NaN for a negative mean */
        const vector ratio = y / fit.mean, relative = fit.slope / fit.mean;
        return (family_terms){fit.slope, relative * relative, ratio - 1 - logarithm(ratio)};
    }
    if (family == VCF_BINOMIAL) {
        const vector mean = at_least(fit.mean, TINY), complement = at_least(fit.complement, TINY);
        const vector slope = at_least(fit.slope, TINY);
        vector half_deviance;
        if (any_lane((bit_vector)(y != 0) & (bit_vector)(y != 1)))
            half_deviance = entropy_term(y, mean) + entropy_term(1 - y, complement);
        else
            half_deviance = -logarithm(SELECT(y > 0, mean, complement));
        return (family_terms){slope, slope * slope / (mean * complement), half_deviance};
    }
    const vector mean = at_least(fit.mean, TINY * TINY);
    if (family == VCF_POISSON)
        return (family_terms){mean, mean, entropy_term(y, mean) - (y - mean)};
    /* In this form nothing cancels, whether the counts or theta are the far greater. */
    const vector inverse = 1 / (mean + theta), other = 1 / (mean * (y + theta));
    const vector own = log_ratio(y * (mean + theta) * other, theta * (y - mean) * other);
    const vector shared = log_ratio((y + theta) * inverse, (y - mean) * inverse);
    return (family_terms){mean, theta * (mean * inverse), WHERE(y > 0, y * own) - theta * shared};
}

/* Some rows, padded to whole vectors with copies of the last that have no weight. */
typedef struct {
    int count;
    double predictor[VCF_TILE_ROWS], before[VCF_TILE_ROWS], offset[VCF_TILE_ROWS];
    double response[VCF_TILE_ROWS], weight[VCF_TILE_ROWS];
} outcome_tile;

#define VECTOR_AT(values, j) (*(vector *)((values) + (j)))

static inline void read_padded(const vcf_column *column, int64_t row, int count, double *values_out)
{
    vcf_read(column, row, count, values_out);
    for (int j = count; j % LANES; j++)
        values_out[j] = values_out[count - 1];
}

static inline void load_outcomes(const vcf_outcomes *outcomes, int64_t row, int64_t end_row,
                                 outcome_tile *tile)
{
    const int count = tile->count = (int)vcf_min(VCF_TILE_ROWS, end_row - row);
    read_padded(&(vcf_column){outcomes->predictors, 1, 0, 1}, row, count, tile->predictor);
    read_padded(&outcomes->response, row, count, tile->response);
    if (outcomes->offset.values)
        read_padded(&outcomes->offset, row, count, tile->offset);
    vcf_read(&outcomes->weight, row, count, tile->weight);
    for (int j = count; j % LANES; j++)
        tile->weight[j] = 0;
}

static inline double sum_lanes(vector values)
{
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++)
        sum += values[lane];
    return sum;
}

static inline double greatest_lane(vector values)
{
    double greatest = values[0];
    for (int lane = 1; lane < LANES; lane++)
        greatest = values[lane] > greatest ? values[lane] : greatest;
    return greatest;
}

SPECIALIZED void linearize_rows(vcf_family family, vcf_link link, const vcf_outcomes *outcomes,
                                const vcf_working *working, int64_t first_row, int64_t end_row,
                                vcf_step_measures *measures_out)
{
    outcome_tile tile = {0};
    double means[VCF_TILE_ROWS], weights[VCF_TILE_ROWS], responses[VCF_TILE_ROWS];
    vector deviance = {0}, squares = {0}, change = {0}, size = {0}, n_extreme = {0};
    const double theta = outcomes->theta, least = working->least_information;
    for (int64_t row = first_row; row < end_row; row += VCF_TILE_ROWS) {
        load_outcomes(outcomes, row, end_row, &tile);
        if (working->before)
            read_padded(&(vcf_column){working->before, 1, 0, 1}, row, tile.count, tile.before);
        for (int j = 0; j < tile.count; j += LANES) {
            const vector predictor = VECTOR_AT(tile.predictor, j), y = VECTOR_AT(tile.response, j);
            const vector prior = VECTOR_AT(tile.weight, j);
            const inverse_link fit = invert_link(link, predictor + VECTOR_AT(tile.offset, j));
            const family_terms terms = find_terms(family, theta, y, fit);
            const vector error = (y - fit.mean) / terms.slope, weight = prior * terms.information;
            VECTOR_AT(means, j) = fit.mean;
            VECTOR_AT(weights, j) = weight;
            VECTOR_AT(responses, j) = predictor + error;
            deviance += 2 * prior * terms.half_deviance;
            squares += weight * error * error;
            change = greater_of(absolute(predictor - VECTOR_AT(tile.before, j)), change);
            size = greater_of(absolute(predictor), size);
            n_extreme += WHERE(weight < least * prior, broadcast(1));
        }
        const size_t bytes = (size_t)tile.count * sizeof(double);
        if (working->means)
            memcpy(working->means + row, means, bytes);
        if (working->weights)
            memcpy(working->weights + row, weights, bytes);
        if (working->responses)
            memcpy(working->responses + row, responses, bytes);
    }
    *measures_out =
        (vcf_step_measures){sum_lanes(deviance), sum_lanes(squares), sum_lanes(n_extreme),
                            greatest_lane(change), greatest_lane(size)};
}

void KERNEL(linearize)(const vcf_outcomes *outcomes, const vcf_working *working, int64_t first_row,
                       int64_t end_row, vcf_step_measures *measures_out)
{
    if (outcomes->family == VCF_BINOMIAL && outcomes->link == VCF_LOGIT)
        linearize_rows(VCF_BINOMIAL, VCF_LOGIT, outcomes, working, first_row, end_row,
                       measures_out);
    else
        linearize_rows(outcomes->family, outcomes->link, outcomes, working, first_row, end_row,
                       measures_out);
}

/* digamma(x) - log(x) and its derivative. Below 8 the recurrence takes eight steps up to where the
 * asymptotic series holds; their reciprocals add up to the slope of a product over that product. */
SPECIALIZED void digamma_less_log(vector x, vector *value_out, vector *slope_out)
{
    const bit_vector is_small = (bit_vector)(x < 8);
    const vector r = 1 / (x + WHERE(is_small, broadcast(8))), r2 = r * r;
    const vector tail = 1.0 / 240 - r2 * (1.0 / 132 - r2 * (691.0 / 32760 - r2 * (1.0 / 12)));
    *value_out = -r / 2 - r2 * (1.0 / 12 - r2 * (1.0 / 120 - r2 * (1.0 / 252 - r2 * tail)));
    *slope_out = r2 * (0.5 + r * (1.0 / 6 - r2 * (1.0 / 30 - r2 * (1.0 / 42 - r2 * (1.0 / 30)))));
    if (!any_lane(is_small))
        return;
    vector product = x, slope = broadcast(1), bend = {0};
    UNROLLED_FOR (int k = 1; k < 8; k++) {
        bend = bend * (x + (double)k) + 2 * slope;
        slope = slope * (x + (double)k) + product;
        product *= x + (double)k;
    }
    const vector inverse = 1 / product, sum = slope * inverse, reciprocal = 1 / x;
    *value_out += WHERE(is_small, logarithm(1 + 8 * reciprocal) - sum);
    *slope_out += WHERE(is_small, r - reciprocal + sum * sum - bend * inverse);
}

void KERNEL(sum_theta_scores)(const vcf_outcomes *outcomes, int64_t first_row, int64_t end_row,
                              vcf_theta_sums *sums_out)
{
    outcome_tile tile = {0};
    const double theta = outcomes->theta;
    vector score = {0}, slope = {0}, excess = {0}, squares = {0}, variance = {0};
    vector value_at_zero, slope_at_zero, own_value, own_slope;
    digamma_less_log(broadcast(theta), &value_at_zero, &slope_at_zero);
    for (int64_t row = first_row; row < end_row; row += VCF_TILE_ROWS) {
        load_outcomes(outcomes, row, end_row, &tile);
        for (int j = 0; j < tile.count; j += LANES) {
            const vector y = VECTOR_AT(tile.response, j), weight = VECTOR_AT(tile.weight, j);
            const vector mean =
                exponential(VECTOR_AT(tile.predictor, j) + VECTOR_AT(tile.offset, j));
            const vector inverse = 1 / (mean + theta), relative = (y - mean) * inverse;
            digamma_less_log(y + theta, &own_value, &own_slope);
            score += weight * ((own_value - value_at_zero) +
                               (log_ratio((y + theta) * inverse, relative) - relative));
            slope += weight * ((own_slope - slope_at_zero) + relative * relative / (y + theta));
            excess += weight * ((y - mean) * (y - mean) - y);
            squares += weight * mean * mean;
            variance += 2 * weight * weight * mean * mean;
        }
    }
    *sums_out = (vcf_theta_sums){sum_lanes(score), sum_lanes(slope), sum_lanes(excess),
                                 sum_lanes(squares), sum_lanes(variance)};
}
