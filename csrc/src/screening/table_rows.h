/* Products with one subject's rows of a table. */
#pragma once

#include "kernels.h"

/* This many cache lines of sums stay in the registers. */
enum { HELD_LINES = LANES };

static inline const quad *entries_of(const vcf_table *table, int64_t row)
{
    return (const quad *)table->entries + row * table->n_terms;
}

static inline const int32_t *columns_of(const vcf_table *table, int64_t row)
{
    return table->columns + row * table->n_terms;
}

SPECIALIZED void multiply_lines(int64_t n_lines, const vcf_table *table, int64_t first_row,
                                int64_t n, const double *matrix, int64_t width,
                                double *restrict out)
{
    const double *entries = (const double *)entries_of(table, first_row);
    const int32_t *columns = columns_of(table, first_row);
    for (int64_t j = 0; j < n; j++, out += width) {
        vector sums[HELD_LINES * LINE_VECTORS] = {{0}};
        for (int term = 0; term < table->n_terms; term++) {
            const double *row = matrix + *columns++ * width;
            UNROLLED_FOR (int i = 0; i < 4; i++, row += width, entries++)
                UNROLLED_FOR (int v = 0; v < n_lines * LINE_VECTORS; v++)
                    sums[v] += *entries * ((const vector *)row)[v];
        }
        UNROLLED_FOR (int v = 0; v < n_lines * LINE_VECTORS; v++)
            ((vector *)out)[v] = sums[v];
    }
}

/* Writes n rows times [coefficient][width], as [row][width]. */
static inline void multiply_table(const vcf_table *table, int64_t first_row, int64_t n,
                                  const double *matrix, int64_t width, double *out)
{
    for (int64_t done = 0, n_lines; done < width; done += 8 * n_lines) {
        const double *part = matrix + done;
        const int64_t n_left = (width - done) / 8;
        if (n_left >= HELD_LINES)
            multiply_lines(n_lines = HELD_LINES, table, first_row, n, part, width, out + done);
        else if (HELD_LINES > 4 && n_left >= 4)
            multiply_lines(n_lines = 4, table, first_row, n, part, width, out + done);
        else if (HELD_LINES > 2 && n_left == 3)
            multiply_lines(n_lines = 3, table, first_row, n, part, width, out + done);
        else if (n_left == 2)
            multiply_lines(n_lines = 2, table, first_row, n, part, width, out + done);
        else
            multiply_lines(n_lines = 1, table, first_row, n, part, width, out + done);
    }
}

/* Writes the lower triangle of U Q U' for n rows, and some entries above it. The `stride` is a
 * multiple of four, and the scratch has that many rows of the table's width. */
static inline void sandwich_rows(const vcf_table *table, int64_t first_row, int64_t n,
                                 const double *matrix, double *scratch, int64_t stride,
                                 double *restrict out)
{
    const int64_t width = table->width;
    multiply_table(table, first_row, n, matrix, width, scratch);
    for (int64_t j = 0; j < n; j++) {
        const quad *entries = entries_of(table, first_row + j);
        const int32_t *columns = columns_of(table, first_row + j);
        for (int64_t done = 0; done <= j; done += 4) {
            quad sums[4] = {{0}};
            for (int term = 0; term < table->n_terms; term++) {
                const double *others = scratch + done * width + columns[term];
                UNROLLED_FOR (int k = 0; k < 4; k++)
                    sums[k] += entries[term] * *(const quad *)(others + k * width);
            }
            sum_four_quads(sums, out + j * stride + done);
        }
    }
}
