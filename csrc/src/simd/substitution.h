/* Forward substitution for many right-hand sides, which lie across the vector lanes. */
#pragma once

#include "../envelope.h"
#include "dense.h"

enum { BLOCK_VECTORS = 4, PANEL_WIDTH = BLOCK_VECTORS * LANES };

/* The unknowns from `first` on, of as many right-hand sides as fill `count` vectors. */
typedef struct {
    const vcf_envelope *envelope;
    const double *factor;
    int first;
    int64_t stride;
    double *vectors;
} block;

static inline vector *row_of(const block b, int i) { return (vector *)(b.vectors + i * b.stride); }

static inline int first_column(const block b, int i)
{
    return (int)vcf_max(b.first, vcf_first_column(b.envelope, i));
}

/* Both substitutions take one or two rows from `top` on. Two share the loads of the earlier rows.
 */
SPECIALIZED void forward(int count, int n_rows, const block b, int top)
{
    const int shared =
        (int)vcf_min(top, vcf_max(first_column(b, top), first_column(b, top + n_rows - 1)));
    const double *rows[2];
    vector held[2][BLOCK_VECTORS];
    UNROLLED_FOR (int r = 0; r < n_rows; r++) {
        rows[r] = b.factor + vcf_row_offset(b.envelope, top + r);
        UNROLLED_FOR (int v = 0; v < count; v++)
            held[r][v] = row_of(b, top + r)[v];
        for (int j = first_column(b, top + r); j < shared; j++)
            UNROLLED_FOR (int v = 0; v < count; v++)
                held[r][v] -= rows[r][j] * row_of(b, j)[v];
    }
    for (int j = shared; j < top; j++)
        UNROLLED_FOR (int v = 0; v < count; v++) {
            const vector earlier = load_once(row_of(b, j) + v);
            UNROLLED_FOR (int r = 0; r < n_rows; r++)
                held[r][v] -= rows[r][j] * earlier;
        }
    UNROLLED_FOR (int r = 0; r < n_rows; r++)
        UNROLLED_FOR (int v = 0; v < count; v++) {
            if (r == 1 && first_column(b, top + 1) <= top)
                held[1][v] -= rows[1][top] * held[0][v];
            row_of(b, top + r)[v] = held[r][v] *= rows[r][top + r];
        }
}

/* For the unknowns before `end` of a panel, which is [unknown][PANEL_WIDTH]. */
static inline void substitute_panel(const vcf_envelope *envelope, const double *factor, int first,
                                    int end, double *panel)
{
    const block b = {envelope, factor, first, PANEL_WIDTH, panel};
    int top = first;
    for (; top + 2 <= end; top += 2)
        forward(BLOCK_VECTORS, 2, b, top);
    if (top < end)
        forward(BLOCK_VECTORS, 1, b, top);
}
