/* One small symmetric system in each vector lane, factored as L D L'. There is no square root,
 * because a kernel that goes negative need not give a positive definite matrix. */
#ifndef VCF_LOCAL_SYSTEM_H
#define VCF_LOCAL_SYSTEM_H

#include <math.h>

#include "window.h"

/* A window is singular when its scaled inverse is so large that under five digits are left. */
#define MOST_CONDITION 1e11

typedef struct {
    int size;
    vector *lower;  /* packed by rows, with the reciprocals of D on the diagonal */
    vector *values; /* a right-hand side, then its solution */
    bit_vector regular;
} system_lanes;

static inline system_lanes new_system_lanes(const vcf_smoother *smoother, vcf_arena *arena)
{
    system_lanes system = {.size = smoother->n_terms * (smoother->degree + 1)};
    system.lower = VCF_NEW(arena, vector, system.size * (system.size + 1) / 2);
    system.values = VCF_NEW(arena, vector, system.size);
    return system;
}

static inline void load_matrix(const system_lanes *system, const window_lanes *lanes,
                               const vector *sums)
{
    const int n_terms = lanes->smoother->n_terms;
    vector *entry = system->lower;
    for (int power = 0; power <= lanes->smoother->degree; power++)
        for (int term = 0; term < n_terms; term++)
            for (int other = 0; other <= power; other++)
                for (int b = 0; b < (other < power ? n_terms : term + 1); b++)
                    *entry++ = sums[(power + other) * lanes->width + vcf_pair_index(term, b)];
}

static inline void load_response(const system_lanes *system, const window_lanes *lanes,
                                 const vector *sums, int response)
{
    const vcf_smoother *smoother = lanes->smoother;
    vector *value = system->values;
    for (int power = 0; power <= smoother->degree; power++)
        for (int term = 0; term < smoother->n_terms; term++)
            *value++ = sums[power * lanes->width + vcf_response_index(smoother, response, term)];
}

/* The size against which an unknown's rounding errors are judged. The higher moments of the
 * fourth-order kernel cancel by design, so theirs is that of the lowest. */
static inline vector unknown_scale(const window_lanes *lanes, const vector *sums, int power,
                                   int term)
{
    int cancels = lanes->smoother->window == VCF_GAUSSIAN4;
    return absolute(diagonal_sum(lanes, sums, cancels ? 0 : power, term));
}

/* Factors the matrix of `sums`, whose rounding errors are those of `scale_sums`. */
static inline void factor_lanes(system_lanes *system, const window_lanes *lanes, const vector *sums,
                                const vector *scale_sums)
{
    const int size = system->size, n_terms = lanes->smoother->n_terms;
    vector *restrict lower = system->lower, *restrict work = system->values;
    load_matrix(system, lanes, sums);
    for (int i = 0; i < size; i++) {
        vector *row = lower + i * (i + 1) / 2, pivot = row[i];
        const vector *above = lower;
        for (int j = 0; j < i; above += ++j) {
            vector entry = row[j];
            for (int k = 0; k < j; k++)
                entry -= work[k] * above[k];
            work[j] = entry;
            row[j] = entry * above[j];
            pivot -= entry * row[j];
        }
        row[i] = 1 / pivot;
    }

    /* The trace of the scaled inverse, since pivots alone can hide a dependence. */
    vector condition = {0};
    for (int column = 0; column < size; column++) {
        const vector *row = lower + column * (column + 1) / 2;
        vector diagonal = absolute(row[column]);
        for (int i = column + 1; i < size; i++) {
            row += i;
            vector entry = -row[column];
            for (int k = column + 1; k < i; k++)
                entry -= row[k] * work[k];
            work[i] = entry;
            diagonal += entry * entry * absolute(row[i]);
        }
        condition +=
            diagonal * unknown_scale(lanes, scale_sums, column / n_terms, column % n_terms);
    }
    system->regular = (bit_vector)(condition < MOST_CONDITION) & (bit_vector)(condition > 0);
}

/* Replaces the values by the solution, which is NaN in singular lanes. */
static inline void solve_lanes(const system_lanes *system)
{
    const int size = system->size;
    vector *restrict values = system->values;
    const vector *row = system->lower;
    for (int i = 0; i < size; row += ++i) {
        vector value = values[i];
        for (int k = 0; k < i; k++)
            value -= row[k] * values[k];
        values[i] = value;
    }
    for (int i = 0; i < size; i++)
        values[i] *= system->lower[i * (i + 3) / 2];
    for (int i = size - 1; i >= 0; i--) {
        row -= i + 1;
        vector value = values[i];
        for (int k = 0; k < i; k++)
            values[k] -= row[k] * value;
        values[i] = SELECT(system->regular, value, broadcast(NAN));
    }
}

#endif
