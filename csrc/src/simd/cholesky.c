/* The Cholesky factor of one wide envelope, a panel of rows at a time.
 *
 * Left of the diagonal block, a panel's rows solve the triangle above them, so they are found
 * across the vector lanes. Entries outside the envelope stay exactly zero. */
#include <float.h>
#include <math.h>
#include <string.h>

#include "kernels.h"
#include "substitution.h"

/* The block is [column][row of the panel]. */
static int factor_diagonal_block(int count, const double *diagonal, double *square)
{
    for (int c = 0; c < count; c++) {
        vector *column = (vector *)(square + c * PANEL_WIDTH);
        const double pivot = square[c * PANEL_WIDTH + c];
        if (!(pivot > 8 * DBL_EPSILON * diagonal[c]))
            return 0;
        const double reciprocal = 1 / sqrt(pivot);
        UNROLLED_FOR (int v = 0; v < BLOCK_VECTORS; v++)
            column[v] *= reciprocal;
        for (int later = c + 1; later < count; later++) {
            const double entry = square[c * PANEL_WIDTH + later];
            UNROLLED_FOR (int v = 0; v < BLOCK_VECTORS; v++)
                ((vector *)(square + later * PANEL_WIDTH))[v] -= entry * column[v];
        }
        square[c * PANEL_WIDTH + c] = reciprocal;
    }
    return 1;
}

static int factor_panel(const vcf_envelope *envelope, int top, int count, double *matrix,
                        double *panel)
{
    int first = top;
    for (int r = 0; r < count; r++)
        first = (int)vcf_min(first, vcf_first_column(envelope, top + r));
    double *left = panel + first * PANEL_WIDTH, *square = panel + top * PANEL_WIDTH;
    double diagonal[PANEL_WIDTH];
    memset(left, 0, (size_t)(top + count - first) * PANEL_WIDTH * sizeof(double));
    for (int r = 0; r < count; r++) {
        const double *row = matrix + vcf_row_offset(envelope, top + r);
        for (int j = vcf_first_column(envelope, top + r); j <= top + r; j++)
            panel[j * PANEL_WIDTH + r] = row[j];
        diagonal[r] = row[top + r];
    }
    substitute_panel(envelope, matrix, first, top, panel);
    KERNEL(multiply_dense)(
        &(vcf_product){left, left, 1, PANEL_WIDTH, top - first, PANEL_WIDTH, -1, square}, 0, count);
    if (!factor_diagonal_block(count, diagonal, square))
        return 0;
    for (int r = 0; r < count; r++) {
        double *row = matrix + vcf_row_offset(envelope, top + r);
        for (int j = vcf_first_column(envelope, top + r); j <= top + r; j++)
            row[j] = panel[j * PANEL_WIDTH + r];
    }
    return 1;
}

int KERNEL(cholesky)(const vcf_envelope *envelope, double *matrix, double *scratch)
{
    if (!vcf_is_wide(envelope))
        return vcf_cholesky(envelope, matrix);
    for (int top = 0; top < envelope->size; top += PANEL_WIDTH)
        if (!factor_panel(envelope, top, (int)vcf_min(PANEL_WIDTH, envelope->size - top), matrix,
                          scratch))
            return 0;
    return 1;
}
