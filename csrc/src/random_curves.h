/* One subject under a mixed model. With its factors F and M = noise I + F'F, Woodbury's identity
 * gives the inverse of its covariance as (I - F M^-1 F') / noise. */
#pragma once

#include <math.h>

#include "gee.h"

/* Half of the most factors that a mixed model has. */
typedef double vcf_four __attribute__((vector_size(32), aligned(8), may_alias));

/* Writes VCF_MAX_RANDOM values: a mixed model's factors at a time, and then zeros. */
static inline void vcf_random_functions(const vcf_correlation *model, double time,
                                        double *restrict values_out)
{
    int piece = 0; /* a bisection without a branch to mispredict */
    for (int left = model->n_times + 1; left > 1; left -= left / 2)
        piece += (time >= model->times[piece + left / 2 - 1]) * (left / 2);
    const double since = time - model->times[piece - (piece > 0)];
    const vcf_four *powers = (const vcf_four *)model->polynomials + 8 * piece;
    for (int half = 0; half < 2; half++, powers++)
        ((vcf_four *)values_out)[half] =
            powers[0] + since * powers[2] + since * since * (powers[4] + since * powers[6]);
}

/* F'F for a subject's factors F. Only its lower triangle is complete. */
typedef struct {
    vcf_four halves[VCF_MAX_RANDOM][2];
} vcf_random_gram;

static inline void vcf_add_to_gram(int rank, const double *factors, vcf_random_gram *gram)
{
    const vcf_four low = ((const vcf_four *)factors)[0], high = ((const vcf_four *)factors)[1];
    for (int a = 0; a < 4; a++)
        gram->halves[a][0] += low[a] * low;
    for (int a = 0; rank > 4 && a < 4; a++) {
        gram->halves[4 + a][0] += high[a] * low;
        gram->halves[4 + a][1] += high[a] * high;
    }
}

static inline double vcf_gram_entry(const vcf_random_gram *gram, int row, int column)
{
    return ((const double *)gram->halves[row])[column];
}

/* Writes the inverse of the Cholesky factor of M, as [rank][VCF_MAX_RANDOM]. Returns 0 if there is
 * none. */
static inline int vcf_inverse_root(const vcf_correlation *model, const vcf_random_gram *gram,
                                   double (*restrict out)[VCF_MAX_RANDOM])
{
    for (int a = 0; a < model->rank; a++) {
        double pivot = vcf_gram_entry(gram, a, a) + model->noise;
        vcf_four row[2] = {{0}, {0}};
        for (int b = 0; b < a; b++) {
            double entry = 0; /* of the factor itself */
            for (int k = 0; k <= b; k++)
                entry += out[b][k] * vcf_gram_entry(gram, a, k);
            pivot -= entry * entry;
            for (int half = 0; half < 2; half++)
                row[half] -= entry * ((const vcf_four *)out[b])[half];
        }
        if (!(pivot > 0 && model->noise > 0))
            return 0;
        const double reciprocal = 1 / sqrt(pivot);
        for (int half = 0; half < 2; half++)
            ((vcf_four *)out[a])[half] = row[half] * reciprocal;
        out[a][a] = reciprocal;
    }
    return 1;
}

/* Replaces `values` by the inverse covariance times them. `factors` has room for the rows' F. */
static inline int vcf_solve_member(const vcf_rows *rows, int64_t subject, double *restrict factors,
                                   double *restrict values)
{
    const vcf_correlation *model = rows->correlation;
    const int64_t first = rows->starts[subject], n = rows->starts[subject + 1] - first;
    const vcf_four *own = (const vcf_four *)factors;
    vcf_four sums[2] = {{0}, {0}}, effects[2] = {{0}, {0}};
    vcf_random_gram gram = {0};
    for (int64_t j = 0; j < n; j++) {
        vcf_random_functions(model, vcf_value(&rows->time, first + j),
                             factors + j * VCF_MAX_RANDOM);
        vcf_add_to_gram(model->rank, factors + j * VCF_MAX_RANDOM, &gram);
        for (int half = 0; half < 2; half++)
            sums[half] += own[2 * j + half] * values[j];
    }
    double root[VCF_MAX_RANDOM][VCF_MAX_RANDOM];
    if (!vcf_inverse_root(model, &gram, root))
        return 0;
    for (int a = 0; a < model->rank; a++) {
        const vcf_four *row = (const vcf_four *)root[a],
                       parts = row[0] * sums[0] + row[1] * sums[1];
        for (int half = 0; half < 2; half++)
            effects[half] += ((parts[0] + parts[1]) + (parts[2] + parts[3])) * row[half];
    }
    const double precision = 1 / model->noise;
    for (int64_t j = 0; j < n; j++) {
        const vcf_four parts = own[2 * j] * effects[0] + own[2 * j + 1] * effects[1];
        values[j] = (values[j] - ((parts[0] + parts[1]) + (parts[2] + parts[3]))) * precision;
    }
    return 1;
}

/* The same for each member of a cluster. */
static inline int vcf_mixed_solve(const vcf_rows *rows, int64_t subject, double *restrict factors,
                                  double *restrict values)
{
    vcf_member member;
    vcf_before_members(rows, subject, &member);
    for (int64_t n; (n = vcf_next_member(&member)) > 0; values += n)
        if (!vcf_solve_member(&member.rows, 0, factors, values))
            return 0;
    return 1;
}
