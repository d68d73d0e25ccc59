/* One small symmetric system in each vector lane, factored as L D L'. There is no square root,
 * because a kernel that goes negative need not give a positive definite matrix. */
#pragma once

#include <math.h>

#include "window.h"

static const double SOUND_CONDITION = 1e7;

typedef struct {
    int size;
    vector *lower;    /* packed by rows, with the reciprocals of D on the diagonal */
    vector *values;   /* a right-hand side, then its solution */
    vector condition; /* the trace of the scaled inverse, or a bound on it below SOUND_CONDITION */
    bit_vector regular;
} system_lanes;

static inline system_lanes new_system_lanes(const vcf_smoother *smoother, vcf_arena *arena)
{
    system_lanes system = {.size = smoother->n_terms * (smoother->degree + 1)};
    system.lower = VCF_NEW(arena, vector, system.size * (system.size + 1) / 2);
    system.values = VCF_NEW(arena, vector, system.size);
    return system;
}

static inline void load_response(const system_lanes *system, const window_lanes *lanes,
                                 const vector *sums, int response)
{
    const int n_terms = lanes->smoother->n_terms, width = lanes->width;
    vector *value = system->values, *end = value + system->size;
    for (sums += vcf_response_index(lanes->smoother, response, 0); value < end; sums += width)
        for (int term = 0; term < n_terms; term++)
            *value++ = sums[term];
}

#define factor_lanes FOR_THIS_ISA(vcf_factor_lanes)
#define solve_lanes FOR_THIS_ISA(vcf_solve_lanes)

/* Factors the matrix of `sums`, whose rounding errors are those of `scale_sums`. */
void factor_lanes(system_lanes *system, const window_lanes *lanes, const vector *sums,
                  const vector *scale_sums);

/* Replaces the values by the solution, which is NaN in singular lanes. */
void solve_lanes(const system_lanes *system);
