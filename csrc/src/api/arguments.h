/* The public structures, checked and turned into the core's. */
#pragma once

#include "../matrices.h"

enum { VCF_MAX_TERMS = 1000, VCF_MAX_KNOTS = 1 << 20 };

/* The least eigenvalue of a unit-diagonal matrix that still leaves five good digits. */
#define VCF_LEAST_MARGIN 1e-11
/* A basis function this much weaker than the strongest barely touches the data. */
#define VCF_VANISHING_DIAGONAL 1e-9

/* A later header's larger structure is accepted while its new members are zero. */
vcf_status vcf_check_size(const void *structure, size_t known);

vcf_status vcf_read_options(const vcf_options *options, vcf_context *context_out);

/* The rows' times must lie between `start` and `end`. Their columns are held by the arena. */
vcf_status vcf_read_data(const vcf_data *data, const vcf_context *context, double start, double end,
                         vcf_arena *arena, vcf_rows *rows_out);

/* The full knots are held by the arena. */
vcf_status vcf_read_spline(const vcf_spline *spline, vcf_arena *arena, vcf_basis *basis_out);

vcf_status vcf_check_range(int64_t count, const double *values, double start, double end);
