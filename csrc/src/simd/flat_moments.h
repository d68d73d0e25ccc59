/* Moments of degree 0. A pair of columns has only one, so the columns lie across the lanes. */
#pragma once

#include "../sizes.h"
#include "tile.h"

static inline int flat_width(int n_columns) { return n_columns == 1 ? 1 : (n_columns + 3) / 4 * 4; }

/* The doubles in one span's sums, which are [column][flat_width] and used from the diagonal on. */
static inline int64_t flat_size(int n_columns) { return n_columns * flat_width(n_columns); }

SPECIALIZED void add_flat_rows(int n_columns, const row_tile rows, double *restrict packed,
                               double *restrict flat)
{
    const int width = flat_width(n_columns);
    pack_columns(n_columns, width, &rows, packed);
    for (int j = 0; j < rows.count; j++, packed += width) {
        prefetch_next(&rows, j);
        double *sums = flat + rows.span[j] * flat_size(n_columns);
        UNROLLED_FOR (int a = 0; a < n_columns; a++, sums += width) {
            const double scaled = rows.weight[j] * packed[a];
            for (int b = a / 4 * 4; b < width; b += 4)
                *(quad *)(sums + b) += scaled * *(const quad *)(packed + b);
        }
    }
}

/* `packed` has room for the tile's rows at the flat width. */
static inline void add_flat_tile(int n_columns, const row_tile *tile, double *packed, double *flat)
{
    switch (n_columns) {
    case 1: /* a histogram */
        for (int j = 0; j < tile->count; j++)
            flat[tile->span[j]] += tile->weight[j] * tile->columns[j] * tile->columns[j];
        break;
    case 3: add_flat_rows(3, *tile, packed, flat); break;
    case 4: add_flat_rows(4, *tile, packed, flat); break;
    case 5: add_flat_rows(5, *tile, packed, flat); break;
    case 6: add_flat_rows(6, *tile, packed, flat); break;
    default: add_flat_rows(n_columns, *tile, packed, flat);
    }
}

static inline void add_flat_sums(const vcf_moment_plan *plan, const double *flat, double *moments)
{
    const int n_columns = plan->rows->n_columns, width = flat_width(n_columns);
    const int moment_width = vcf_moment_width(0);
    for (int span = 0; span < plan->n_spans; span++)
        for (int a = 0; a < n_columns; a++, flat += width)
            for (int b = a; b < n_columns; b++, moments += moment_width)
                *moments += flat[b];
}
