/* Dense blocks whose rows are whole vectors. */
#ifndef VCF_OUTER_PRODUCTS_H
#define VCF_OUTER_PRODUCTS_H

#include "vector.h"

/* Adds `sign` times S'S to the lower triangle, in blocks of LANES rows by one cache line. */
static inline void add_outer_products(const double *scores, int count, int64_t width, double sign,
                                      double *meat)
{
    for (int64_t row = 0; row < width; row += LANES)
        for (int64_t column = 0; column <= row; column += 8) {
            vector sums[LANES][LINE_VECTORS] = {{{0}}};
            for (const double *score = scores; score < scores + count * width; score += width)
                UNROLLED_FOR (int i = 0; i < LANES; i++)
                    UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                        sums[i][v] += score[row + i] * ((const vector *)(score + column))[v];
            UNROLLED_FOR (int i = 0; i < LANES; i++)
                UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                    ((vector *)(meat + (row + i) * width + column))[v] += sign * sums[i][v];
        }
}

/* Replaces n rows by L^-1 times them, for a lower triangular L. */
static inline void whiten_rows(const double *root, int n, int64_t width, double *rows)
{
    for (int j = 0; j < n; j++) {
        double reciprocal = 1 / root[j * n + j];
        for (int64_t column = 0; column < width; column += LANES) {
            vector rest = *(vector *)(rows + j * width + column);
            for (int k = 0; k < j; k++)
                rest -= root[j * n + k] * *(vector *)(rows + k * width + column);
            *(vector *)(rows + j * width + column) = rest * reciprocal;
        }
    }
}

#endif
