/* Cross-validation from the folds' sums alone, with one fold in each vector lane.
 *
 * The fit without a fold has unknowns x. On that fold's equations G and b it leaves the score
 * s = b - G x, and lowers the sum of squares by x'(b + s). With v solving the fit's equations for
 * s, the loss changes by 2 v'(dS)x when the penalty S changes by dS. */
#include "../arena.h"
#include "kernels.h"
#include "lane_systems.h"

/* The matrix has a vector for each entry, or one number for all lanes if it is `shared`. */
SPECIALIZED void multiply(const vcf_envelope *envelope, const double *matrix, int shared,
                          const vector *values, vector *restrict product_out)
{
    for (int i = 0; i < envelope->size; i++) {
        const int64_t row = vcf_row_offset(envelope, i);
        const vector own = values[i];
        vector sum = {0};
        product_out[i] = sum;
        for (int j = vcf_first_column(envelope, i); j <= i; j++) {
            vector entry = shared ? broadcast(matrix[row + j]) : ((const vector *)matrix)[row + j];
            sum += entry * values[j];
            product_out[j] += entry * own;
        }
        product_out[i] = sum;
    }
}

static void score_lanes(const vcf_envelope *envelope, const vcf_folds *folds, int64_t first,
                        int count, vector *scratch)
{
    const int size = envelope->size;
    const int64_t n_entries = vcf_entry_count(envelope);
    vector *factor = scratch, *held = factor + n_entries, *unknowns = held + n_entries;
    vector *scores = unknowns + size, *product = scores + size;

    interleave(folds->training_grams + first * n_entries, n_entries, count, factor);
    for (int64_t i = 0; folds->penalty && i < n_entries; i++)
        factor[i] += folds->penalty[i];
    const vector margins = folds->penalty
                               ? WHERE(cholesky(envelope, factor), broadcast(1))
                               : factor_with_margins(envelope, folds->floor, factor, unknowns);
    separate(&margins, 1, count, folds->margins + first);
    interleave(folds->training_rhs + first * size, size, count, unknowns);
    solve(envelope, factor, unknowns);

    interleave(folds->held_grams + first * n_entries, n_entries, count, held);
    interleave(folds->held_rhs + first * size, size, count, scores);
    multiply(envelope, (const double *)held, 0, unknowns, product);
    vector explained = {0};
    for (int i = 0; i < size; i++) {
        explained += unknowns[i] * (2 * scores[i] - product[i]);
        scores[i] -= product[i];
    }
    separate(&explained, 1, count, folds->explained + first);
    if (folds->gradients || folds->steps)
        solve(envelope, factor, scores);
    if (folds->steps) {
        separate(unknowns, size, count, folds->unknowns + first * size);
        separate(scores, size, count, folds->steps + first * size);
    }
    if (!folds->gradients)
        return;
    multiply(envelope, folds->penalty, 1, unknowns, product);
    for (int i = 0; i < size; i++)
        product[i] *= 2 * scores[i];
    separate(product, size, count, folds->gradients + first * size);
}

vcf_status KERNEL(score_folds)(const vcf_envelope *envelope, const vcf_folds *folds, int first,
                               int end)
{
    vcf_arena arena = {0};
    vector *scratch = VCF_NEW(&arena, vector, 2 * vcf_entry_count(envelope) + 3 * envelope->size);
    for (; scratch && first < end; first += LANES)
        score_lanes(envelope, folds, first, (int)vcf_min(LANES, end - first), scratch);
    return vcf_finish(&arena, VCF_OK);
}
