/* The passes that several responses take over a table, with one in each lane. */
#include "lanes.h"

enum { TILE_ROWS = 128, TILE_SUBJECTS = 16 };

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

typedef struct {
    vector *values, *sums; /* [row of the tile] and [coefficient] */
    double *scores;        /* [lane][score][width] */
} score_tile;

/* Writes these subjects' scores, after the `n_before` that each lane already has. */
static void find_scores(const vcf_table *table, const int64_t *starts, int64_t count,
                        const lane_arrays *residuals, int64_t n_before, score_tile tile)
{
    const int64_t width = table->width;
    gather_run(residuals, starts[0], starts[count], tile.values);
    for (int64_t subject = 0; subject < count; subject++) {
        const vector *own = tile.values + starts[subject] - starts[0];
        add_rows(table, starts[subject], starts[subject + 1], own, tile.sums);
        lane_arrays out;
        for (int lane = 0; lane < LANES; lane++)
            out.of[lane] =
                tile.scores + (lane * (2 * TILE_SUBJECTS + 1) + n_before + subject) * width;
        scatter_run(tile.sums, 0, width, &out);
        clear((double *)tile.sums, width * LANES);
    }
}

vcf_status SCREENING(meats)(const vcf_table *table, vcf_outcomes residuals, double *const *deleted,
                            double *meats_out)
{
    const int64_t width = table->width, n_kinds = deleted ? 2 : 1,
                  step = 2 * TILE_SUBJECTS / n_kinds;
    const int64_t apart = (2 * TILE_SUBJECTS + 1) * width;
    vcf_arena arena = {0};
    const score_tile tile = {VCF_NEW(&arena, vector, step * table->most_visits),
                             VCF_NEW(&arena, vector, width), VCF_NEW(&arena, double, LANES *apart)};
    clear(meats_out, residuals.count * width * width);
    for (int64_t first = 0; !arena.failed && first < residuals.count; first += LANES)
        for (int64_t done = 0; done < table->n_subjects; done += step) {
            const int64_t count = vcf_min(step, table->n_subjects - done);
            for (int kind = 0; kind < n_kinds; kind++) {
                const lane_arrays given =
                    arrays_from(kind ? deleted : residuals.values, first, residuals.count);
                find_scores(table, table->starts + done, count, &given, kind * count, tile);
            }
            for (int64_t lane = 0; lane < vcf_min(LANES, residuals.count - first); lane++)
                add_outer_products(tile.scores + lane * apart, (int)(n_kinds * count), width,
                                   1 / (double)n_kinds, meats_out + (first + lane) * width * width);
        }
    for (double *meat = meats_out; meat < meats_out + residuals.count * width * width;
         meat += width * width)
        for (int64_t i = 1; i < width; i++)
            for (int64_t j = 0; j < i; j++)
                meat[j * width + i] = meat[i * width + j];
    return vcf_finish(&arena, VCF_OK);
}
