/* Planning a pass that takes the rows in order of time. A failure shows in the arena. */
#pragma once

#include "plan.h"

/* Packs a symmetric [coefficient][coefficient] in place of the inverse. Every term must be a
 * function of time. The second does so only if that holds, and suits the rows. */
void vcf_pack_inverse(vcf_subject_plan *plan, const double *matrix, vcf_arena *arena);
void vcf_plan_windows(vcf_subject_plan *plan, const double *matrix, vcf_arena *arena);

/* From [coefficient][column] to [panel][position][column of the panel]. A `square` matrix has its
 * columns put in order of time too. */
double *vcf_pack_panels(const vcf_subject_plan *plan, const double *matrix, int64_t n_columns,
                        int is_square, vcf_arena *arena);
