/* The passes that one response's fit takes over a table. */
#include "table_rows.h"

enum { TILE_SUBJECTS = 24 };

vcf_status SCREENING(sum_rows)(const vcf_table *table, const double *response, double *sums_out)
{
    /* Runs that overlap would wait on each other's stores, so each first column has its own sums.
     */
    vcf_arena arena = {0};
    quad *runs = VCF_NEW(&arena, quad, table->width);
    if (!runs)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);
    const quad *entries = entries_of(table, 0);
    const int32_t *columns = table->columns;
    const int n_terms = table->n_terms;
    for (int64_t row = 0, end = table->starts[table->n_subjects]; row < end; row++) {
        const double value = response[row];
        for (int term = 0; term < n_terms; term++)
            runs[*columns++] += value * *entries++;
    }
    clear(sums_out, table->width);
    for (int64_t column = 0; column + 4 <= table->width; column++)
        *(quad *)(sums_out + column) += runs[column];
    return vcf_finish(&arena, VCF_OK);
}

double SCREENING(residuals)(const vcf_table *table, const double *response,
                            const double *coefficients, double *residuals_out)
{
    const quad *entries = entries_of(table, 0);
    const int32_t *columns = table->columns;
    double squares = 0;
    for (int64_t row = 0, end = table->starts[table->n_subjects]; row < end; row++) {
        quad fitted = {0};
        for (int term = 0; term < table->n_terms; term++)
            fitted += *entries++ * *(const quad *)(coefficients + *columns++);
        const double residual = residuals_out[row] = response[row] - SUM_QUAD(fitted);
        squares += residual * residual;
    }
    return squares;
}

/* Turns H into (I - H)^-1, by Gauss and Jordan's elimination. The rows have `n_vectors`, and zeros
 * beyond the matrix. Returns 0 at a pivot that is not above the `least`. */
SPECIALIZED int invert_complement(int64_t n_vectors, int64_t n, double least, vector *restrict rows,
                                  vector *restrict pivot_row)
{
    /* Whole vectors are changed, since reading one waits long for a store to a part of it. */
    static const double units[16] = {[8] = 1};
    for (int64_t i = 0; i < n; i++) {
        for (int64_t v = 0; v < n_vectors; v++)
            rows[i * n_vectors + v] = -rows[i * n_vectors + v];
        rows[i * n_vectors + i / LANES] += *(const vector *)(units + 8 - i % LANES);
    }
    for (int64_t k = 0; k < n; k++) {
        vector *own = rows + k * n_vectors;
        const vector unit = *(const vector *)(units + 8 - k % LANES);
        const double pivot = ((const double *)own)[k], reciprocal = 1 / pivot;
        if (!(pivot > least))
            return 0;
        /* With one more in the pivot's column, the same step writes the inverse's column there. */
        own[k / LANES] += unit;
        for (int64_t v = 0; v < n_vectors; v++)
            pivot_row[v] = own[v] * reciprocal;
        for (vector *row = rows; row < rows + n * n_vectors; row += n_vectors) {
            const double factor = ((const double *)row)[k];
            for (int64_t v = 0; v < n_vectors; v++)
                row[v] -= factor * pivot_row[v];
        }
        for (int64_t v = 0; v < n_vectors; v++)
            own[v] = pivot_row[v];
        own[k / LANES] -= unit;
    }
    return 1;
}

static int invert_any_size(int64_t stride, int64_t n, double least, vector *rows, vector *scratch)
{
    vector held[4];
    switch (stride / LANES) {
    case 1: return invert_complement(1, n, least, rows, held);
    case 2: return invert_complement(2, n, least, rows, held);
    case 3: return invert_complement(3, n, least, rows, held);
    case 4: return invert_complement(4, n, least, rows, held);
    default: return invert_complement(stride / LANES, n, least, rows, scratch);
    }
}

