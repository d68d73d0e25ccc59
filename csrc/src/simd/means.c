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

SPECIALIZED inverse_link invert_link(vcf_link link, vector predictor)
{
    inverse_link found = {predictor, broadcast(1)};
    if (link == VCF_LOGIT) {
        const vector odds_against = exponential(-predictor);
        found.mean = 1 / (1 + odds_against);
        found.slope = odds_against * found.mean * found.mean;
    } else if (link == VCF_LOG) {
        found.mean = found.slope = exponential(predictor);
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

SPECIALIZED void evaluate_rows(vcf_link link, const vcf_means *means, const row_block *block,
                               double *sums)
{
    const int64_t width = means->width;
    for (int i = 0; i < block->count; i++) {
        double *values = block->values + i * width;
        double *own = means->by_subject ? means->by_subject + block->subjects[i] * width : NULL;
        const double weight = block->weights[i];
        for (int64_t point = 0; point < width; point += LANES) {
            const inverse_link found = invert_link(link, *(vector *)(values + point));
            *(vector *)(values + point) = weight * found.slope;
            *(vector *)(sums + point) += weight * found.mean;
            if (own)
                *(vector *)(own + point) += weight * found.mean;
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
