#pragma once

#include "arguments.h"

/* Deals the subjects to folds, in a way that owes nothing to their order or to any units. The
 * columns are all that varies, scaled to [0, 1], with the time first and the response last.
 * vcfast/_data/folds.py does the same for rows that come in batches. */
vcf_status vcf_deal_folds(const vcf_context *context, const vcf_rows *rows, int n_columns,
                          const vcf_column *columns, int n_folds, int32_t *folds_out,
                          vcf_arena *arena);
