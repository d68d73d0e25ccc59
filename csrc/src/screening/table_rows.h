/* Products with one subject's rows of a table. */
#pragma once

#include "kernels.h"

/* This many cache lines of sums stay in the registers. */
enum { HELD_LINES = LANES == 2 ? 2 : 4 };

static inline const quad *entries_of(const vcf_table *table, int64_t row)
{
    return (const quad *)table->entries + row * table->n_terms;
}

static inline const int32_t *columns_of(const vcf_table *table, int64_t row)
{
    return table->columns + row * table->n_terms;
}

SPECIALIZED void multiply_lines(int n_lines, const vcf_table *table, int64_t first_row, int64_t n,
                                const double *matrix, int64_t width, double *restrict out)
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
    for (int64_t done = 0; done < width; done += 8 * HELD_LINES) {
        const double *part = matrix + done;
        const int64_t n_lines = (width - done) / 8;
        if (n_lines >= HELD_LINES)
            multiply_lines(HELD_LINES, table, first_row, n, part, width, out + done);
        else if (n_lines == HELD_LINES - 1)
            multiply_lines(HELD_LINES - 1, table, first_row, n, part, width, out + done);
        else if (n_lines == 2)
            multiply_lines(2, table, first_row, n, part, width, out + done);
        else
            multiply_lines(1, table, first_row, n, part, width, out + done);
    }
}

/* Writes U Q U' for n rows, followed in each by zeros up to the `stride`, which is a multiple of
 * four. The scratch has `stride` rows of the table's width. */
static inline void sandwich_rows(const vcf_table *table, int64_t first_row, int64_t n,
                                 const double *matrix, double *scratch, int64_t stride,
                                 double *restrict out)
{
    const int64_t width = table->width;
    multiply_table(table, first_row, n, matrix, width, scratch);
    clear(scratch + n * width, (stride - n) * width);
    for (int64_t j = 0; j < n; j++) {
        const quad *entries = entries_of(table, first_row + j);
        const int32_t *columns = columns_of(table, first_row + j);
        for (int64_t done = 0; done < stride; done += 4) {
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
