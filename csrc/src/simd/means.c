/* Mean responses at many points, averaged over rows. The points lie across the vector lanes.
 * Adjacent rows of a subject with equal covariates, as baseline ones are, are evaluated once. */
#include <math.h>
#include <string.h>

#include "../arena.h"
#include "../column.h"
#include "dense.h"
#include "elementary.h"
#include "kernels.h"

enum { BLOCK_ROWS = 16 };

/* Distinct rows that wait to be evaluated together. */
typedef struct {
    int count;
    double *covariates; /* [row][stride] */
    int64_t stride;
    double weights[BLOCK_ROWS];
    int64_t subjects[BLOCK_ROWS];
    double *values; /* [row][point]: the predictors, and then the weighted slopes */
} row_block;

typedef struct {
    vector mean, slope;
} inverse_link;

/* Unlike a selection by comparison, each is one instruction. NaN passes through. */
SPECIALIZED vector clamp(vector x, double bound)
{
#if LANES == 8
    return _mm512_max_pd(broadcast(-bound), _mm512_min_pd(broadcast(bound), x));
#elif LANES == 4
    return _mm256_max_pd(broadcast(-bound), _mm256_min_pd(broadcast(bound), x));
#else
    return SELECT(x > bound, broadcast(bound), SELECT(x < -bound, broadcast(-bound), x));
#endif
}

typedef struct {
    vector above, below;
} fraction;

/* exp(x) is 2^k exp(r), as in `exponential`. A Padé approximant gives exp(r) from half the terms of
 * a series, and its division is one that the logit needs anyway. */
SPECIALIZED fraction exponential_fraction(vector x)
{
    const double rounder = 0x1.8p52 + 1023;
    x = clamp(x, 700);
    const vector biased = x * 0x1.71547652b82fep0 + rounder;
    const vector r = x - (biased - rounder) * 0x1.62e42fefa39efp-1, r2 = r * r;
    const vector even = 1 + r2 * (1.0 / 9 + r2 * (1.0 / 1008));
    const vector odd = 1.0 / 2 + r2 * (1.0 / 72 + r2 * (1.0 / 30240));
    return (fraction){(even + r * odd) * (vector)((bit_vector)biased << 52), even - r * odd};
}

SPECIALIZED inverse_link invert_link(vcf_link link, vector predictor)
{
    inverse_link found = {predictor, broadcast(1)};
    if (link == VCF_LOGIT) {
        const fraction odds = exponential_fraction(predictor);
        const vector scale = 1 / (odds.above + odds.below);
        found.mean = odds.above * scale;
        found.slope = found.mean * (odds.below * scale);
    } else if (link == VCF_LOG) {
        const fraction mean = exponential_fraction(predictor);
        found.mean = found.slope = mean.above / mean.below;
    } else if (link == VCF_INVERSE) {
        found.mean = 1 / predictor;
        found.slope = -found.mean * found.mean;
    } else if (link == VCF_PROBIT) {
        for (int lane = 0; lane < LANES; lane++)
            found.mean[lane] = erfc(predictor[lane] * -0.7071067811865476) / 2;
        found.slope = exponential(predictor * predictor * -0.5) * 0.3989422804014327;
    } else if (link == VCF_CLOGLOG) {
        const vector hazard = exponential(predictor), survival = exponential(-hazard);
        const vector series = hazard * (1 - hazard * (0.5 - hazard * (1.0 / 6 - hazard / 24)));
        found.mean = SELECT(hazard < 1e-3, series, 1 - survival); /* which would cancel */
        found.slope = WHERE(~(bit_vector)(hazard > 700), hazard * survival);
    }
    return found;
}

