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

vcf_status vcf_multiply_dense(const vcf_context *context, int64_t n_rows, vcf_product product);

/* As vcf_eigensolver. The scratch has size * (size + 2) entries. */
void vcf_eigen(int size, double *matrix, double *values_out, double *scratch);

/* The envelope of a full triangle. A failure shows in the arena. */
vcf_envelope vcf_full_envelope(int size, vcf_arena *arena);