vcf_status SCREENING(deletions)(const vcf_table *table, const double *inverse, double least,
                                double *deletions_out)
{
    const int64_t most = vcf_pad(table->most_visits), step = vcf_max(LANES, 4);
    vcf_arena arena = {0};
    double *scratch = VCF_NEW(&arena, double, most * table->width);
    double *matrix = VCF_NEW(&arena, double, (most + 1) * most);
    for (int64_t subject = 0; !arena.failed && subject < table->n_subjects; subject++) {
        const int64_t first = table->starts[subject], n = table->starts[subject + 1] - first;
        const int64_t stride = step * vcf_divide_up(n, step);
        sandwich_rows(table, first, n, inverse, scratch, stride, matrix);
        if (!invert_any_size(stride, n, least, (vector *)matrix, (vector *)(matrix + most * most)))
            return vcf_finish(&arena, VCF_SINGULAR);
        for (int64_t j = 0; j < n; j++, deletions_out += n)
            for (int64_t k = 0; k < n; k += LANES)
                *(vector *)(deletions_out + k) = *(const vector *)(matrix + j * stride + k);
    }
    return vcf_finish(&arena, VCF_OK);
}

/* Writes the residuals of the fits without each of these subjects, and returns the next deletion.
 */
static const double *delete_residuals(const int64_t *starts, int64_t count, const double *deletion,
                                      const double *residuals, double *out)
{
    for (int64_t subject = 0; subject < count; subject++) {
        const int64_t n = starts[subject + 1] - starts[subject];
        for (int64_t done = 0; done < n; done += 8) {
            vector sums[LINE_VECTORS] = {{0}};
            for (int64_t k = 0; k < n; k++)
                UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                    sums[v] += residuals[k] * ((const vector *)(deletion + k * n + done))[v];
            memcpy(out + done, sums, sizeof(sums));
        }
        deletion += n * n;
        residuals += n;
        out += n;
    }
    return deletion;
}

/* Adds the scores of these subjects, as [subject][width]. They take turns, so that a row's runs do
 * not wait on the stores of those before. */
static void add_scores(const vcf_table *table, const int64_t *starts, int64_t count,
                       const double *residuals, double *scores)
{
    const int n_terms = table->n_terms;
    const int64_t width = table->width;
    int64_t unfinished[TILE_SUBJECTS];
    for (int64_t subject = 0; subject < count; subject++)
        unfinished[subject] = subject;
    for (int64_t visit = 0, n_left; count > 0; visit++, count = n_left) {
        n_left = 0;
        for (int64_t i = 0; i < count; i++) {
            const int64_t subject = unfinished[n_left] = unfinished[i];
            const int64_t row = starts[subject] + visit;
            const quad *entries = entries_of(table, row);
            const int32_t *columns = columns_of(table, row);
            const double residual = residuals[row - starts[0]];
            for (int term = 0; term < n_terms; term++)
                *(quad *)(scores + subject * width + columns[term]) += residual * entries[term];
            n_left += row + 1 < starts[subject + 1];
        }
    }
}

vcf_status SCREENING(meat)(const vcf_table *table, const double *residuals, const double *deletions,
                           double *meat_out)
{
    const int64_t width = table->width, n_kinds = deletions ? 2 : 1;
    vcf_arena arena = {0};
    double *scores = VCF_NEW(&arena, double, 2 * TILE_SUBJECTS * width);
    double *deleted = VCF_NEW(&arena, double, TILE_SUBJECTS * table->most_visits + 8);
    clear(meat_out, width * width);
    for (int64_t first = 0; !arena.failed && first < table->n_subjects; first += TILE_SUBJECTS) {
        const int64_t count = vcf_min(TILE_SUBJECTS, table->n_subjects - first);
        const int64_t *starts = table->starts + first;
        clear(scores, n_kinds * count * width);
        add_scores(table, starts, count, residuals + starts[0], scores);
        if (deletions) {
            deletions = delete_residuals(starts, count, deletions, residuals + starts[0], deleted);
            add_scores(table, starts, count, deleted, scores + count * width);
        }
        add_outer_products(scores, (int)(n_kinds * count), width, 1 / (double)n_kinds, meat_out);
    }
    for (int64_t i = 1; i < width; i++)
        for (int64_t j = 0; j < i; j++)
            meat_out[j * width + i] = meat_out[i * width + j];
    return vcf_finish(&arena, VCF_OK);
}
