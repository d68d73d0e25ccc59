#include "dispatch.h"

#include <stddef.h>

extern const vcf_kernels vcf_kernels_baseline, vcf_kernels_avx2, vcf_kernels_avx512;

/* The compiler's run-time library reports a feature only if the operating system also saves
 * its registers. */
const vcf_kernels *vcf_kernels_for(vcf_isa isa)
{
#ifdef VCF_HAVE_AVX2
    if (isa == VCF_ISA_AVX2 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return &vcf_kernels_avx2;
#endif
#ifdef VCF_HAVE_AVX512
    if (isa == VCF_ISA_AVX512 && __builtin_cpu_supports("avx512f") &&
        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
        __builtin_cpu_supports("fma"))
        return &vcf_kernels_avx512;
#endif
    return isa == VCF_ISA_BASELINE ? &vcf_kernels_baseline : NULL;
}

int vcf_isa_available(vcf_isa isa) { return vcf_kernels_for(isa) != NULL; }
