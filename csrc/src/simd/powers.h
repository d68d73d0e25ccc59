/* The Bernstein powers of rows' positions within their spans. */
#pragma once

#include "tile.h"

enum { MAX_WIDTH = 16 };

SPECIALIZED void fill_powers_of(int degree, int count, const double *position, const double *weight,
                                double *restrict powers_out)
{
    const int width = degree > 3 ? MAX_WIDTH : 8;
    for (int j = 0; j < count; j += 4) {
        const quad u = *(const quad *)(position + j), rest = 1 - u;
        quad powers[MAX_WIDTH] = {*(const quad *)(weight + j)}, falling = rest;
        FULLY_UNROLLED_FOR (int k = 1; k <= 2 * degree; k++)
            powers[k] = powers[k - 1] * u;
        FULLY_UNROLLED_FOR (int k = 2 * degree - 1; k >= 0; k--, falling *= rest)
            powers[k] *= falling;
        UNROLLED_FOR (int k = 0; k < width; k += 4)
            store_transposed(powers + k, width, powers_out + j * width + k);
    }
}

/* Each row's weight times u^k (1 - u)^(2d - k), as [row][k]. */
static inline void fill_powers(int degree, int count, const double *position, const double *weight,
                               double *powers_out)
{
    switch (degree) {
    case 0: fill_powers_of(0, count, position, weight, powers_out); break;
    case 1: fill_powers_of(1, count, position, weight, powers_out); break;
    case 2: fill_powers_of(2, count, position, weight, powers_out); break;
    case 3: fill_powers_of(3, count, position, weight, powers_out); break;
    case 4: fill_powers_of(4, count, position, weight, powers_out); break;
    default: fill_powers_of(VCF_MAX_DEGREE, count, position, weight, powers_out);
    }
}
