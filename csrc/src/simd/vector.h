/* Vector types for the instruction set being compiled, through the extensions that GCC and Clang
 * share. The build defines VCF_ISA as that set's name. */
#pragma once

#include <stdint.h>
#ifdef __AVX2__
#include <immintrin.h>
#endif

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
typedef int64_t integer_vector UNALIGNED_VECTOR(LANES);
typedef int32_t index_vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef double quad UNALIGNED_VECTOR(4);

/* For a function whose constant arguments should unroll its loops. */
#define SPECIALIZED static inline __attribute__((always_inline))
#define UNROLLED_FOR _Pragma("GCC unroll 8") for
#define FULLY_UNROLLED_FOR _Pragma("GCC unroll 21") for

#define SELECT(mask, a, b) \
    ((vector)(((bit_vector)(mask) & (bit_vector)(a)) | (~(bit_vector)(mask) & (bit_vector)(b))))
#define WHERE(mask, a) ((vector)((bit_vector)(mask) & (bit_vector)(a)))

static inline vector broadcast(double value) { return value - (vector){0}; }
static inline vector absolute(vector values) { return (vector)((bit_vector)values << 1 >> 1); }

/* A bit for each lane of a comparison's result. */
static inline unsigned lane_bits(bit_vector mask)
{
#if defined(__AVX512F__)
    return _mm512_test_epi64_mask((__m512i)mask, (__m512i)mask);
#elif defined(__AVX2__)
    return (unsigned)_mm256_movemask_pd((__m256d)mask);
#else
    return (unsigned)((mask[0] & 1) | (mask[1] & 2));
#endif
}

static inline int any_lane(bit_vector mask) { return lane_bits(mask) != 0; }

#define JOIN_(name, isa) name##_##isa
#define JOIN(name, isa) JOIN_(name, isa)
#define FOR_THIS_ISA(name) JOIN(name, VCF_ISA)

typedef double pair UNALIGNED_VECTOR(2);

#define SUM_QUAD(q) sum_pair((pair){(q)[0], (q)[1]} + (pair){(q)[2], (q)[3]})
static inline double sum_pair(pair values) { return values[0] + values[1]; }

SPECIALIZED void sum_four_quads(const quad *q, double *sums_out)
{
    quad a =
        (quad){q[0][0], q[1][0], q[0][2], q[1][2]} + (quad){q[0][1], q[1][1], q[0][3], q[1][3]};
    quad b =
        (quad){q[2][0], q[3][0], q[2][2], q[3][2]} + (quad){q[2][1], q[3][1], q[2][3], q[3][3]};
    *(quad *)sums_out = (quad){a[0], a[1], b[0], b[1]} + (quad){a[2], a[3], b[2], b[3]};
}

/* It reads, but does not count, up to a vector of values more. */
static inline double sum_of(const double *values, int count)
{
    static const double positions[] = {0, 1, 2, 3, 4, 5, 6, 7};
    vector sums = {0};
    for (int j = 0; j < count; j += LANES)
        sums +=
            WHERE(*(const vector *)positions < (double)(count - j), *(const vector *)(values + j));
    double sum = 0;
    UNROLLED_FOR (int lane = 0; lane < LANES; lane += 2)
        sum += sums[lane] + sums[lane + 1];
    return sum;
}
