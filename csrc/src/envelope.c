/* Symmetric positive definite systems in envelope storage.
 *
 * With unknowns ordered by time the normal equations are banded, apart from the few that act at
 * all times, which come last as a border. An envelope holds both, and the Cholesky factor has no
 * entry outside it. */
#include "envelope.h"

#include <float.h>
#include <math.h>

#include "arena.h"

static inline double dot(const double *a, const double *b, int first, int end)
{
    double sums[4] = {0};
    int k = first;
    for (; k + 4 <= end; k += 4)
        for (int lane = 0; lane < 4; lane++)
            sums[lane] += a[k + lane] * b[k + lane];
    for (; k < end; k++)
        sums[0] += a[k] * b[k];
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

int vcf_cholesky(const vcf_envelope *envelope, double *matrix)
{
    for (int i = 0; i < envelope->size; i++) {
        double *row = matrix + vcf_row_offset(envelope, i);
        int first = vcf_first_column(envelope, i);
        for (int j = first; j < i; j++) {
            const double *above = matrix + vcf_row_offset(envelope, j);
            int shared = (int)vcf_max(first, vcf_first_column(envelope, j));
            row[j] = (row[j] - dot(row, above, shared, j)) * above[j];
        }
        double pivot = row[i] - dot(row, row, first, i);
        if (!(pivot > 8 * DBL_EPSILON * row[i]))
            return 0;
        row[i] = 1 / sqrt(pivot);
    }
    return 1;
}

void vcf_solve_one(const vcf_envelope *envelope, const double *factor, double *vector)
{
    for (int i = 0; i < envelope->size; i++) {
        const double *row = factor + vcf_row_offset(envelope, i);
        vector[i] = (vector[i] - dot(row, vector, vcf_first_column(envelope, i), i)) * row[i];
    }
    for (int i = envelope->size - 1; i >= 0; i--) {
        const double *row = factor + vcf_row_offset(envelope, i);
        double solved = vector[i] *= row[i];
        for (int j = vcf_first_column(envelope, i); j < i; j++)
            vector[j] -= row[j] * solved;
    }
}

/* Pivots alone can hide a dependence; inverse iteration does not. */
static double least_scaled_eigenvalue(const vcf_envelope *envelope, const double *factor,
                                      const double *scales, double *vector)
{
    int size = envelope->size;
    for (int i = 0; i < size; i++)
        vector[i] = vcf_starting_value(i);
    double length = sqrt(dot(vector, vector, 0, size));
    for (int step = 0; step < VCF_INVERSE_ITERATIONS; step++) {
        for (int i = 0; i < size; i++)
            vector[i] *= scales[i] / length;
        vcf_solve_one(envelope, factor, vector);
        for (int i = 0; i < size; i++)
            vector[i] *= scales[i];
        length = sqrt(dot(vector, vector, 0, size));
    }
    return isfinite(length) ? 1 / length : 0;
}

double vcf_factor_one(vcf_cholesky_kernel *cholesky, const vcf_envelope *envelope, double floor,
                      double *matrix, double *scratch)
{
    double *scales = scratch, greatest = 0;
    for (int i = 0; i < envelope->size; i++) {
        scales[i] = matrix[vcf_row_offset(envelope, i) + i];
        greatest = fmax(greatest, scales[i]);
    }
    for (int i = 0; i < envelope->size; i++)
        scales[i] = sqrt(fmax(scales[i], floor * greatest));
    return cholesky(envelope, matrix, scratch + envelope->size)
               ? least_scaled_eigenvalue(envelope, matrix, scales, scratch + envelope->size)
               : 0;
}

void vcf_multiply(const vcf_envelope *envelope, int count, int shared, const double *matrices,
                  const double *vectors, double *products_out)
{
    for (int64_t index = 0; index < count; index++) {
        const double *matrix = matrices + (shared ? 0 : index * vcf_entry_count(envelope));
        const double *vector = vectors + index * envelope->size;
        double *product = products_out + index * envelope->size;
        for (int i = 0; i < envelope->size; i++) {
            const double *row = matrix + vcf_row_offset(envelope, i);
            int first = vcf_first_column(envelope, i);
            product[i] = dot(row, vector, first, i + 1);
            for (int j = first; j < i; j++)
                product[j] += row[j] * vector[i];
        }
    }
}

/* Takahashi's recurrence: column j of the inverse follows from the later rows that reach it. */
void vcf_invert_within_using(const vcf_envelope *envelope, const double *factor, int *scratch,
                             double *inverse_out)
{
    int *reaching = scratch, count = 0;
    for (int j = envelope->size - 1; j >= 0; j--) {
        int kept = 0;
        for (int a = 0; a < count; a++)
            if (vcf_first_column(envelope, reaching[a]) <= j)
                reaching[kept++] = reaching[a];
        count = kept;

        int64_t diagonal = vcf_row_offset(envelope, j) + j;
        double remainder = factor[diagonal];
        for (int a = 0; a < count; a++) {
            double sum = 0;
            for (int b = 0; b < count; b++)
                sum += inverse_out[vcf_symmetric_index(envelope, reaching[a], reaching[b])] *
                       factor[vcf_row_offset(envelope, reaching[b]) + j];
            int64_t entry = vcf_row_offset(envelope, reaching[a]) + j;
            inverse_out[entry] = -sum * factor[diagonal];
            remainder -= inverse_out[entry] * factor[entry];
        }
        inverse_out[diagonal] = remainder * factor[diagonal];
        reaching[count++] = j;
    }
}

vcf_status vcf_invert_within(const vcf_envelope *envelope, const double *factor,
                             double *inverse_out)
{
    vcf_arena arena = {0};
    int *scratch = VCF_NEW(&arena, int, envelope->size);
    if (scratch)
        vcf_invert_within_using(envelope, factor, scratch, inverse_out);
    return vcf_finish(&arena, VCF_OK);
}

double vcf_trace_of_product(const vcf_envelope *envelope, const double *a, const double *b)
{
    double trace = 0;
    for (int i = 0; i < envelope->size; i++) {
        int64_t offset = vcf_row_offset(envelope, i);
        trace += 2 * dot(a + offset, b + offset, vcf_first_column(envelope, i), i) +
                 a[offset + i] * b[offset + i];
    }
    return trace;
}
