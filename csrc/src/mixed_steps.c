#include "mixed_steps.h"

#include <math.h>
#include <string.h>

#include "matrices.h"

enum { MOST = VCF_MAX_RANDOM, MOST_ENTRIES = MOST * MOST };
typedef enum { EXPECTED, OBSERVED } table_half; /* h and b */

static int pair_number(int a, int b) { return a > b ? a * (a + 1) / 2 + b : b * (b + 1) / 2 + a; }

static double table_entry(const vcf_mixed_point *point, int row, table_half half, int a, int b)
{
    const int n_pairs = point->size * (point->size + 1) / 2;
    return point->table[(2 * row + (int)half) * n_pairs + pair_number(a, b)];
}

/* A square matrix, or its transpose. */
typedef struct {
    const double *entries;
    int is_transposed;
} operand;

static operand plain(const double *entries) { return (operand){entries, 0}; }
static operand transposed(const double *entries) { return (operand){entries, 1}; }

static void multiply(int n, operand left, const double *right, double *restrict out)
{
    memset(out, 0, (size_t)(n * n) * sizeof(double));
    for (int i = 0; i < n; i++)
        for (int k = 0; k < n; k++) {
            const double factor = left.entries[left.is_transposed ? k * n + i : i * n + k];
            for (int j = 0; j < n; j++)
                out[i * n + j] += factor * right[k * n + j];
        }
}

typedef struct {
    double coordinates[MOST_ENTRIES], inverse[MOST_ENTRIES];
    double gradient[MOST_ENTRIES]; /* of the deviance in G */
    double standard_gradient[MOST_ENTRIES];
} frame;

static void find_frame(const vcf_mixed_point *point, frame *out)
{
    const int n = point->size;
    double vectors[MOST_ENTRIES] = {0}, values[MOST], scratch[MOST * (MOST + 2)];
    for (int a = 0; a < n; a++)
        for (int b = 0; b < n; b++) {
            const double expected = table_entry(point, 0, EXPECTED, a, b);
            vectors[a * n + b] = expected / point->n_subjects;
            out->gradient[a * n + b] =
                expected - table_entry(point, 0, OBSERVED, a, b) / point->noise;
        }
    vcf_eigen(n, vectors, values, scratch);
    for (int k = 0; k < n; k++) {
        const double length = sqrt(fmax(values[k], 1e-12 * values[n - 1]));
        for (int a = 0; a < n; a++) {
            out->coordinates[a * n + k] = vectors[k * n + a] / length;
            out->inverse[k * n + a] = vectors[k * n + a] * length;
        }
    }
    multiply(n, plain(out->gradient), out->coordinates, scratch);
    multiply(n, transposed(out->coordinates), scratch, out->standard_gradient);
}

void vcf_mixed_coordinates(const vcf_mixed_point *point, double *coordinates_out)
{
    frame own;
    find_frame(point, &own);
    memcpy(coordinates_out, own.coordinates, (size_t)(point->size * point->size) * sizeof(double));
}

void vcf_mixed_starts(const vcf_mixed_point *point, double least, double *roots_out)
{
    const int n = point->size;
    double root[MOST_ENTRIES], matrix[MOST_ENTRIES], values[MOST], scratch[MOST * (MOST + 2)];
    frame own;
    find_frame(point, &own);
    multiply(n, plain(own.inverse), point->root, root);
    for (int steps = 1; steps >= 0; steps--, roots_out += n * n) {
        for (int a = 0; a < n; a++)
            for (int b = 0; b <= a; b++) {
                double sum = -steps * own.standard_gradient[a * n + b] / point->n_subjects;
                for (int k = 0; k < n; k++)
                    sum += root[a * n + k] * root[b * n + k];
                matrix[a * n + b] = matrix[b * n + a] = sum;
            }
        vcf_eigen(n, matrix, values, scratch);
        for (int k = 0; k < n; k++)
            for (int a = 0; a < n; a++)
                scratch[a * n + k] = matrix[k * n + a] * sqrt(fmax(values[k], least));
        multiply(n, plain(own.coordinates), scratch, roots_out);
    }
}

/* Of the deviance, in the entries of the root's change in the frame's coordinates. The scratch has
 * room for two more such Hessians. */
static void differentiate(const vcf_mixed_point *point, const frame *own, double *slopes_out,
                          double *hessian_out, double *scratch)
{
    const int n = point->size, count = n * n;
    double *changes = scratch, *half = scratch + count * count, *curvature = hessian_out;
    double through_noise[MOST_ENTRIES] = {0};
    memset(slopes_out, 0, (size_t)count * sizeof(double));
    for (int row = 0; row < count; row++)
        for (int column = 0; column < count; column++) {
            const int a = row / n, b = row % n, i = column / n, j = column % n;
            /* How the entry (a, b) of G changes with the entry (i, j) of the root. */
            const double change = changes[row * count + column] =
                own->coordinates[a * n + i] * point->root[b * n + j] +
                own->coordinates[b * n + i] * point->root[a * n + j];
            slopes_out[column] += own->gradient[row] * change;
            through_noise[column] += table_entry(point, 0, OBSERVED, a, b) * change / point->noise;
            const int outer = 1 + pair_number(a, j);
            curvature[row * count + column] =
                2 * table_entry(point, outer, OBSERVED, b, i) / point->noise -
                table_entry(point, outer, EXPECTED, b, i);
        }
    multiply(count, plain(curvature), changes, half);
    multiply(count, transposed(changes), half, hessian_out);
    for (int row = 0; row < count; row++)
        for (int column = 0; column <= row; column++) {
            double entry = hessian_out[row * count + column] -
                           through_noise[row] * through_noise[column] / point->n_rows;
            if (row % n == column % n)
                entry += 2 * own->standard_gradient[row / n * n + column / n];
            hessian_out[row * count + column] = hessian_out[column * count + row] = entry;
        }
}

vcf_status vcf_mixed_step(const vcf_mixed_point *point, double *step_out, double *gain_out)
{
    const int count = point->size * point->size;
    vcf_arena arena = {0};
    double *vectors = VCF_NEW(&arena, double, count *(3 * count + 2));
    if (!vectors)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);
    double slopes[MOST_ENTRIES], values[MOST_ENTRIES], step[MOST_ENTRIES] = {0}, squares = 0;
    frame own;
    find_frame(point, &own);
    differentiate(point, &own, slopes, vectors, vectors + count * count);
    vcf_eigen(count, vectors, values, vectors + count * count);

    /* Turning the root changes nothing, so some curvatures are zero. The damping fades as the slope
     * does, which keeps the convergence quadratic. */
    for (int i = 0; i < count; i++)
        squares += slopes[i] * slopes[i];
    const double damping = sqrt(squares) + 1e-9 * point->n_subjects;
    *gain_out = 0;
    for (int k = 0; k < count; k++) {
        double along = 0;
        for (int i = 0; i < count; i++)
            along += slopes[i] * vectors[k * count + i];
        const double length = along / (fabs(values[k]) + damping);
        *gain_out += length * along / 2;
        for (int i = 0; i < count; i++)
            step[i] -= length * vectors[k * count + i];
    }
    multiply(point->size, plain(own.coordinates), step, step_out);
    return vcf_finish(&arena, VCF_OK);
}
