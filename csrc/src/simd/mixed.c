/* The normal likelihood of a mixed model and its derivatives. One pass reduces each subject's
 * residuals to a small matrix. The rest needs only those, and has a subject in each lane.
 *
 * A subject has C = Z'Z and S = Z'ee'Z. With M = I + L'CL and P = L M^-1 L', the inverse of its
 * covariance is I - Z P Z'. So with K = I - CP, H is KC and B is K S K'. */
#include "../arena.h"
#include "../random_curves.h"
#include "elementary.h"
#include "kernels.h"
#include "scoring.h"
#include "serial_sums.h"

enum { MOST = VCF_MAX_RANDOM, MOST_PAIRS = MOST * (MOST + 1) / 2 };

void KERNEL(subject_products)(const vcf_rows *rows, int64_t first, int64_t end, double *out)
{
    const vcf_correlation *model = rows->correlation;
    const vcf_column times = rows->time, residuals = rows->columns[rows->n_columns - 1];
    const int rank = model->rank, side = rank + 1;
    for (int64_t subject = first; subject < end; subject++) {
        double *own = out + subject * side * side, factors[MOST], crossed[MOST] = {0}, total = 0;
        vcf_random_gram gram = {0};
        for (int64_t row = rows->starts[subject]; row < rows->starts[subject + 1]; row++) {
            const double residual = vcf_value(&residuals, row);
            vcf_random_functions(model, vcf_value(&times, row), factors);
            vcf_add_to_gram(rank, factors, &gram);
            for (int half = 0; half < 2; half++)
                ((vcf_four *)crossed)[half] += ((const vcf_four *)factors)[half] * residual;
            total += residual * residual;
        }
        for (int a = 0; a < rank; a++) {
            for (int b = 0; b <= a; b++)
                own[a * side + b] = own[b * side + a] = vcf_gram_entry(&gram, a, b);
            own[a * side + rank] = own[rank * side + a] = crossed[a];
        }
        own[rank * side + rank] = total;
    }
}

typedef struct {
    vector at[MOST][MOST];
} matrix;

/* left times the transpose of right. */
SPECIALIZED void multiply(int n, const matrix *left, const matrix *right, matrix *restrict out)
{
    for (int a = 0; a < n; a++)
        for (int b = 0; b < n; b++) {
            vector sum = {0};
            for (int k = 0; k < n; k++)
                sum += left->at[a][k] * right->at[b][k];
            out->at[a][b] = sum;
        }
}

typedef struct {
    matrix gram, squares;
    vector total, weight; /* a lane without a subject has a weight of zero */
} subject_lanes;

SPECIALIZED void load_lanes(const vcf_mixed *model, int n, int64_t first, int64_t end,
                            subject_lanes *out)
{
    const int side = model->side;
    for (int lane = 0; lane < LANES; lane++) {
        const int64_t subject = vcf_min(first + lane, end - 1);
        const double *own = model->products + subject * side * side;
        const double *crossed = own + (side - 1) * side;
        const double *added = model->added ? model->added + subject * n * n : NULL;
        for (int a = 0; a < n; a++)
            for (int b = 0; b < n; b++) {
                out->gram.at[a][b][lane] = own[a * side + b];
                out->squares.at[a][b][lane] =
                    crossed[a] * crossed[b] + (added ? added[a * n + b] : 0);
            }
        out->total[lane] = crossed[side - 1];
        out->weight[lane] = first + lane < end ? model->weights[subject] : 0;
    }
}

/* Writes P and returns the determinant of M. Elimination turns M into a diagonal D, and the
 * same steps turn L into a matrix T with P = T D^-1 T'. */
