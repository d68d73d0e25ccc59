/* Products of dense or banded matrices with many vectors, which lie across the lanes. */
#include "../envelope.h"
#include "dense.h"
#include "kernels.h"

/* A panel this deep stays in the nearest cache while the rows pass over it. */
enum { PANEL_DEPTH = 160 };

void KERNEL(multiply_dense)(const vcf_product *product, int64_t first_row, int64_t end_row)
{
    block_product panel = *product;
    for (int64_t done = 0; done < product->depth; done += PANEL_DEPTH) {
        panel.left = product->left + done * product->depth_step;
        panel.right = product->right + done * product->width;
        panel.depth = vcf_min(PANEL_DEPTH, product->depth - done);
        panel.sign = done && product->sign == 0 ? 1 : product->sign;
        for (int64_t column = 0, end; column < panel.width; column = end) {
            end = end_of_block(column, panel.width, LANES);
            int64_t row = first_row;
            for (; row + HELD_ROWS <= end_row; row += HELD_ROWS)
                multiply_up_to(HELD_ROWS, panel, row, column, end);
            for (; row < end_row; row++)
                multiply_up_to(1, panel, row, column, end);
        }
    }
}

SPECIALIZED void multiply_columns(int count, const vcf_envelope *envelope, const double *matrix,
                                  int64_t width, const double *vectors, double *restrict products)
{
    for (int i = 0; i < envelope->size; i++) {
        const double *row = matrix + vcf_row_offset(envelope, i);
        vector own[2 * LINE_VECTORS], sums[2 * LINE_VECTORS];
        UNROLLED_FOR (int v = 0; v < count; v++) {
            own[v] = ((const vector *)(vectors + i * width))[v];
            sums[v] = row[i] * own[v];
        }
        for (int j = vcf_first_column(envelope, i); j < i; j++) {
            const double entry = row[j];
            UNROLLED_FOR (int v = 0; v < count; v++) {
                sums[v] += entry * ((const vector *)(vectors + j * width))[v];
                ((vector *)(products + j * width))[v] += entry * own[v];
            }
        }
        UNROLLED_FOR (int v = 0; v < count; v++)
            ((vector *)(products + i * width))[v] = sums[v];
    }
}

void KERNEL(multiply_banded)(const vcf_envelope *envelope, const double *matrix, int64_t width,
                             const double *vectors, double *products_out)
{
    int64_t done = 0;
    for (; done + 16 <= width; done += 16)
        multiply_columns(2 * LINE_VECTORS, envelope, matrix, width, vectors + done,
                         products_out + done);
    if (done < width)
        multiply_columns(LINE_VECTORS, envelope, matrix, width, vectors + done,
                         products_out + done);
}