/* Two rows at a time, since one row's chain of operations would leave the processor waiting. */
SPECIALIZED void evaluate_rows(vcf_link link, const vcf_means *means, const row_block *block,
                               double *sums)
{
    const int64_t width = means->width;
    const int with_gradient = means->with_gradient;
    for (int i = 0; i < block->count; i += 2) {
        const int both[2] = {i, i + 1 < block->count ? i + 1 : i};
        const double weights[2] = {block->weights[i], both[1] > i ? block->weights[i + 1] : 0};
        double *values[2], *own[2];
        UNROLLED_FOR (int k = 0; k < 2; k++) {
            values[k] = block->values + both[k] * width;
            own[k] =
                means->by_subject ? means->by_subject + block->subjects[both[k]] * width : NULL;
        }
        for (int64_t point = 0; point < width; point += LANES) {
            const inverse_link first = invert_link(link, *(vector *)(values[0] + point));
            const inverse_link second = invert_link(link, *(vector *)(values[1] + point));
            *(vector *)(sums + point) += weights[0] * first.mean + weights[1] * second.mean;
            if (with_gradient) {
                *(vector *)(values[1] + point) = weights[1] * second.slope;
                *(vector *)(values[0] + point) = weights[0] * first.slope;
            }
            if (own[0]) {
                *(vector *)(own[0] + point) += weights[0] * first.mean;
                *(vector *)(own[1] + point) += weights[1] * second.mean;
            }
        }
    }
}

/* The gradients have room for whole blocks of rows. */
static void flush(const vcf_means *means, row_block *block, double *sums, double *gradients)
{
    const int64_t width = means->width, n_columns = means->rows->n_columns;
    multiply_rows(block->covariates, block->count, block->stride, n_columns, means->curves, width,
                  block->values);
    switch (means->link) {
    case VCF_LOGIT: evaluate_rows(VCF_LOGIT, means, block, sums); break;
    case VCF_PROBIT: evaluate_rows(VCF_PROBIT, means, block, sums); break;
    case VCF_CLOGLOG: evaluate_rows(VCF_CLOGLOG, means, block, sums); break;
    case VCF_LOG: evaluate_rows(VCF_LOG, means, block, sums); break;
    case VCF_INVERSE: evaluate_rows(VCF_INVERSE, means, block, sums); break;
    case VCF_IDENTITY: evaluate_rows(VCF_IDENTITY, means, block, sums); break;
    }
    const block_product product = {block->covariates, block->values, 1, block->stride,
                                   block->count,      width,         1, gradients};
    for (int64_t column = 0, end; means->with_gradient && column < width; column = end) {
        end = end_of_block(column, width, LANES);
        for (int64_t row = 0; row < n_columns; row += HELD_ROWS)
            multiply_up_to(HELD_ROWS, product, row, column, end);
    }
    block->count = 0;
}

vcf_status KERNEL(average_means)(const vcf_means *means, int64_t first_subject, int64_t end_subject,
                                 double *sums)
{
    const vcf_rows *rows = means->rows;
    const int64_t width = means->width, n_columns = rows->n_columns;
    vcf_arena arena = {0};
    row_block block = {.stride = vcf_pad(n_columns)};
    block.covariates = VCF_NEW(&arena, double, BLOCK_ROWS *block.stride);
    block.values = VCF_NEW(&arena, double, BLOCK_ROWS *width);
    double *gradients = VCF_NEW(&arena, double, block.stride *width);
    for (int64_t subject = first_subject; !arena.failed && subject < end_subject; subject++) {
        const int64_t first = rows->starts[subject], end = rows->starts[subject + 1];
        const double share = rows->divide_by_visits ? 1 / (double)(end - first) : 1;
        if (means->by_subject)
            memset(means->by_subject + subject * width, 0, (size_t)width * sizeof(double));
        for (int64_t row = first; row < end; row++) {
            if (block.count == BLOCK_ROWS)
                flush(means, &block, sums, gradients);
            double *x = block.covariates + block.count * block.stride;
            int is_repeat = row > first && block.count > 0;
            for (int64_t c = 0; c < n_columns; c++) {
                x[c] = vcf_value(&rows->columns[c], row);
                is_repeat = is_repeat && x[c] == x[c - block.stride];
            }
            if (!is_repeat) {
                block.subjects[block.count] = subject;
                block.weights[block.count++] = 0;
            }
            block.weights[block.count - 1] += share * vcf_value(&rows->weight, row);
        }
    }
    if (!arena.failed) {
        flush(means, &block, sums, gradients);
        for (int64_t k = 0; means->with_gradient && k < n_columns * width; k++)
            sums[width + k] += gradients[k];
    }
    return vcf_finish(&arena, VCF_OK);
}
