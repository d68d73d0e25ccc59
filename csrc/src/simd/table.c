#include "kernels.h"

const vcf_kernels FOR_THIS_ISA(vcf_kernels) = {
    summarize_kernel, moment_kernel, solve_kernel,    subject_kernel,     product_kernel,
    local_kernel,     change_kernel, resample_kernel, response_kernel,    factor_kernel,
    cell_kernel,      fold_kernel,   run_kernel,      fingerprint_kernel, supremum_kernel};
