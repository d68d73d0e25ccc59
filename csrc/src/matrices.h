/* Dense matrices. */
#pragma once

#include "arena.h"
#include "search.h"

#define VCF_TRY(call)               \
    do {                            \
        vcf_status tried_ = (call); \
        if (tried_ != VCF_OK)       \
            return tried_;          \
    } while (0)

static inline double vcf_dot(int64_t count, const double *a, const double *b)
{
    double sums[8] = {0}, rest = 0;
    const int64_t whole = count - count % 8;
    for (int64_t k = 0; k < whole; k += 8)
        for (int lane = 0; lane < 8; lane++)
            sums[lane] += a[k + lane] * b[k + lane];
    for (int64_t k = whole; k < count; k++)
        rest += a[k] * b[k];
    for (int lane = 0; lane < 4; lane++)
        rest += sums[lane] + sums[lane + 4];
    return rest;
}

static inline void vcf_add_multiple(int64_t count, double multiple, const double *values,
                                    double *restrict sums)
{
    for (int64_t i = 0; multiple != 0 && i < count; i++)
        sums[i] += multiple * values[i];
}

vcf_status vcf_multiply_dense(const vcf_context *context, int64_t n_rows, vcf_product product);

/* As vcf_eigensolver. The scratch has size * (size + 2) entries. */
void vcf_eigen(int size, double *matrix, double *values_out, double *scratch);

/* The envelope of a full triangle. A failure shows in the arena. */
vcf_envelope vcf_full_envelope(int size, vcf_arena *arena);

/* From [row][column] to [column][width]. */
void vcf_transpose(int64_t n_rows, int64_t n_columns, const double *matrix, int64_t width,
                   double *transposed_out);

/* Copies the lower triangle of [row][width] to the upper. */
void vcf_mirror_lower(int64_t size, int64_t width, double *matrix);
