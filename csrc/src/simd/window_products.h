/* A tile's rows times a matrix, with both in order of time.
 *
 * The rows of one span have their entries at the same positions, so their products are dense. For
 * H = U V U' a row needs only the columns of V up to its own time: the pairs with later rows are
 * found from those rows. That saves nearly half. */
#pragma once

#include <string.h>

#include "dense.h"
#include "design_tile.h"

enum { SET_ROWS = 4, BLOCK_ROWS = 32, PANEL_VECTORS = VCF_PANEL_COLUMNS / LANES };

typedef struct {
    int *order;        /* the tile's rows, by span */
    int *span_ends;    /* in that order */
    double *entries;   /* [row in that order][slot] of U */
    double *projected; /* [row of a block][position] */
} window_rows;

/* A product fills whole panels, and a quad may overhang them. */
static inline int64_t panelled(int64_t n_columns)
{
    return VCF_PANEL_COLUMNS * vcf_divide_up(n_columns, VCF_PANEL_COLUMNS) + 8;
}

static inline window_rows new_window_rows(const vcf_subject_plan *plan, vcf_arena *arena)
{
    return (window_rows){.order = VCF_NEW(arena, int, VCF_TILE_ROWS),
                         .span_ends = VCF_NEW(arena, int, plan->moments.n_spans + 1),
                         .entries = VCF_NEW(arena, double, VCF_TILE_ROWS * plan->windows->n_slots),
                         .projected =
                             VCF_NEW(arena, double, BLOCK_ROWS *panelled(plan->n_coefficients))};
}

static inline void sort_by_span(const row_tile *rows, int n_spans, const window_rows *sorted)
{
    int *next = memset(sorted->span_ends, 0, (size_t)(n_spans + 1) * sizeof(int));
    for (int j = 0; j < rows->count; j++)
        next[rows->span[j] + 1]++;
    for (int span = 0; span < n_spans; span++)
        next[span + 1] += next[span];
    for (int j = 0; j < rows->count; j++)
        sorted->order[next[rows->span[j]]++] = j;
}

static inline void load_window_rows(const vcf_subject_plan *plan, const design_tile *tile,
                                    const double *root_weight, const window_rows *sorted)
{
    const vcf_windows *windows = plan->windows;
    const int count = tile->rows.count, n_quads = plan->n_quads;
    const int64_t n_slots = windows->n_slots;
    sort_by_span(&tile->rows, plan->moments.n_spans, sorted);
    memset(sorted->entries, 0, (size_t)(count * n_slots) * sizeof(double));
    for (int rank = 0; rank < count; rank++) {
        const int j = sorted->order[rank];
        const int32_t *slots = windows->slots + tile->rows.span[j] * n_quads * VCF_QUAD;
        double *restrict entries = sorted->entries + rank * n_slots;
        for (int q = 0; q < n_quads; q++, slots += VCF_QUAD) {
            const vcf_quad part = plan->quads[q];
            const quad values = tile->basis[part.piece * TILE_STRIDE + j] *
                                (root_weight[j] * tile->rows.columns[part.term * TILE_STRIDE + j]);
            UNROLLED_FOR (int i = 0; i < VCF_QUAD; i++)
                if (i < part.count)
                    entries[slots[i]] = values[i];
        }
    }
}

/* Rows of one span. */
typedef struct {
    const vcf_stretch *stretches, *end;
    const double *entries;
    int64_t n_slots;
    int count;
    double *out[BLOCK_ROWS];
} row_block;

SPECIALIZED void multiply_set(int n_rows, int n_vectors, const row_block *block, int first,
                              const double *columns, int64_t column)
{
    vector sums[SET_ROWS][PANEL_VECTORS] = {{{0}}};
    for (const vcf_stretch *stretch = block->stretches; stretch < block->end; stretch++) {
        const double *left = block->entries + first * block->n_slots + stretch->slot;
        const double *right = columns + stretch->position * VCF_PANEL_COLUMNS;
        for (int k = 0; k < stretch->length; k++, right += VCF_PANEL_COLUMNS)
            UNROLLED_FOR (int i = 0; i < n_rows; i++)
                FULLY_UNROLLED_FOR (int v = 0; v < n_vectors; v++)
                    sums[i][v] += left[i * block->n_slots + k] * ((const vector *)right)[v];
    }
    UNROLLED_FOR (int i = 0; i < n_rows; i++)
        FULLY_UNROLLED_FOR (int v = 0; v < n_vectors; v++)
            ((vector *)(block->out[first + i] + column))[v] = sums[i][v];
}

