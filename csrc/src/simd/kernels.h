#ifndef VCF_KERNELS_H
#define VCF_KERNELS_H

#include "../dispatch.h"
#include "vector.h"

#define summarize_kernel FOR_THIS_ISA(vcf_summarize)
#define moment_kernel FOR_THIS_ISA(vcf_accumulate)
#define solve_kernel FOR_THIS_ISA(vcf_solve)
#define subject_kernel FOR_THIS_ISA(vcf_subject_pass)
#define product_kernel FOR_THIS_ISA(vcf_cross_products)
#define local_kernel FOR_THIS_ISA(vcf_local_solve)
#define change_kernel FOR_THIS_ISA(vcf_local_changes)
#define resample_kernel FOR_THIS_ISA(vcf_local_resample)
#define response_kernel FOR_THIS_ISA(vcf_response_pass)
#define factor_kernel FOR_THIS_ISA(vcf_factor)
#define cell_kernel FOR_THIS_ISA(vcf_fill_cell)
#define fold_kernel FOR_THIS_ISA(vcf_score_folds)
#define run_kernel FOR_THIS_ISA(vcf_mark_runs)
#define fingerprint_kernel FOR_THIS_ISA(vcf_fingerprint)
#define supremum_kernel FOR_THIS_ISA(vcf_find_suprema)

vcf_summarize_kernel summarize_kernel;
vcf_moment_kernel moment_kernel;
vcf_solve_kernel solve_kernel;
vcf_subject_kernel subject_kernel;
vcf_product_kernel product_kernel;
vcf_local_kernel local_kernel;
vcf_change_kernel change_kernel;
vcf_resample_kernel resample_kernel;
vcf_response_kernel response_kernel;
vcf_factor_kernel factor_kernel;
vcf_cell_kernel cell_kernel;
vcf_fold_kernel fold_kernel;
vcf_run_kernel run_kernel;
vcf_fingerprint_kernel fingerprint_kernel;
vcf_supremum_kernel supremum_kernel;

#endif
