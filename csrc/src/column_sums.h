/* Weighted sums of the rows' columns, which describe the data without a model. */
#pragma once

#include "core.h"

/* Adds to `sums` the products of the columns, [column][column] below and on the diagonal. Then come
 * each column's sum and its sum of squares on each span, [span][2][width]. */
vcf_status vcf_sum_columns(const vcf_context *context, const vcf_rows *rows, const vcf_mesh *mesh,
                           double *sums);

static inline int vcf_column_sum_width(int n_columns) { return (n_columns + 3) / 4 * 4; }

typedef struct vcf_moment_plan vcf_moment_plan;
typedef vcf_status vcf_column_sum_kernel(const vcf_moment_plan *plan, int64_t first_subject,
                                         int64_t end_subject, double *sums);
