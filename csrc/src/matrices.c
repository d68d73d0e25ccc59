#include "matrices.h"

#include <float.h>
#include <math.h>
#include <string.h>

#include "parallel.h"

enum { ROWS_PER_TASK = 64, MOST_SWEEPS = 60 };

static vcf_status multiply_some(vcf_job_task task)
{
    task.kernels->multiply_dense(task.data, task.first, task.end);
    return VCF_OK;
}

vcf_status vcf_multiply_dense(const vcf_context *context, int64_t n_rows, vcf_product product)
{
    const double cost = 0.06 * ROWS_PER_TASK * (double)(product.depth * product.width);
    if (n_rows > ROWS_PER_TASK)
        return vcf_run_chunks(context, vcf_cut(n_rows, ROWS_PER_TASK), cost, multiply_some,
                              &product);
    vcf_kernels_for(context->isa)->multiply_dense(&product, 0, n_rows);
    return VCF_OK;
}

void vcf_transpose(int64_t n_rows, int64_t n_columns, const double *matrix, int64_t width,
                   double *transposed_out)
{
    for (int64_t top = 0; top < n_rows; top += 8)
        for (int64_t j = 0, end = vcf_min(top + 8, n_rows); j < n_columns; j++)
            for (int64_t i = top; i < end; i++)
                transposed_out[j * width + i] = matrix[i * n_columns + j];
}

void vcf_mirror_lower(int64_t size, int64_t width, double *matrix)
{
    for (int64_t top = 0; top < size; top += 8)
        for (int64_t j = 0, end = vcf_min(top + 8, size); j < end; j++)
            for (int64_t i = vcf_max(top, j + 1); i < end; i++)
                matrix[j * width + i] = matrix[i * width + j];
}

vcf_envelope vcf_full_envelope(int size, vcf_arena *arena)
{
    int64_t *row_starts = VCF_NEW(arena, int64_t, size + 1);
    for (int row = 0; row_starts && row < size; row++)
        row_starts[row + 1] = row_starts[row] + row + 1;
    return (vcf_envelope){size, row_starts};
}

/* Householder's reflections leave a tridiagonal matrix, which is Q M Q'. Writes Q and the entries
 * beside the diagonal. */
static void tridiagonalize(int n, double *restrict m, double *restrict q, double *restrict beside,
                           double *restrict moved)
{
    memset(q, 0, (size_t)n * (size_t)n * sizeof(double));
    for (int i = 0; i < n; i++)
        q[i * n + i] = 1;
    for (int k = 0; k + 1 < n; k++) {
        double *normal = m + k * n, tail = 0;
        for (int i = k + 2; i < n; i++)
            tail += normal[i] * normal[i];
        beside[k] = normal[k + 1];
        if (tail < DBL_MIN / DBL_EPSILON)
            continue;
        beside[k] = -copysign(sqrt(tail + beside[k] * beside[k]), beside[k]);
        normal[k + 1] -= beside[k];
        const double scale = sqrt(2 / (tail + normal[k + 1] * normal[k + 1]));
        for (int i = k + 1; i < n; i++)
            normal[i] *= scale;

        memset(moved, 0, (size_t)n * sizeof(double));
        for (int i = k + 1; i < n; i++)
            for (int j = k + 1; j < n; j++)
                moved[j] += normal[i] * m[i * n + j];
        double along = 0;
        for (int i = k + 1; i < n; i++)
            along += normal[i] * moved[i] / 2;
        for (int i = k + 1; i < n; i++)
            moved[i] -= along * normal[i];
        for (int i = k + 1; i < n; i++)
            for (int j = k + 1; j < n; j++)
                m[i * n + j] -= normal[i] * moved[j] + moved[i] * normal[j];

        memset(moved, 0, (size_t)n * sizeof(double));
        for (int i = k + 1; i < n; i++)
            for (int j = 0; j < n; j++)
                moved[j] += normal[i] * q[i * n + j];
        for (int i = k + 1; i < n; i++)
            for (int j = 0; j < n; j++)
                q[i * n + j] -= normal[i] * moved[j];
    }
}

/* One implicit QR step with Wilkinson's shift, on rows `first` to `last`. */
static void chase_bulge(int n, int first, int last, double *diagonal, double *beside, double *q)
{
    const double half = (diagonal[last - 1] - diagonal[last]) / 2;
    const double square = beside[last - 1] * beside[last - 1];
    const double shift =
        diagonal[last] - square / (half + copysign(sqrt(half * half + square), half));
    double x = diagonal[first] - shift, bulge = beside[first];
    for (int k = first; k < last; k++) {
        const double length = sqrt(x * x + bulge * bulge);
        const double c = length > 0 ? x / length : 1, s = length > 0 ? bulge / length : 0;
        if (k > first)
            beside[k - 1] = length;
        const double turn = s * (diagonal[k + 1] - diagonal[k]) + 2 * c * beside[k];
        diagonal[k] += s * turn;
        diagonal[k + 1] -= s * turn;
        x = beside[k] = c * turn - beside[k];
        if (k + 1 < last) {
            bulge = s * beside[k + 1];
            beside[k + 1] *= c;
        }
        double *restrict above = q + k * n, *restrict below = above + n;
        for (int j = 0; j < n; j++) {
            const double a = above[j], b = below[j];
            above[j] = c * a + s * b;
            below[j] = c * b - s * a;
        }
    }
}

static int is_coupled(const double *diagonal, const double *beside, int k)
{
    return fabs(beside[k]) > DBL_EPSILON / 4 * (fabs(diagonal[k]) + fabs(diagonal[k + 1]));
}

void vcf_eigen(int size, double *matrix, double *values_out, double *scratch)
{
    double *beside = scratch, *diagonal = beside + size, *q = diagonal + size;
    tridiagonalize(size, matrix, q, beside, diagonal);
    for (int i = 0; i < size; i++)
        diagonal[i] = matrix[i * size + i];
    for (int last = size - 1; last > 0; last--)
        for (int sweep = 0; sweep < MOST_SWEEPS && is_coupled(diagonal, beside, last - 1);
             sweep++) {
            int first = last - 1;
            while (first > 0 && is_coupled(diagonal, beside, first - 1))
                first--;
            chase_bulge(size, first, last, diagonal, beside, q);
        }
    for (int i = 0; i < size; i++) {
        int least = 0;
        for (int j = 1; j < size; j++)
            least = diagonal[j] < diagonal[least] ? j : least;
        values_out[i] = diagonal[least];
        diagonal[least] = INFINITY;
        memcpy(matrix + i * size, q + least * size, (size_t)size * sizeof(double));
    }
}
