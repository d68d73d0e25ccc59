/* The residuals of the fits without each subject. Adjacent subjects with equally many rows are
 * solved together, with one in each lane. */
#include "lanes.h"
#include "table_rows.h"

enum { HELD_RESPONSES = 4 };

/* Writes L and the reciprocals of D, where L D L' is I - H. Returns the least pivots. */
static vector factor_complement(int64_t n, const double *hats, const lane_places *places,
                                int64_t stride, lane_matrix out, vector *restrict scaled)
{
    vector least = broadcast(1);
    for (int64_t i = 0; i < n; i++) {
        vector *row = entry(out, i, 0), pivot = 1 - gather(hats + i * stride + i, places);
        for (int64_t j = 0; j < i; j++) {
            const vector *earlier = entry(out, j, 0);
            vector rest = -gather(hats + i * stride + j, places);
            for (int64_t k = 0; k < j; k++)
                rest -= scaled[k] * earlier[k];
            scaled[j] = rest;
            row[j] = rest * earlier[j];
            pivot -= rest * row[j];
        }
        row[i] = 1 / pivot;
        least = lesser(pivot, least);
    }
    return least;
}

/* Several responses' substitutions overlap, where one would wait on its own sums. */
SPECIALIZED void solve(int count, int64_t n, lane_matrix factor, double *const *residuals,
                       const lane_places *rows, vector *restrict solved, double *const *out)
{
    vector rest[HELD_RESPONSES];
    for (int64_t i = 0; i < n; i++) {
        UNROLLED_FOR (int m = 0; m < count; m++)
            rest[m] = gather(residuals[m] + i, rows);
        for (int64_t k = 0; k < i; k++)
            UNROLLED_FOR (int m = 0; m < count; m++)
                rest[m] -= *entry(factor, i, k) * solved[k * count + m];
        UNROLLED_FOR (int m = 0; m < count; m++)
            solved[i * count + m] = rest[m];
    }
    for (int64_t i = n - 1; i >= 0; i--) {
        UNROLLED_FOR (int m = 0; m < count; m++)
            rest[m] = solved[i * count + m] * *entry(factor, i, i);
        for (int64_t k = n - 1; k > i; k--)
            UNROLLED_FOR (int m = 0; m < count; m++)
                rest[m] -= *entry(factor, k, i) * solved[k * count + m];
        UNROLLED_FOR (int m = 0; m < count; m++)
            scatter(solved[i * count + m] = rest[m], rows, out[m] + i);
    }
}

vcf_status SCREENING(delete_subjects)(const vcf_table *table, vcf_outcomes residuals,
                                      const double *inverse, double least,
                                      double *const *deleted_out)
{
    const int64_t most = vcf_pad(table->most_visits);
    vcf_arena arena = {0};
    double *scratch = VCF_NEW(&arena, double, most * table->width);
    double *hats = VCF_NEW(&arena, double, LANES *most *most);
    vector *columns = VCF_NEW(&arena, vector, HELD_RESPONSES * most);
    const lane_matrix factor = new_lane_matrix(most, most, &arena);
    for (int64_t done = 0, count; !arena.failed && done < table->n_subjects; done += count) {
        const int64_t *starts = table->starts + done, n = starts[1] - starts[0];
        const int64_t stride = 4 * vcf_divide_up(n, 4),
                      room = vcf_min(LANES, table->n_subjects - done);
        for (count = 0; count < room && starts[count + 1] - starts[count] == n; count++)
            sandwich_rows(table, starts[count], n, inverse, scratch, stride,
                          hats + count * n * stride);
        const lane_places squares = places_from(0, count, n * stride);
        const vector pivots = factor_complement(n, hats, &squares, stride, factor, columns);
        if (any_lane((bit_vector)(pivots <= least)))
            return vcf_finish(&arena, VCF_SINGULAR);
        lane_places rows = places_from(0, count, n);
        for (int lane = 0; lane < LANES; lane++)
            rows.at[lane] += starts[0];
        int64_t m = 0;
        for (; m + HELD_RESPONSES <= residuals.count; m += HELD_RESPONSES)
            solve(HELD_RESPONSES, n, factor, residuals.values + m, &rows, columns, deleted_out + m);
        for (; m < residuals.count; m++)
            solve(1, n, factor, residuals.values + m, &rows, columns, deleted_out + m);
    }
    return vcf_finish(&arena, VCF_OK);
}
