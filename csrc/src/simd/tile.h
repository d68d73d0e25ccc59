/* A short stretch of rows, standardised and located on the mesh, that stays in the cache. */
#ifndef VCF_TILE_H
#define VCF_TILE_H

#include "../column.h"
#include "../moments.h"
#include "vector.h"

/* Not a power of two, which would map a row of every column to the same cache set. */
enum { TILE_STRIDE = VCF_TILE_ROWS + 8 };

typedef struct {
    int count;
    int32_t *span;
    double *position; /* within the span, from 0 to 1 */
    double *weight;   /* the row's own, before any factor of its subject */
    double *columns;  /* [column][TILE_STRIDE] */
} row_tile;

static inline row_tile new_tile(const vcf_rows *rows, vcf_arena *arena)
{
    row_tile tile = {0};
    tile.span = VCF_NEW(arena, int32_t, TILE_STRIDE);
    tile.position = VCF_NEW(arena, double, TILE_STRIDE);
    tile.weight = VCF_NEW(arena, double, TILE_STRIDE);
    tile.columns = VCF_NEW(arena, double, rows->n_columns *TILE_STRIDE);
    return tile;
}

static inline void locate_rows(const vcf_locator locator, const vcf_column *column,
                               int64_t first_row, int count, int32_t *restrict span_out,
                               double *restrict position_out)
{
    vcf_read(column, first_row, count, position_out);
    for (int j = 0; j < count; j++)
        span_out[j] = vcf_bin_of(&locator, position_out[j]);
    for (int j = 0; j < count; j++) {
        span_out[j] = vcf_span_of(&locator, span_out[j], position_out[j]);
        const vcf_span *found = &locator.spans[span_out[j]];
        position_out[j] = (position_out[j] - found->left) * found->inverse_width;
    }
}

static inline void load_tile(row_tile *tile, const vcf_moment_plan *plan, int64_t first_row,
                             int count)
{
    const vcf_rows *rows = plan->rows;
    tile->count = count;
    vcf_read(&rows->weight, first_row, count, tile->weight);
    for (int c = 0; c < rows->n_columns; c++)
        vcf_read(&rows->columns[c], first_row, count, tile->columns + c * TILE_STRIDE);
    locate_rows(plan->locator, &rows->time, first_row, count, tile->span, tile->position);
}

/* Asks for the cache lines of rows that a later tile will read. Doing so a subject at a time
 * overlaps the wait for memory with arithmetic. Unless inlined, GCC drops it as having no effect.
 */
SPECIALIZED void prefetch_rows(const vcf_rows *rows, int64_t first, int64_t end)
{
    end = vcf_min(end, rows->starts[rows->n_subjects]);
    for (int64_t row = vcf_pad(first); row < end; row += 8) {
        if (rows->time.values)
            __builtin_prefetch(rows->time.values + row * rows->time.stride, 0, 2);
        for (int c = 0; c < rows->n_columns; c++)
            if (rows->columns[c].values)
                __builtin_prefetch(rows->columns[c].values + row * rows->columns[c].stride, 0, 2);
    }
}

static inline double subject_weight(const vcf_rows *rows, int64_t subject)
{
    int64_t visits = rows->starts[subject + 1] - rows->starts[subject];
    return rows->divide_by_visits ? 1 / (double)visits : 1;
}

#endif
