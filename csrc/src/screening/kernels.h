#pragma once

#include <string.h>

#include "../arena.h"
#include "../simd/dense.h"
#include "screening.h"

/* The kernel for this member of vcf_screening. */
#define SCREENING(member) FOR_THIS_ISA(vcf_screening_##member)

#define DECLARE_SCREENING(type, name) vcf_##type##_kernel SCREENING(name);
VCF_SCREENING_KERNELS(DECLARE_SCREENING)

static inline void clear(double *values, int64_t count)
{
    memset(values, 0, (size_t)count * sizeof(double));
}

/* Copies a lower triangle to the upper one. */
static inline void mirror(int64_t size, double *matrix)
{
    for (int64_t i = 1; i < size; i++)
        for (int64_t j = 0; j < i; j++)
            matrix[j * size + i] = matrix[i * size + j];
}

static inline double sum_lanes(vector values)
{
    double sum = 0;
    UNROLLED_FOR (int lane = 0; lane < LANES; lane += 2)
        sum += values[lane] + values[lane + 1];
    return sum;
}
