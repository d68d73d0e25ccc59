/* The passes that several responses take over a table, with one in each lane. */
#include "lanes.h"

enum { TILE_ROWS = 128 };

static inline int64_t rows_of(const vcf_table *table) { return table->starts[table->n_subjects]; }

/* Adds U'y over some rows to [coefficient]. `values` starts at the first of them. */
static inline void add_rows(const vcf_table *table, int64_t first, int64_t end,
                            const vector *values, vector *restrict sums)
{
    const int n_terms = table->n_terms;
    const double *entries = table->entries + first * n_terms * 4;
    const int32_t *columns = table->columns + first * n_terms;
    for (int64_t row = 0; row < end - first; row++) {
        const vector value = values[row];
        for (int term = 0; term < n_terms; term++) {
            vector *own = sums + *columns++;
            UNROLLED_FOR (int i = 0; i < 4; i++)
                own[i] += *entries++ * value;
        }
    }
}

vcf_status SCREENING(sum_rows)(const vcf_table *table, vcf_outcomes responses, double *sums_out)
{
    vcf_arena arena = {0};
    vector *sums = VCF_NEW(&arena, vector, table->width), tile[TILE_ROWS];
    for (int64_t first = 0; sums && first < responses.count; first += LANES) {
        const lane_arrays given = arrays_from(responses.values, first, responses.count);
        const lane_places columns = places_from(first, responses.count, table->width);
        clear((double *)sums, table->width * LANES);
        for (int64_t row = 0, end; row < rows_of(table); row = end) {
            end = vcf_min(row + TILE_ROWS, rows_of(table));
            gather_run(&given, row, end, tile);
            add_rows(table, row, end, tile, sums);
        }
        for (int64_t c = 0; c < table->width; c++)
            scatter(sums[c], &columns, sums_out + c);
    }
    return vcf_finish(&arena, VCF_OK);
}

/* Takes the fit from the `values` of some rows, and returns the sum of the squares left. */
static inline vector subtract_fit(const vcf_table *table, int64_t first, int64_t end,
                                  const vector *fit, vector *restrict values)
{
    const int n_terms = table->n_terms;
    const double *entries = table->entries + first * n_terms * 4;
    const int32_t *columns = table->columns + first * n_terms;
    vector squares = {0};
    for (int64_t row = 0; row < end - first; row++) {
        vector parts[4] = {{0}};
        for (int term = 0; term < n_terms; term++, columns++)
            UNROLLED_FOR (int i = 0; i < 4; i++)
                parts[i] += *entries++ * fit[*columns + i];
        values[row] -= (parts[0] + parts[1]) + (parts[2] + parts[3]);
        squares += values[row] * values[row];
    }
    return squares;
}

vcf_status SCREENING(residuals)(const vcf_table *table, vcf_outcomes responses,
                                const double *coefficients, double *const *residuals_out,
                                double *squares_out)
{
    vcf_arena arena = {0};
    vector *fit = VCF_NEW(&arena, vector, table->width), tile[TILE_ROWS];
    for (int64_t first = 0; fit && first < responses.count; first += LANES) {
        const lane_arrays given = arrays_from(responses.values, first, responses.count);
        const lane_arrays out = arrays_from(residuals_out, first, responses.count);
        const lane_places columns = places_from(first, responses.count, table->width);
        const lane_places each = places_from(first, responses.count, 1);
        for (int64_t c = 0; c < table->width; c++)
            fit[c] = gather(coefficients + c, &columns);
        vector squares = {0};
        for (int64_t row = 0, end; row < rows_of(table); row = end) {
            end = vcf_min(row + TILE_ROWS, rows_of(table));
            gather_run(&given, row, end, tile);
            squares += subtract_fit(table, row, end, fit, tile);
            scatter_run(tile, row, end, &out);
        }
        scatter(squares, &each, squares_out);
    }
    return vcf_finish(&arena, VCF_OK);
}
