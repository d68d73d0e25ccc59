/* Products of scores in single precision, which is twice as fast. */
#pragma once

#include "../plan.h"
#include "dense.h"

typedef float float_vector __attribute__((vector_size(8 * LANES), aligned(4), may_alias));
typedef float half_vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

/* The first or second half of some floats. */
SPECIALIZED vector widen(float_vector values, int second)
{
#if defined(__AVX512F__)
    return _mm512_cvtps_pd(second ? _mm512_extractf32x8_ps(values, 1)
                                  : _mm512_castps512_ps256(values));
#elif defined(__AVX2__)
    return _mm256_cvtps_pd(second ? _mm256_extractf128_ps(values, 1)
                                  : _mm256_castps256_ps128(values));
#else
    return (vector){(double)values[2 * second], (double)values[2 * second + 1]};
#endif
}

/* Entry (i, k) of the left factor is at i * row_step + k * depth_step. */
typedef struct {
    const float *left, *right;
    int64_t row_step, depth_step, depth;
    int64_t width, rough_width; /* of a row of `out`, and of `right` */
    double scale;
    int adds;
    double *out;
} rough_product;

SPECIALIZED void multiply_floats(int n_rows, int n_vectors, const rough_product p, int64_t row,
                                 int64_t column)
{
    float_vector sums[HELD_ROWS][HELD_VECTORS] = {{{0}}};
    const float *left = p.left + row * p.row_step, *right = p.right + column;
    for (int64_t k = 0; k < p.depth; k++, left += p.depth_step, right += p.rough_width)
        UNROLLED_FOR (int i = 0; i < n_rows; i++)
            UNROLLED_FOR (int v = 0; v < n_vectors; v++)
                sums[i][v] += left[i * p.row_step] * ((const float_vector *)right)[v];
    UNROLLED_FOR (int i = 0; i < n_rows; i++) {
        vector *out = (vector *)(p.out + (row + i) * p.width + column);
        UNROLLED_FOR (int half = 0; half < 2 * n_vectors; half++)
            if (column + half * LANES < p.width && p.adds)
                out[half] += p.scale * widen(sums[i][half / 2], half % 2);
            else if (column + half * LANES < p.width)
                out[half] = p.scale * widen(sums[i][half / 2], half % 2);
    }
}

SPECIALIZED void multiply_floats_up_to(int n_rows, const rough_product p, int64_t row,
                                       int64_t column, int64_t end)
{
    switch ((end - column + 2 * LANES - 1) / (2 * LANES)) {
    case 1: multiply_floats(n_rows, 1, p, row, column); break;
    case 2: multiply_floats(n_rows, 2, p, row, column); break;
    default: multiply_floats(n_rows, HELD_VECTORS, p, row, column);
    }
}

static inline void round_scores(const double *scores, int64_t count, double scale,
                                float *restrict rounded_out)
{
    for (int64_t at = 0; at < count; at += LANES) {
        const vector values = *(const vector *)(scores + at) * scale;
        *(half_vector *)(rounded_out + at) =
            __builtin_convertvector(WHERE(absolute(values) > VCF_LEAST_ROUGH, values), half_vector);
    }
}

/* Replaces `count` scores by their products with A^-1, as multiply_rows would. `size` is the norm
 * of the values whose scores they are, and the scratch has a float for each entry. */
static inline void find_rough_steps(const vcf_subject_plan *plan, int count, double size,
                                    float *restrict scratch, double *scores)
{
    const rough_product product = {.left = scratch,
                                   .right = plan->rough_inverse,
                                   .row_step = plan->width,
                                   .depth_step = 1,
                                   .depth = plan->n_coefficients,
                                   .width = plan->width,
                                   .rough_width = plan->rough_width,
                                   .scale = plan->rough_scale * size,
                                   .out = scores};
    round_scores(scores, count * plan->width, plan->rough_scale / size, scratch);
    for (int64_t column = 0, end; column < product.width; column = end) {
        end = end_of_block(column, product.width + LANES * (product.width / LANES % 2), 2 * LANES);
        int64_t row = 0;
        for (; row + HELD_ROWS / 2 < count; row += HELD_ROWS)
            multiply_floats_up_to(HELD_ROWS, product, row, column, end);
        if (row < count)
            multiply_floats_up_to(HELD_ROWS / 2, product, row, column, end);
    }
}

enum { ROUGH_MEAT_ROWS = 128 };

/* Scores that wait to have their outer products taken together. */
typedef struct {
    float *scores; /* [ROUGH_MEAT_ROWS][rough_width] */
    int count;
    double size; /* by which they were scaled, as in find_rough_steps */
} rough_meat;

static inline void flush_rough_meat(const vcf_subject_plan *plan, rough_meat *waiting, double *meat)
{
    const double up = waiting->size / plan->rough_scale;
    const rough_product product = {.left = waiting->scores,
                                   .right = waiting->scores,
                                   .row_step = 1,
                                   .depth_step = plan->rough_width,
                                   .depth = waiting->count,
                                   .width = plan->width,
                                   .rough_width = plan->rough_width,
                                   .scale = up * up,
                                   .adds = 1,
                                   .out = meat};
    for (int64_t column = 0; waiting->count && column < plan->width;
         column += HELD_VECTORS * 2 * LANES)
        for (int64_t row = column; row < plan->width; row += HELD_ROWS)
            multiply_floats_up_to(HELD_ROWS, product, row, column, row + HELD_ROWS);
    waiting->count = 0;
}

static inline void add_rough_meat(const vcf_subject_plan *plan, const double *scores, int count,
                                  double size, rough_meat *waiting, double *meat)
{
    if (waiting->count + count > ROUGH_MEAT_ROWS || size > 1e3 * waiting->size ||
        size < 1e-3 * waiting->size) {
        flush_rough_meat(plan, waiting, meat);
        waiting->size = size;
    }
    for (int i = 0; size > 0 && i < count; i++)
        round_scores(scores + i * plan->width, plan->width, plan->rough_scale / waiting->size,
                     waiting->scores + waiting->count++ * plan->rough_width);
}
