/* Dense matrices whose entries are vectors, so that each lane holds a problem of its own. */
#pragma once

#include "kernels.h"

/* The entry (i, k) is at[i * step + k * depth_step]. */
typedef struct {
    vector *at;
    int64_t step, depth_step;
} lane_matrix;

/* An odd step keeps a column's entries in different sets of the cache. */
static inline lane_matrix new_lane_matrix(int64_t n_rows, int64_t n_columns, vcf_arena *arena)
{
    return (lane_matrix){VCF_NEW(arena, vector, n_rows * (n_columns | 1)), n_columns | 1, 1};
}

static inline vector *entry(lane_matrix matrix, int64_t i, int64_t k)
{
    return matrix.at + i * matrix.step + k * matrix.depth_step;
}

static inline lane_matrix from_entry(lane_matrix matrix, int64_t i, int64_t k)
{
    return (lane_matrix){entry(matrix, i, k), matrix.step, matrix.depth_step};
}

static inline lane_matrix transposed(lane_matrix matrix)
{
    return (lane_matrix){matrix.at, matrix.depth_step, matrix.step};
}

static inline vector greater(vector a, vector b) { return SELECT(a > b, a, b); }
static inline vector lesser(vector a, vector b) { return SELECT(a < b, a, b); }

static inline vector square_root(vector values)
{
#if LANES == 8
    return _mm512_sqrt_pd(values);
#elif LANES == 4
    return _mm256_sqrt_pd(values);
#else
    return (vector){__builtin_sqrt(values[0]), __builtin_sqrt(values[1])};
#endif
}

/* Where each lane's array starts among those of all the problems. Lanes beyond the last problem
 * repeat it, so they compute and write the same. */
typedef struct {
    int64_t at[LANES];
} lane_places;

static inline lane_places places_from(int64_t first, int64_t end, int64_t length)
{
    lane_places places;
    for (int lane = 0; lane < LANES; lane++)
        places.at[lane] = vcf_min(first + lane, end - 1) * length;
    return places;
}

static inline vector gather(const double *values, const lane_places *places)
{
    vector found;
    UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
        found[lane] = values[places->at[lane]];
    return found;
}

static inline void scatter(vector values, const lane_places *places, double *out)
{
    UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
        out[places->at[lane]] = values[lane];
}

/* Each becomes the vector of all their entries in one lane. */
SPECIALIZED void transpose(vector *square)
{
#if LANES == 2
    const vector a = square[0], b = square[1];
    square[0] = (vector){a[0], b[0]};
    square[1] = (vector){a[1], b[1]};
#elif LANES == 4
    const vector a = _mm256_unpacklo_pd(square[0], square[1]),
                 b = _mm256_unpackhi_pd(square[0], square[1]);
    const vector c = _mm256_unpacklo_pd(square[2], square[3]),
                 d = _mm256_unpackhi_pd(square[2], square[3]);
    square[0] = _mm256_permute2f128_pd(a, c, 0x20);
    square[1] = _mm256_permute2f128_pd(b, d, 0x20);
    square[2] = _mm256_permute2f128_pd(a, c, 0x31);
    square[3] = _mm256_permute2f128_pd(b, d, 0x31);
#else
    const __m512i evens = _mm512_setr_epi64(0, 2, 4, 6, 8, 10, 12, 14);
    const __m512i odds = _mm512_setr_epi64(1, 3, 5, 7, 9, 11, 13, 15);
    UNROLLED_FOR (int round = 0; round < 3; round++) {
        vector dealt[8];
        UNROLLED_FOR (int i = 0; i < 4; i++) {
            dealt[i] = _mm512_permutex2var_pd(square[2 * i], evens, square[2 * i + 1]);
            dealt[i + 4] = _mm512_permutex2var_pd(square[2 * i], odds, square[2 * i + 1]);
        }
        UNROLLED_FOR (int i = 0; i < 8; i++)
            square[i] = dealt[i];
    }
#endif
}

/* The arrays of the problems from `first` on, of which the last is repeated in the same way. */
typedef struct {
    double *of[LANES];
} lane_arrays;

static inline lane_arrays arrays_from(double *const *arrays, int64_t first, int64_t end)
{
    lane_arrays found;
    for (int lane = 0; lane < LANES; lane++)
        found.of[lane] = arrays[vcf_min(first + lane, end - 1)];
    return found;
}

static inline void gather_run(const lane_arrays *arrays, int64_t first, int64_t end,
                              vector *restrict out)
{
    for (; first + LANES <= end; first += LANES, out += LANES) {
        vector square[LANES];
        UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
            square[lane] = *(const vector *)(arrays->of[lane] + first);
        transpose(square);
        UNROLLED_FOR (int i = 0; i < LANES; i++)
            out[i] = square[i];
    }
    for (; first < end; first++, out++)
        for (int lane = 0; lane < LANES; lane++)
            (*out)[lane] = arrays->of[lane][first];
}

static inline void scatter_run(const vector *values, int64_t first, int64_t end,
                               const lane_arrays *arrays)
{
    for (; first + LANES <= end; first += LANES, values += LANES) {
        vector square[LANES];
        UNROLLED_FOR (int i = 0; i < LANES; i++)
            square[i] = values[i];
        transpose(square);
        UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
            *(vector *)(arrays->of[lane] + first) = square[lane];
    }
    for (; first < end; first++, values++)
        for (int lane = 0; lane < LANES; lane++)
            arrays->of[lane][first] = (*values)[lane];
}

typedef struct {
    int64_t n_rows, n_columns, depth;
    double sign;  /* zero to overwrite */
    int is_lower; /* then only the lower triangle is written, and some entries above it */
} lane_product;

#define multiply_lanes SCREENING(multiply_lanes)
#define gather_lower SCREENING(gather_lower)
#define invert_root SCREENING(invert_root)
#define diagonalize SCREENING(diagonalize)

/* Writes `left` times the transpose of `right`, or adds the sign times that. */
void multiply_lanes(lane_product product, lane_matrix left, lane_matrix right, lane_matrix out);

/* Writes the lower triangles of the matrices from `first` on. */
void gather_lower(const vcf_matrices *matrices, int64_t first, lane_matrix out);

/* Replaces a lower triangle by its Cholesky factor, and writes the inverse of that, whose upper
 * triangle must be zero beforehand. Returns the lanes that are positive definite. */
bit_vector invert_root(int size, lane_matrix matrix, lane_matrix root_out);

/* Rotates the lower triangle of a matrix, and the rows of `turns` with it, until no entry beside
 * the diagonal is above the `least`. */
void diagonalize(int size, lane_matrix matrix, lane_matrix turns, vector least);
