/* Forward and back substitution for many right-hand sides, which lie across the vector lanes. */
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

static void solve_column(const vcf_envelope *envelope, const double *factor, int64_t stride,
                         double *column)
{
    for (int i = 0; i < envelope->size; i++) {
        const double *row = factor + vcf_row_offset(envelope, i);
        double remainder = column[i * stride];
        for (int j = vcf_first_column(envelope, i); j < i; j++)
            remainder -= row[j] * column[j * stride];
        column[i * stride] = remainder * row[i];
    }
    for (int i = envelope->size - 1; i >= 0; i--) {
        const double *row = factor + vcf_row_offset(envelope, i);
        double solved = column[i * stride] *= row[i];
        for (int j = vcf_first_column(envelope, i); j < i; j++)
            column[j * stride] -= row[j] * solved;
    }
}

static int solve_whole_vectors(block b, int n_vectors)
{
    int done = 0;
    for (; done + BLOCK_VECTORS * LANES <= n_vectors;
         done += BLOCK_VECTORS * LANES, b.vectors += BLOCK_VECTORS * LANES)
        solve_vectors(BLOCK_VECTORS, b);
    for (; done + LANES <= n_vectors; done += LANES, b.vectors += LANES)
        solve_vectors(1, b);
    return done;
}

void KERNEL(invert_columns)(const vcf_envelope *envelope, const double *factor, int first, int end,
                            int64_t width, double *inverse)
{
    for (int i = first; i < end && i < envelope->size; i++)
        inverse[i * width + i] = 1;
    solve_whole_vectors((block){envelope, factor, first, width, inverse + first}, end - first);
}

void KERNEL(solve)(const vcf_envelope *envelope, const double *factor, int n_vectors,
                   int64_t stride, double *vectors)
{
    int done = solve_whole_vectors((block){envelope, factor, 0, stride, vectors}, n_vectors);
    for (; done < n_vectors; done++)
        solve_column(envelope, factor, stride, vectors + done);
}