SPECIALIZED void multiply_sets(int n_rows, const row_block *block, int first, const double *panel,
                               int64_t start, int64_t end)
{
    for (int64_t column = start; column < end; column += HELD_VECTORS * LANES) {
        const double *columns = panel + (column - start);
        if (end - column <= 2 * LANES)
            multiply_set(n_rows, 2, block, first, columns, column);
        else
            multiply_set(n_rows, HELD_VECTORS, block, first, columns, column);
    }
}

/* The columns from `begin` up to `n_columns`, and perhaps the rest of their panels. */
static inline void multiply_panels(const row_block *block, const double *panels,
                                   int64_t n_positions, int64_t begin, int64_t n_columns)
{
    for (int64_t start = begin - begin % VCF_PANEL_COLUMNS; start < n_columns;
         start += VCF_PANEL_COLUMNS) {
        const double *panel = panels + start * n_positions;
        const int64_t end = vcf_min(start + VCF_PANEL_COLUMNS, n_columns);
        int first = 0;
        for (; first + SET_ROWS <= block->count; first += SET_ROWS)
            multiply_sets(SET_ROWS, block, first, panel, start, end);
        if (block->count - first == 3)
            multiply_sets(3, block, first, panel, start, end);
        else if (block->count - first == 2)
            multiply_sets(2, block, first, panel, start, end);
        else if (block->count - first == 1)
            multiply_set(1, PANEL_VECTORS, block, first, panel, start);
    }
}

/* The block that starts at this rank. Its outputs are left for the caller to place. */
static inline int start_block(const vcf_windows *windows, const row_tile *rows,
                              const window_rows *sorted, int rank, row_block *block_out)
{
    const int span = rows->span[sorted->order[rank]];
    block_out->stretches = windows->stretches + windows->firsts[span];
    block_out->end = windows->stretches + windows->firsts[span + 1];
    block_out->entries = sorted->entries + rank * windows->n_slots;
    block_out->n_slots = windows->n_slots;
    block_out->count = (int)vcf_min(BLOCK_ROWS, sorted->span_ends[span] - rank);
    return span;
}

/* Writes U times a packed matrix, as [tile row][panelled(n_columns)]. */
static inline void multiply_window_rows(const vcf_subject_plan *plan, const row_tile *rows,
                                        const window_rows *sorted, const double *panels,
                                        int64_t n_columns, double *products_out)
{
    row_block block;
    for (int rank = 0; rank < rows->count; rank += block.count) {
        start_block(plan->windows, rows, sorted, rank, &block);
        for (int i = 0; i < block.count; i++)
            block.out[i] = products_out + sorted->order[rank + i] * panelled(n_columns);
        multiply_panels(&block, panels, plan->n_coefficients, 0, n_columns);
    }
}

/* A row that has been projected, for its subject's later rows to be multiplied with. */
typedef struct {
    const double *entries;
    const vcf_stretch *stretches;
    int span, row; /* the second within its subject */
} earlier_row;

/* Leaves a quad to be added up. A positive `n_quads` says that the row is one stretch so long. */
SPECIALIZED quad products_with(int n_quads, const vcf_windows *windows, const earlier_row *row,
                               const double *projected)
{
    quad sums[2] = {{0}};
    const vcf_stretch *end =
        n_quads ? row->stretches + 1 : windows->stretches + windows->firsts[row->span + 1];
    for (const vcf_stretch *stretch = row->stretches; stretch < end; stretch++) {
        const quad *left = (const quad *)(row->entries + (n_quads ? 0 : stretch->slot));
        const quad *right = (const quad *)(projected + stretch->position);
        const int count = n_quads ? n_quads : (stretch->length + VCF_QUAD - 1) / VCF_QUAD;
        UNROLLED_FOR (int k = 0; k + 1 < count; k += 2) {
            sums[0] -= left[k] * right[k];
            sums[1] -= left[k + 1] * right[k + 1];
        }
        if (count % 2)
            sums[0] -= left[count - 1] * right[count - 1];
    }
    return sums[0] + sums[1];
}

