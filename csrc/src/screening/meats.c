/* The sums of the squares of the subjects' scores. A subject's rows are written out in full, so its
 * scores under several sets of residuals are one small product. */
#include "table_rows.h"

enum { TILE_SCORES = 32, TILE_RESPONSES = 8 };

typedef struct {
    double *rows;   /* [row of a subject][width] */
    double *scores; /* [response][score][width] */
    int64_t apart;  /* of the responses there */
} meat_scratch;

static void write_rows(const vcf_table *table, int64_t first, int64_t n, double *restrict out)
{
    clear(out, n * table->width);
    /* Each term goes over what the one before it wrote beyond its own coefficients. */
    for (int64_t j = 0; j < n; j++, out += table->width)
        for (int term = 0; term < table->n_terms; term++)
            *(quad *)(out + columns_of(table, first + j)[term]) =
                entries_of(table, first + j)[term];
}

SPECIALIZED void score_some(int n_sets, int n_vectors, const double *const *residuals, int64_t n,
                            const double *rows, int64_t width, int64_t column, double *const *out)
{
    vector sums[HELD_ROWS][HELD_VECTORS] = {{{0}}};
    for (int64_t j = 0; j < n; j++)
        UNROLLED_FOR (int v = 0; v < n_vectors; v++) {
            const vector own = load_once((const vector *)(rows + j * width + column) + v);
            UNROLLED_FOR (int set = 0; set < n_sets; set++)
                sums[set][v] += residuals[set][j] * own;
        }
    UNROLLED_FOR (int set = 0; set < n_sets; set++)
        UNROLLED_FOR (int v = 0; v < n_vectors; v++)
            ((vector *)(out[set] + column))[v] = sums[set][v];
}

SPECIALIZED void score(int n_sets, const double *const *residuals, int64_t n, const double *rows,
                       int64_t width, double *const *out)
{
    int64_t column = 0;
    for (; column + 2 * LANES <= width; column += 2 * LANES)
        score_some(n_sets, 2, residuals, n, rows, width, column, out);
    if (column < width)
        score_some(n_sets, 1, residuals, n, rows, width, column, out);
}

/* Writes one subject's scores, after the `n_before` that each response has. */
static void find_scores(const vcf_table *table, int64_t subject, vcf_outcomes residuals,
                        double *const *deleted, int64_t n_before, meat_scratch scratch)
{
    const int64_t first = table->starts[subject], n = table->starts[subject + 1] - first;
    const double *sets[2 * TILE_RESPONSES];
    double *out[2 * TILE_RESPONSES];
    int count = 0, done = 0;
    for (int64_t m = 0; m < residuals.count; m++)
        for (int kind = 0; kind < (deleted ? 2 : 1); kind++, count++) {
            sets[count] = (kind ? deleted : residuals.values)[m] + first;
            out[count] = scratch.scores + m * scratch.apart + (n_before + kind) * table->width;
        }
    write_rows(table, first, n, scratch.rows);
    for (; done + HELD_ROWS <= count; done += HELD_ROWS)
        score(HELD_ROWS, sets + done, n, scratch.rows, table->width, out + done);
    for (; done + 2 <= count; done += 2)
        score(2, sets + done, n, scratch.rows, table->width, out + done);
    if (done < count)
        score(1, sets + done, n, scratch.rows, table->width, out + done);
}

vcf_status SCREENING(meats)(const vcf_table *table, vcf_outcomes residuals, double *const *deleted,
                            double *meats_out)
{
    const int64_t width = table->width, n_kinds = deleted ? 2 : 1, step = TILE_SCORES / n_kinds;
    const int64_t apart = TILE_SCORES * width + 8;
    vcf_arena arena = {0};
    const meat_scratch scratch = {VCF_NEW(&arena, double, table->most_visits *width),
                                  VCF_NEW(&arena, double, TILE_RESPONSES *apart), apart};
    clear(meats_out, residuals.count * width * width);
    for (int64_t first = 0; !arena.failed && first < residuals.count; first += TILE_RESPONSES) {
        const vcf_outcomes some = {vcf_min(TILE_RESPONSES, residuals.count - first),
                                   residuals.values + first};
        for (int64_t done = 0; done < table->n_subjects; done += step) {
            const int64_t count = vcf_min(step, table->n_subjects - done);
            for (int64_t i = 0; i < count; i++)
                find_scores(table, done + i, some, deleted ? deleted + first : NULL, i * n_kinds,
                            scratch);
            for (int64_t m = 0; m < some.count; m++)
                add_outer_products(scratch.scores + m * apart, (int)(n_kinds * count), width,
                                   1 / (double)n_kinds, meats_out + (first + m) * width * width);
        }
    }
    for (int64_t m = 0; m < residuals.count; m++)
        mirror(width, meats_out + m * width * width);
    return vcf_finish(&arena, VCF_OK);
}
