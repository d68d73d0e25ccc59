#include "screening.h"

extern const vcf_screening vcf_screening_baseline, vcf_screening_avx2, vcf_screening_avx512;

const vcf_screening *vcf_screening_for(vcf_isa isa)
{
    switch (isa) {
#ifdef VCF_HAVE_AVX2
    case VCF_ISA_AVX2: return &vcf_screening_avx2;
#endif
#ifdef VCF_HAVE_AVX512
    case VCF_ISA_AVX512: return &vcf_screening_avx512;
#endif
    default: return &vcf_screening_baseline;
    }
}