/* Where a row's subject keeps its H. */
typedef struct {
    int first, stride, offset; /* the subject's first row in the tile, and its matrix's layout */
} hat_place;

SPECIALIZED void find_sized_hats(int n_quads, const vcf_subject_plan *plan, const row_tile *rows,
                                 const window_rows *sorted, const hat_place *places, double *hats)
{
    const vcf_windows *windows = plan->windows;
    earlier_row earlier[VCF_TILE_ROWS]; /* each subject's, from its first row on */
    int n_earlier[VCF_TILE_ROWS] = {0};
    row_block block;
    for (int i = 0; i < BLOCK_ROWS; i++)
        block.out[i] = sorted->projected + i * panelled(plan->n_coefficients);
    for (int rank = 0; rank < rows->count; rank += block.count) {
        const int span = start_block(windows, rows, sorted, rank, &block);
        multiply_panels(&block, plan->packed_inverse, plan->n_coefficients, 0, windows->ends[span]);
        for (int i = 0; i < block.count; i++) {
            const hat_place own = places[sorted->order[rank + i]];
            const int j = sorted->order[rank + i] - own.first;
            earlier_row *first = earlier + own.first, *last = first + n_earlier[own.first]++;
            *last = (earlier_row){block.entries + i * block.n_slots, block.stretches, span, j};
            double *row = hats + own.offset + j * own.stride, *column = hats + own.offset + j;
            for (const earlier_row *other = first; other <= last; other++) {
                const quad parts = products_with(n_quads, windows, other, block.out[i]);
                row[other->row] = column[other->row * own.stride] = SUM_QUAD(parts);
            }
        }
    }
}

/* Writes each subject's -H, for the plan's packed inverse. */
static inline void find_window_hats(const vcf_subject_plan *plan, const row_tile *rows,
                                    const window_rows *sorted, const hat_place *places,
                                    double *hats)
{
    const int n_spans = plan->moments.n_spans,
              is_unbroken = plan->windows->firsts[n_spans] == n_spans;
    switch (is_unbroken ? plan->windows->n_slots / VCF_QUAD : 0) {
    case 1: find_sized_hats(1, plan, rows, sorted, places, hats); break;
    case 2: find_sized_hats(2, plan, rows, sorted, places, hats); break;
    case 3: find_sized_hats(3, plan, rows, sorted, places, hats); break;
    case 4: find_sized_hats(4, plan, rows, sorted, places, hats); break;
    default: find_sized_hats(0, plan, rows, sorted, places, hats);
    }
}

/* Writes the diagonal of H alone, for which a row needs only its own columns. */
static inline void find_window_leverages(const vcf_subject_plan *plan, const row_tile *rows,
                                         const window_rows *sorted, double *leverages_out)
{
    row_block block;
    for (int i = 0; i < BLOCK_ROWS; i++)
        block.out[i] = sorted->projected + i * panelled(plan->n_coefficients);
    for (int rank = 0; rank < rows->count; rank += block.count) {
        const int span = start_block(plan->windows, rows, sorted, rank, &block);
        multiply_panels(&block, plan->packed_inverse, plan->n_coefficients,
                        block.stretches->position, plan->windows->ends[span]);
        for (int i = 0; i < block.count; i++) {
            const earlier_row row = {block.entries + i * block.n_slots, block.stretches, span, 0};
            const quad parts = products_with(0, plan->windows, &row, block.out[i]);
            leverages_out[sorted->order[rank + i]] = -SUM_QUAD(parts);
        }
    }
}
