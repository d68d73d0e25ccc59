/* Vector types for the instruction set being compiled, through the extensions that GCC and Clang
 * share. The build defines VCF_ISA as that set's name. */
#ifndef VCF_VECTOR_H
#define VCF_VECTOR_H

#include <stdint.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif

/* Vectors in a cache line of eight doubles, the unit that all padding follows. */
#define LINE_VECTORS (8 / LANES)

/* Each may be read from, and written to, any address of a double. */
#define UNALIGNED_VECTOR(lanes) __attribute__((vector_size(8 * (lanes)), aligned(8), may_alias))
typedef double vector UNALIGNED_VECTOR(LANES);
typedef uint64_t bit_vector UNALIGNED_VECTOR(LANES);
typedef double quad UNALIGNED_VECTOR(4);

/* For a function whose constant arguments should unroll its loops. */
#define SPECIALIZED static inline __attribute__((always_inline))
#define UNROLLED_FOR _Pragma("GCC unroll 8") for

#define JOIN_(name, isa) name##_##isa
#define JOIN(name, isa) JOIN_(name, isa)
#define FOR_THIS_ISA(name) JOIN(name, VCF_ISA)

typedef double pair UNALIGNED_VECTOR(2);

#define SUM_QUAD(q) sum_pair((pair){(q)[0], (q)[1]} + (pair){(q)[2], (q)[3]})
static inline double sum_pair(pair values) { return values[0] + values[1]; }

#endif
