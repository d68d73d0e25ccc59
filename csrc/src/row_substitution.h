/* The subject pass with a deletion, for many terms and subjects of few rows. It needs no inverse.
 */
#pragma once

#include "plan.h"

enum { VCF_MOST_SUBSTITUTED_ROWS = 48 };

struct vcf_substitution_plan {
    vcf_subject_plan subjects; /* with its outputs, but no deletion */
    const double *factor;
    double tolerance;
};

/* Whether it applies, and is the quicker way. */
int vcf_suits_substitution(const vcf_rows *rows, const vcf_design *design);

/* As vcf_subject_pass, for no outputs but the sums, the scores and the adjoints. Of the deletion it
 * reads only the factor and the tolerance. */
vcf_status vcf_substitution_pass(const vcf_context *context, const vcf_rows *rows,
                                 const vcf_design *design, const vcf_mesh *mesh,
                                 const double *coefficients, const vcf_deletion *deletion,
                                 vcf_subject_outputs *outputs);
