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

void KERNEL(multiply_lower)(const vcf_product *product, int64_t first_row, int64_t end_row)
{
    for (int64_t row = first_row, count; row < end_row; row += count) {
        count = row + HELD_ROWS <= end_row ? HELD_ROWS : 1;
        for (int64_t column = 0, end, last = vcf_pad(row + count); column < last; column = end) {
            end = end_of_block(column, last, LANES);
            if (count == HELD_ROWS)
                multiply_up_to(HELD_ROWS, *product, row, column, end);
            else
                multiply_up_to(1, *product, row, column, end);
        }
    }
}

/* A penalty has few entries within its envelope, so zeros are passed over. */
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
            if (entry == 0)
                continue;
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

/* Adds one or two rows' part in the forms, from the lower triangle. Two rows share their loads. */
SPECIALIZED void add_forms(int count, int n_rows, int top, const vcf_envelope *envelope,
                           const double *matrix, int64_t width, const double *vectors,
                           vector *forms)
{
    const int shared = (int)vcf_min(top, vcf_max(vcf_first_column(envelope, top),
                                                 vcf_first_column(envelope, top + n_rows - 1)));
    const double *rows[2];
    vector sums[2][2 * LINE_VECTORS] = {{{0}}};
    UNROLLED_FOR (int r = 0; r < n_rows; r++) {
        rows[r] = matrix + vcf_row_offset(envelope, top + r);
        for (int j = vcf_first_column(envelope, top + r); j < shared; j++)
            UNROLLED_FOR (int v = 0; v < count; v++)
                sums[r][v] += rows[r][j] * ((const vector *)(vectors + j * width))[v];
    }
    for (int j = shared; j < top; j++)
        UNROLLED_FOR (int v = 0; v < count; v++) {
            const vector earlier = load_once((const vector *)(vectors + j * width) + v);
            UNROLLED_FOR (int r = 0; r < n_rows; r++)
                sums[r][v] += rows[r][j] * earlier;
        }
    UNROLLED_FOR (int r = 0; r < n_rows; r++)
        UNROLLED_FOR (int v = 0; v < count; v++) {
            const vector own = ((const vector *)(vectors + (top + r) * width))[v];
            if (r == 1 && vcf_first_column(envelope, top + 1) <= top)
                sums[1][v] += rows[1][top] * ((const vector *)(vectors + top * width))[v];
            forms[v] += own * (2 * sums[r][v] + rows[r][top + r] * own);
        }
}

SPECIALIZED void find_some_forms(int count, const vcf_envelope *envelope, const double *matrix,
                                 int64_t width, const double *vectors, double *forms_out)
{
    vector forms[2 * LINE_VECTORS] = {{0}};
    int top = 0;
    for (; top + 2 <= envelope->size; top += 2)
        add_forms(count, 2, top, envelope, matrix, width, vectors, forms);
    if (top < envelope->size)
        add_forms(count, 1, top, envelope, matrix, width, vectors, forms);
    UNROLLED_FOR (int v = 0; v < count; v++)
        ((vector *)forms_out)[v] = forms[v];
}

void KERNEL(find_forms)(const vcf_envelope *envelope, const double *matrix, int64_t width,
                        const double *vectors, double *forms_out)
{
    int64_t done = 0;
    for (; done + 16 <= width; done += 16)
        find_some_forms(2 * LINE_VECTORS, envelope, matrix, width, vectors + done,
                        forms_out + done);
    if (done < width)
        find_some_forms(LINE_VECTORS, envelope, matrix, width, vectors + done, forms_out + done);
}
