#include "local_system.h"

/* A window is singular when its scaled inverse is so large that under five digits are left. */
#define MOST_CONDITION 1e11

SPECIALIZED void load_matrix(int n_terms, int degree, int width, const vector *sums,
                             vector *restrict entry)
{
    UNROLLED_FOR (int i = 0; i < n_terms * (degree + 1); i++) {
        const int power = i / n_terms, term = i % n_terms;
        UNROLLED_FOR (int other = 0; other <= power; other++)
            for (int b = 0, end = other < power ? n_terms : term + 1; b < end; b++)
                *entry++ = sums[(power + other) * width + vcf_pair_index(term, b)];
    }
}

SPECIALIZED void factor_sized(int n_terms, int degree, system_lanes *system,
                              const window_lanes *lanes, const vector *sums,
                              const vector *scale_sums, vector *restrict work)
{
    const int size = n_terms * (degree + 1);
    vector *restrict lower = system->lower;
    load_matrix(n_terms, degree, lanes->width, sums, lower);
    UNROLLED_FOR (int i = 0; i < size; i++) {
        vector *row = lower + i * (i + 1) / 2, pivot = row[i];
        UNROLLED_FOR (int j = 0; j < i; j++) {
            const vector *above = lower + j * (j + 1) / 2;
            vector entry = row[j];
            for (int k = 0; k < j; k++)
                entry -= work[k] * above[k];
            work[j] = entry;
            row[j] = entry * above[j];
            pivot -= entry * row[j];
        }
        row[i] = 1 / pivot;
    }

    /* If the scaled matrix is positive definite with a diagonal of at most 1, each eigenvalue is
     * at least its determinant over e. That settles most windows. */
    vector bound = broadcast(3 * size);
    bit_vector is_definite = ~(bit_vector){0};
    UNROLLED_FOR (int i = 0; i < size; i++) {
        bound *= lower[i * (i + 3) / 2] * unknown_scale(lanes, scale_sums, i);
        is_definite &= (bit_vector)(bound > 0);
    }
    system->condition = bound;
    system->regular = is_definite & (bit_vector)(bound < SOUND_CONDITION);
    if (!any_lane(~system->regular) && lanes->smoother->window != VCF_GAUSSIAN4)
        return;

    /* The trace of the scaled inverse, since pivots alone can hide a dependence. */
    vector condition = {0};
    UNROLLED_FOR (int column = 0; column < size; column++) {
        vector diagonal = absolute(lower[column * (column + 3) / 2]);
        UNROLLED_FOR (int i = column + 1; i < size; i++) {
            const vector *row = lower + i * (i + 1) / 2;
            vector entry = -row[column];
            for (int k = column + 1; k < i; k++)
                entry -= row[k] * work[k];
            work[i] = entry;
            diagonal += entry * entry * absolute(row[i]);
        }
        condition += diagonal * unknown_scale(lanes, scale_sums, column);
    }
    system->condition = condition;
    system->regular = (bit_vector)(condition < MOST_CONDITION) & (bit_vector)(condition > 0);
}

/* Constant sizes unroll the usual cases, and keep their work in registers. */
void factor_lanes(system_lanes *system, const window_lanes *lanes, const vector *sums,
                  const vector *scale_sums)
{
    const int n_terms = lanes->smoother->n_terms, degree = lanes->smoother->degree;
    vector work[8];
    switch (degree == 1 ? n_terms : 0) {
    case 2: factor_sized(2, 1, system, lanes, sums, scale_sums, work); break;
    case 3: factor_sized(3, 1, system, lanes, sums, scale_sums, work); break;
    case 4: factor_sized(4, 1, system, lanes, sums, scale_sums, work); break;
    default: factor_sized(n_terms, degree, system, lanes, sums, scale_sums, system->values);
    }
}

SPECIALIZED void solve_sized(int size, const system_lanes *system)
{
    vector *restrict values = system->values;
    const vector *restrict lower = system->lower;
    UNROLLED_FOR (int i = 0; i < size; i++) {
        vector value = values[i];
        for (int k = 0; k < i; k++)
            value -= lower[i * (i + 1) / 2 + k] * values[k];
        values[i] = value;
    }
    UNROLLED_FOR (int i = size - 1; i >= 0; i--) {
        vector value = values[i] * lower[i * (i + 3) / 2];
        for (int k = size - 1; k > i; k--)
            value -= lower[k * (k + 1) / 2 + i] * values[k];
        values[i] = value;
    }
    for (int i = 0; i < size; i++)
        values[i] = SELECT(system->regular, values[i], broadcast(NAN));
}

void solve_lanes(const system_lanes *system)
{
    switch (system->size) {
    case 4: solve_sized(4, system); break;
    case 6: solve_sized(6, system); break;
    case 8: solve_sized(8, system); break;
    default: solve_sized(system->size, system);
    }
}