SPECIALIZED vector find_posterior(int n, const matrix *root, const matrix *transposed,
                                  const matrix *gram, matrix *out)
{
    matrix half, system, reduced;
    for (int a = 0; a < n; a++)
        for (int b = 0; b < n; b++)
            reduced.at[a][b] = root->at[a][b];
    multiply(n, transposed, gram, &half);
    multiply(n, &half, transposed, &system);
    vector determinant = broadcast(1);
    for (int k = 0; k < n; k++) {
        const vector pivot = system.at[k][k] + 1, reciprocal = 1 / pivot;
        determinant *= pivot;
        for (int a = k + 1; a < n; a++) {
            const vector factor = system.at[a][k] * reciprocal;
            for (int b = k + 1; b <= a; b++)
                system.at[a][b] -= factor * system.at[b][k];
            for (int b = 0; b < n; b++)
                reduced.at[b][a] -= factor * reduced.at[b][k];
        }
        for (int b = 0; b < n; b++)
            half.at[b][k] = reduced.at[b][k] * reciprocal;
    }
    multiply(n, &half, &reduced, out);
    return determinant;
}

SPECIALIZED void pack(int n, const matrix *symmetric, vector *packed_out)
{
    for (int a = 0; a < n; a++)
        for (int b = 0; b <= a; b++)
            *packed_out++ = symmetric->at[a][b];
}

SPECIALIZED void add_lanes(int n, const matrix *root, const matrix *transposed,
                           const subject_lanes *own, vector *restrict sums)
{
    matrix posterior, complement, half, whole;
    const vector determinant = find_posterior(n, root, transposed, &own->gram, &posterior);
    multiply(n, &own->gram, &posterior, &complement);
    vector unexplained = own->total;
    for (int a = 0; a < n; a++)
        for (int b = 0; b < n; b++) {
            unexplained -= posterior.at[a][b] * own->squares.at[a][b];
            complement.at[a][b] = (double)(a == b) - complement.at[a][b];
        }
    sums[0] += own->weight * logarithm(determinant);
    sums[1] += own->weight * unexplained;

    const int pairs = n * (n + 1) / 2;
    vector packed[2 * MOST_PAIRS];
    multiply(n, &complement, &own->gram, &whole);
    pack(n, &whole, packed);
    multiply(n, &complement, &own->squares, &half);
    multiply(n, &half, &complement, &whole);
    pack(n, &whole, packed + pairs);
    for (int i = 0; i <= pairs; i++) {
        vector factor = own->weight;
        if (i > 0)
            factor *= packed[i - 1];
        for (int j = 0; j < 2 * pairs; j++)
            sums[2 + 2 * pairs * i + j] += factor * packed[j];
    }
}

SPECIALIZED void add_subjects(int n, const vcf_mixed *model, int64_t first, int64_t end,
                              vector *restrict sums)
{
    matrix root = {0}, transposed = {0};
    for (int a = 0; a < n; a++)
        for (int b = 0; b < n; b++)
            root.at[a][b] = transposed.at[b][a] = broadcast(model->root[a * n + b]);
    subject_lanes own = {0};
    for (int64_t subject = first; subject < end; subject += LANES) {
        load_lanes(model, n, subject, end, &own);
        add_lanes(n, &root, &transposed, &own, sums);
    }
}

vcf_status KERNEL(mixed_likelihood)(const vcf_mixed *model, int64_t first, int64_t end,
                                    double *sums_out)
{
    const int64_t count = vcf_mixed_sum_count(model->size);
    vcf_arena arena = {0};
    vector *sums = VCF_NEW(&arena, vector, count);
    if (!sums)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);
    switch (model->size) { /* every search for a size tries the first three */
    case 1: add_subjects(1, model, first, end, sums); break;
    case 2: add_subjects(2, model, first, end, sums); break;
    case 3: add_subjects(3, model, first, end, sums); break;
    default: add_subjects(model->size, model, first, end, sums);
    }
    for (int64_t i = 0; i < count; i++)
        for (int lane = 0; lane < LANES; lane++)
            sums_out[i] += sums[i][lane];
    return vcf_finish(&arena, VCF_OK);
}
