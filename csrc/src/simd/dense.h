/* Dense blocks whose rows are whole vectors. */
#pragma once

#include "../search.h"
#include "../sizes.h"
#include "vector.h"

/* A block of sums stays in the registers, of which AVX-512 has twice as many. */
enum { HELD_ROWS = LANES == 8 ? 8 : 4, HELD_VECTORS = 3 };

typedef vcf_product block_product;

/* GCC would read a vector from memory again for each of two uses, and then wait on the loads. */
static inline vector load_once(const vector *address)
{
    vector values = *address;
#ifdef __AVX2__
    __asm__("" : "+v"(values));
#endif
    return values;
}

SPECIALIZED void multiply_block(int n_rows, int n_vectors, const block_product p, int64_t row,
                                int64_t column)
{
    vector sums[HELD_ROWS][HELD_VECTORS] = {{{0}}};
    const double *left = p.left + row * p.row_step, *right = p.right + column;
    for (int64_t k = 0; k < p.depth; k++, left += p.depth_step, right += p.width)
        UNROLLED_FOR (int i = 0; i < n_rows; i++)
            UNROLLED_FOR (int v = 0; v < n_vectors; v++)
                sums[i][v] += left[i * p.row_step] * ((const vector *)right)[v];
    UNROLLED_FOR (int i = 0; i < n_rows; i++) {
        vector *out = (vector *)(p.out + (row + i) * p.width + column);
        UNROLLED_FOR (int v = 0; v < n_vectors; v++)
            if (p.sign != 0)
                out[v] += p.sign * sums[i][v];
            else
                out[v] = sums[i][v];
    }
}

/* One block, of as many of the columns up to `end` as fit. */
SPECIALIZED void multiply_up_to(int n_rows, const block_product p, int64_t row, int64_t column,
                                int64_t end)
{
    switch ((end - column + LANES - 1) / LANES) {
    case 1: multiply_block(n_rows, 1, p, row, column); break;
    case 2: multiply_block(n_rows, 2, p, row, column); break;
    default: multiply_block(n_rows, HELD_VECTORS, p, row, column);
    }
}

/* Adds `sign` times S'S to the lower triangle, and to some entries above it. */
static inline void add_outer_products(const double *scores, int count, int64_t width, double sign,
                                      double *meat)
{
    const block_product product = {scores, scores, 1, width, count, width, sign, meat};
    for (int64_t column = 0; column < width; column += HELD_VECTORS * LANES)
        for (int64_t row = column / HELD_ROWS * HELD_ROWS; row < width; row += HELD_ROWS)
            multiply_up_to(HELD_ROWS, product, row, column, row + HELD_ROWS);
}

/* Where a block of columns ends. One of a single vector would wait on its loads, so four are cut
 * in half. */
static inline int64_t end_of_block(int64_t column, int64_t width, int64_t lanes)
{
    const int64_t n_left = (width - column) / lanes;
    return column + lanes * (n_left == 4 ? 2 : vcf_min(n_left, HELD_VECTORS));
}

/* Writes `rows`, which lie `stride` apart, times a matrix of `depth` rows. It reads and writes
 * whole blocks of rows. */
static inline void multiply_rows(const double *rows, int64_t count, int64_t stride, int64_t depth,
                                 const double *matrix, int64_t width, double *products_out)
{
    const block_product product = {rows, matrix, stride, 1, depth, width, 0, products_out};
    for (int64_t column = 0, end; column < width; column = end) {
        end = end_of_block(column, width, LANES);
        int64_t row = 0;
        for (; row + HELD_ROWS / 2 < count; row += HELD_ROWS)
            multiply_up_to(HELD_ROWS, product, row, column, end);
        if (row < count)
            multiply_up_to(HELD_ROWS / 2, product, row, column, end);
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
