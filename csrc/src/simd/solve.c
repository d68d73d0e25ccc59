/* Forward and back substitution for many right-hand sides, which lie across the vector lanes. */
#include <string.h>

#include "kernels.h"
#include "substitution.h"

SPECIALIZED void backward(int count, int n_rows, const block b, int top)
{
    const int shared =
        (int)vcf_min(top, vcf_max(first_column(b, top), first_column(b, top + n_rows - 1)));
    const double *rows[2];
    vector held[2][BLOCK_VECTORS];
    UNROLLED_FOR (int r = n_rows - 1; r >= 0; r--) {
        rows[r] = b.factor + vcf_row_offset(b.envelope, top + r);
        UNROLLED_FOR (int v = 0; v < count; v++) {
            held[r][v] = row_of(b, top + r)[v];
            if (r + 1 < n_rows && first_column(b, top + 1) <= top)
                held[0][v] -= rows[1][top] * held[1][v];
            row_of(b, top + r)[v] = held[r][v] *= rows[r][top + r];
        }
        for (int j = first_column(b, top + r); j < shared; j++) {
            const double entry = rows[r][j];
            UNROLLED_FOR (int v = 0; v < count; v++)
                row_of(b, j)[v] -= entry * held[r][v];
        }
    }
    for (int j = shared; j < top; j++) {
        const double upper = rows[0][j], lower = rows[n_rows - 1][j];
        UNROLLED_FOR (int v = 0; v < count; v++) {
            vector rest = row_of(b, j)[v];
            if (n_rows == 2)
                rest -= lower * held[1][v];
            row_of(b, j)[v] = rest - upper * held[0][v];
        }
    }
}

SPECIALIZED void solve_vectors(int count, const block b)
{
    int top = b.first;
    for (; top + 2 <= b.envelope->size; top += 2)
        forward(count, 2, b, top);
    if (top < b.envelope->size) {
        forward(count, 1, b, top);
        backward(count, 1, b, top);
    }
    for (top -= 2; top >= b.first; top -= 2)
        backward(count, 2, b, top);
}

/* In the panel a block's rows are adjacent, and stay in the nearest cache. */
static void solve_in_panel(block b, int n_vectors, double *panel)
{
    const size_t bytes = (size_t)n_vectors * sizeof(double);
    const int count = (int)vcf_divide_up(n_vectors, LANES);
    const block packed = {b.envelope, b.factor, b.first, count * LANES, panel};
    for (int i = b.first; i < b.envelope->size; i++) {
        row_of(packed, i)[count - 1] = (vector){0};
        if (n_vectors == PANEL_WIDTH)
            memcpy(row_of(packed, i), row_of(b, i), PANEL_WIDTH * sizeof(double));
        else
            memcpy(row_of(packed, i), row_of(b, i), bytes);
    }
    switch (count) {
    case 1: solve_vectors(1, packed); break;
    case 2: solve_vectors(2, packed); break;
    case 3: solve_vectors(3, packed); break;
    default: solve_vectors(BLOCK_VECTORS, packed);
    }
    for (int i = b.first; i < b.envelope->size; i++)
        if (n_vectors == PANEL_WIDTH)
            memcpy(row_of(b, i), row_of(packed, i), PANEL_WIDTH * sizeof(double));
        else
            memcpy(row_of(b, i), row_of(packed, i), bytes);
}

static void solve_block(block b, int n_vectors, double *scratch)
{
    for (int done = 0; done < n_vectors; done += PANEL_WIDTH, b.vectors += PANEL_WIDTH)
        solve_in_panel(b, (int)vcf_min(PANEL_WIDTH, n_vectors - done), scratch);
}

void KERNEL(invert_columns)(const vcf_envelope *envelope, const double *factor, int first, int end,
                            int64_t width, double *inverse, double *scratch)
{
    for (int i = first; i < end && i < envelope->size; i++)
        inverse[i * width + i] = 1;
    solve_block((block){envelope, factor, first, width, inverse + first}, end - first, scratch);
}

void KERNEL(solve)(const vcf_envelope *envelope, const double *factor, int n_vectors,
                   int64_t stride, double *vectors, double *scratch)
{
    solve_block((block){envelope, factor, 0, stride, vectors}, n_vectors, scratch);
}
