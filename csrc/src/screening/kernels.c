#include "kernels.h"

#define ENTRY(type, name) SCREENING(name),
const vcf_screening FOR_THIS_ISA(vcf_screening) = {VCF_SCREENING_KERNELS(ENTRY)};
