#pragma once

#include "hash.h"
#include "search.h"

static inline int64_t vcf_entry_count(const vcf_envelope *envelope)
{
    return envelope->row_starts[envelope->size];
}

/* Entry (row, column) is stored at this offset plus the column. */
static inline int64_t vcf_row_offset(const vcf_envelope *envelope, int row)
{
    return envelope->row_starts[row + 1] - 1 - row;
}

static inline int vcf_first_column(const vcf_envelope *envelope, int row)
{
    return (int)(envelope->row_starts[row] - vcf_row_offset(envelope, row));
}

static inline int64_t vcf_symmetric_index(const vcf_envelope *envelope, int i, int j)
{
    return i > j ? vcf_row_offset(envelope, i) + j : vcf_row_offset(envelope, j) + i;
}

/* Returns 0, and leaves the matrix spoilt, if it is not numerically positive definite. */
int vcf_cholesky(const vcf_envelope *envelope, double *matrix);

/* Then the rows of one matrix are long enough to fill the vector lanes themselves. */
static inline int vcf_is_wide(const vcf_envelope *envelope)
{
    return vcf_entry_count(envelope) >= 40 * (int64_t)envelope->size;
}

/* The scratch of a factorisation, in doubles. */
static inline int64_t vcf_factor_scratch(const vcf_envelope *envelope)
{
    return (vcf_is_wide(envelope) ? 33 : 2) * (int64_t)envelope->size;
}

/* Factors in place by this kernel, and returns the margin of vcf_factor. */
double vcf_factor_one(vcf_cholesky_kernel *cholesky, const vcf_envelope *envelope, double floor,
                      double *matrix, double *scratch);

void vcf_solve_one(const vcf_envelope *envelope, const double *factor, double *vector);

/* As vcf_invert_within, with one `scratch` entry per unknown. */
void vcf_invert_within_using(const vcf_envelope *envelope, const double *factor, int *scratch,
                             double *inverse_out);

/* The trace of the product of two symmetric matrices. */
double vcf_trace_of_product(const vcf_envelope *envelope, const double *a, const double *b);

/* A margin is found by inverse iteration, from a start with no pattern. */
enum { VCF_INVERSE_ITERATIONS = 2 };
static inline double vcf_starting_value(int unknown)
{
    return (double)(vcf_mix((uint64_t)unknown) >> 11) * 0x1p-53 - 0.5;
}
