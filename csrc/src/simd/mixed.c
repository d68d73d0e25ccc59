/* The normal likelihood of a mixed model and its derivatives. One pass reduces each subject's
 * residuals to a small matrix. The rest needs only those. */
#include "../arena.h"
#include "../random_curves.h"
#include "kernels.h"
#include "mixed_lanes.h"
#include "scoring.h"
#include "serial_sums.h"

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

SPECIALIZED void add_subjects(int n, const vcf_mixed *model, int64_t first, int64_t end,
                              vector *restrict sums)
{
    small_square root = {0}, transposed = {0};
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
