#pragma once

#include "matrices.h"

/* Beyond this many coefficients no dense inverse is formed. */
enum { VCF_MOST_DENSE = 1200 };

/* From a factor, writes the inverse by coefficient, and its entries within the envelope by unknown.
 */
vcf_status vcf_invert(const vcf_context *context, const vcf_design *design, const double *factor,
                      double *inverse_out, double *within_out);

/* From a matrix and its factor, with the margin of vcf_factor. The arena holds the rest. */
vcf_status vcf_deletion_init(vcf_deletion *deletion, const vcf_context *context,
                             const vcf_design *design, const vcf_mesh *mesh, const double *matrix,
                             const double *factor, double margin, vcf_arena *arena);
