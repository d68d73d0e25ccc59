/* The columns' products have the rows across the lanes, and their sums by span the columns. */
#include <string.h>

#include "../sizes.h"
#include "kernels.h"
#include "tile.h"

/* `weighted` is scratch for one column. Each pair's sum stays a whole vector until the end. */
static void add_products(int n_columns, const row_tile *tile, double *restrict weighted,
                         vector *restrict pairs)
{
    const int n_vectors = (int)vcf_divide_up(tile->count, 2 * LANES) * 2;
    memset(weighted, 0, TILE_STRIDE * sizeof(double));
    for (int a = 0; a < n_columns; a++) {
        for (int j = 0; j < tile->count; j++)
            weighted[j] = tile->weight[j] * tile->columns[a * TILE_STRIDE + j];
        for (int b = 0; b <= a; b++) {
            const vector *column = (const vector *)(tile->columns + b * TILE_STRIDE);
            vector even = {0}, odd = {0};
            for (int v = 0; v < n_vectors; v += 2) {
                even += ((const vector *)weighted)[v] * column[v];
                odd += ((const vector *)weighted)[v + 1] * column[v + 1];
            }
            *pairs++ += even + odd;
        }
    }
}

static void add_by_span(int n_columns, const row_tile *tile, double *restrict packed,
                        double *restrict by_span)
{
    const int width = vcf_column_sum_width(n_columns);
    pack_columns(n_columns, width, tile, packed);
    for (int j = 0; j < tile->count; j++, packed += width) {
        prefetch_next(tile, j);
        double *sums = by_span + (int64_t)tile->span[j] * 2 * width;
        for (int c = 0; c < width; c += 4) {
            const quad values = *(const quad *)(packed + c), weighted = tile->weight[j] * values;
            *(quad *)(sums + c) += weighted;
            *(quad *)(sums + width + c) += weighted * values;
        }
    }
}

vcf_status KERNEL(sum_columns)(const vcf_moment_plan *plan, int64_t first_subject,
                               int64_t end_subject, double *sums)
{
    const vcf_rows *rows = plan->rows;
    const int size = rows->n_columns;
    vcf_arena arena = {0};
    row_tile tile = new_tile(rows, &arena);
    double *packed = VCF_NEW(&arena, double, TILE_STRIDE *vcf_column_sum_width(size));
    double *pairs = VCF_NEW(&arena, double, (int64_t)size *(size + 1) / 2 * LANES);
    if (arena.failed)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);

    int64_t end_row = rows->starts[end_subject], subject = first_subject;
    for (int64_t row = rows->starts[first_subject]; row < end_row; row += tile.count) {
        load_tile(&tile, plan, row, (int)vcf_min(VCF_TILE_ROWS, end_row - row));
        weigh_subjects(&tile, plan, NULL, NULL, &subject);
        add_products(size, &tile, packed, (vector *)pairs);
        add_by_span(size, &tile, packed, sums + (int64_t)size * size);
    }
    for (int64_t a = 0; a < size; a++)
        for (int b = 0; b <= a; b++, pairs += LANES)
            sums[a * size + b] = sum_of(pairs, LANES);
    return vcf_finish(&arena, VCF_OK);
}
