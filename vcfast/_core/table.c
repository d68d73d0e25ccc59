/* The table through which other extensions reach the public interface. */
#define VCF_PROVIDES_TABLE
#include "vcfast_python.h"

static const vcf_table table = {
    .version = VCF_API_VERSION,
    .status_message = vcf_status_message,
    .spline_evaluate = vcf_spline_evaluate,
    .sums_create = vcf_sums_create,
    .sums_add = vcf_sums_add,
    .sums_merge = vcf_sums_merge,
    .sums_storage = vcf_sums_storage,
    .sums_equations = vcf_sums_equations,
    .sums_destroy = vcf_sums_destroy,
    .fit_solve = vcf_fit_solve,
    .fit_coefficients = vcf_fit_coefficients,
    .fit_sandwich = vcf_fit_sandwich,
    .fit_leave_out = vcf_fit_leave_out,
    .fit_curves = vcf_fit_curves,
    .fit_destroy = vcf_fit_destroy,
    .local_create = vcf_local_create,
    .local_curves = vcf_local_curves,
    .local_residuals = vcf_local_residuals,
    .local_destroy = vcf_local_destroy,
    .choice_create = vcf_choice_create,
    .choice_spline = vcf_choice_spline,
    .choice_destroy = vcf_choice_destroy,
};

PyObject *vcf_new_capsule(void) { return PyCapsule_New((void *)&table, VCF_CAPSULE_NAME, NULL); }
