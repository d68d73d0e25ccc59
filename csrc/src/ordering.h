/* Putting rows in order of time. The times must be finite, and tied rows keep their order. */
#pragma once

#include "core.h"

/* Writes the rows in order, and their times. */
vcf_status vcf_order_by_time(const vcf_context *context, int64_t n_rows, const double *times,
                             int64_t *order_out, double *times_out);

/* Reorders each subject's entries of `order`, which are positions in `times`. */
vcf_status vcf_order_within_subjects(const vcf_context *context, int64_t n_subjects,
                                     const int64_t *starts, const double *times, int64_t *order);
