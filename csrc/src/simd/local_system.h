/* One small symmetric system in each vector lane, factored as L D L'. There is no square root,
 * because a kernel that goes negative need not give a positive definite matrix. */
#pragma once

#include <math.h>

#include "window.h"

typedef struct {
    int size;
    vector *lower;    /* packed by rows, with the reciprocals of D on the diagonal */
    vector *values;   /* a right-hand side, then its solution */
    vector condition; /* the trace of the scaled inverse */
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
    const vcf_smoother *smoother = lanes->smoother;
    vector *value = system->values;
    for (int power = 0; power <= smoother->degree; power++)
        for (int term = 0; term < smoother->n_terms; term++)
            *value++ = sums[power * lanes->width + vcf_response_index(smoother, response, term)];
}

/* The size against which an unknown's rounding errors are judged: its sum on the diagonal. The
 * higher moments of the fourth-order kernel cancel by design, so theirs is that of the lowest. */
static inline vector unknown_scale(const window_lanes *lanes, const vector *sums, int power,
                                   int term)
{
    int cancels = lanes->smoother->window == VCF_GAUSSIAN4;
    return absolute(sums[2 * (cancels ? 0 : power) * lanes->width + vcf_pair_index(term, term)]);
}

#define factor_lanes FOR_THIS_ISA(vcf_factor_lanes)
#define solve_lanes FOR_THIS_ISA(vcf_solve_lanes)

/* Factors the matrix of `sums`, whose rounding errors are those of `scale_sums`. */
void factor_lanes(system_lanes *system, const window_lanes *lanes, const vector *sums,
                  const vector *scale_sums);

/* Replaces the values by the solution, which is NaN in singular lanes. */
void solve_lanes(const system_lanes *system);
