/* A mixed model's equations and REML, from the subjects' Z'U. All outcomes share those, so none of
 * this reads a row again. */
#include <math.h>

#include "table_rows.h"

enum { MOST = VCF_MAX_RANDOM, TILE_VECTORS = 48, TILE_SUBJECTS = HELD_ROWS };

vcf_status SCREENING(cross_functions)(const vcf_table *table, const double *functions, int size,
                                      int n_coefficients, int links, const int32_t *link_unknown,
                                      const double *link_weight, double *crossed_out)
{
    const int64_t width = table->width;
    vcf_arena arena = {0};
    vector *by_coefficient = VCF_NEW(&arena, vector, 2 * width * LINE_VECTORS);
    for (int64_t subject = 0; by_coefficient && subject < table->n_subjects; subject++) {
        vector *by_unknown = by_coefficient + width * LINE_VECTORS;
        clear((double *)by_coefficient, 2 * width * MOST);
        for (int64_t row = table->starts[subject]; row < table->starts[subject + 1]; row++) {
            vector values[LINE_VECTORS];
            memcpy(values, functions + row * MOST, sizeof(values));
            for (int term = 0; term < table->n_terms; term++) {
                const quad entries = entries_of(table, row)[term];
                vector *sums = by_coefficient + columns_of(table, row)[term] * LINE_VECTORS;
                UNROLLED_FOR (int i = 0; i < 4; i++)
                    UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                        *sums++ += entries[i] * values[v];
            }
        }
        for (int link = 0; link < links; link++)
            for (int c = 0; c < n_coefficients; c++) {
                vector *sums = by_unknown + link_unknown[c * links + link] * LINE_VECTORS;
                UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                    sums[v] += link_weight[c * links + link] * by_coefficient[c * LINE_VECTORS + v];
            }
        for (int a = 0; a < size; a++) {
            double *out = crossed_out + (a * table->n_subjects + subject) * width;
            for (int64_t i = 0; i < width; i++)
                out[i] = ((const double *)by_unknown)[i * MOST + a];
        }
    }
    return vcf_finish(&arena, VCF_OK);
}

void SCREENING(sum_functions)(const vcf_table *table, const double *functions,
                              const double *response, int side, double *products)
{
    for (int64_t subject = 0; subject < table->n_subjects; subject++) {
        vector sums[LINE_VECTORS] = {{0}};
        for (int64_t row = table->starts[subject]; row < table->starts[subject + 1]; row++)
            UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                sums[v] += response[row] * ((const vector *)(functions + row * MOST))[v];
        for (int a = 0; a + 1 < side; a++)
            products[((subject + 1) * side - 1) * side + a] = ((const double *)sums)[a];
    }
}

/* Elimination turns I + L'Z'ZL into a diagonal D, and the same steps turn L into T D^1/2. It has a
 * subject in each lane. */
void SCREENING(posteriors)(const vcf_subject_sums *sums, int size, int rank, const double *root,
                           double *posteriors_out)
{
    const int side = sums->side;
    for (int64_t first = 0; first < sums->n_subjects; first += LANES) {
        const int64_t count = vcf_min(LANES, sums->n_subjects - first);
        vector system[MOST][MOST], reduced[MOST][MOST], half[MOST][MOST];
        for (int a = 0; a < size; a++) {
            for (int k = 0; k < rank; k++) {
                reduced[a][k] = broadcast(root[a * rank + k]);
                half[a][k] = broadcast(0);
            }
            for (int b = 0; b < size; b++) {
                vector gram = {0};
                for (int lane = 0; lane < count; lane++)
                    gram[lane] = sums->products[((first + lane) * side + a) * side + b];
                for (int k = 0; k < rank; k++)
                    half[a][k] += gram * root[b * rank + k];
            }
        }
        for (int k = 0; k < rank; k++)
            for (int j = 0; j <= k; j++) {
                system[k][j] = broadcast(j == k);
                for (int a = 0; a < size; a++)
                    system[k][j] += root[a * rank + k] * half[a][j];
            }
        for (int k = 0; k < rank; k++) {
            const vector reciprocal = 1 / system[k][k];
            for (int i = k + 1; i < rank; i++) {
                const vector factor = system[i][k] * reciprocal;
                for (int j = k + 1; j <= i; j++)
                    system[i][j] -= factor * system[j][k];
                for (int a = 0; a < size; a++)
                    reduced[a][i] -= factor * reduced[a][k];
            }
            for (int lane = 0; lane < count; lane++) {
                const double scale = sqrt(reciprocal[lane]);
                double *out = posteriors_out + (first + lane) * size * rank + k;
                for (int a = 0; a < size; a++)
                    out[a * rank] = reduced[a][k][lane] * scale;
            }
        }
    }
}

vcf_status SCREENING(between_subjects)(const vcf_subject_sums *sums, const vcf_random_part *random,
                                       double *gram_out, double *rhs_out, double *squares_out)
{
    const int size = random->size, rank = random->rank, side = sums->side;
    const int64_t width = sums->width, apart = sums->n_subjects * width;
    vcf_arena arena = {0};
    double *tile = VCF_NEW(&arena, double, (TILE_VECTORS + MOST) * width), squares = 0;
    clear(gram_out, width * width);
    clear(rhs_out, width);
    int count = 0;
    for (int64_t subject = 0; tile && subject < sums->n_subjects; subject++) {
        const double *posterior = random->posteriors + subject * size * rank;
        const double *crossed = sums->crossed + subject * width;
        const double *with_response = sums->products + ((subject + 1) * side - 1) * side;
        for (int k = 0; k < rank; k++, count++) {
            double response = 0;
            for (int a = 0; a < size; a++)
                response += posterior[a * rank + k] * with_response[a];
            squares += response * response;
            for (int64_t i = 0; i < width; i += 8) {
                vector line[LINE_VECTORS] = {{0}};
                for (int a = 0; a < size; a++)
                    UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                        line[v] += posterior[a * rank + k] *
                                   ((const vector *)(crossed + a * apart + i))[v];
                UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++) {
                    ((vector *)(tile + count * width + i))[v] = line[v];
                    ((vector *)(rhs_out + i))[v] += response * line[v];
                }
            }
        }
        if (count >= TILE_VECTORS || subject + 1 == sums->n_subjects) {
            add_outer_products(tile, count, width, 1, gram_out);
            count = 0;
        }
    }
    *squares_out = squares;
    return vcf_finish(&arena, VCF_OK);
}

static inline double dot(const double *left, const double *right, int64_t width)
{
    vector sums[LINE_VECTORS] = {{0}};
    for (int64_t i = 0; i < width; i += 8)
        UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
            sums[v] += ((const vector *)(left + i))[v] * ((const vector *)(right + i))[v];
    UNROLLED_FOR (int v = 1; v < LINE_VECTORS; v++)
        sums[0] += sums[v];
    return sum_lanes(sums[0]);
}

/* Writes some rows times an upper triangular matrix. */
static inline void times_triangle(const double *rows, int64_t count, const double *triangle,
                                  int64_t width, double *out)
{
    for (int64_t column = 0, end; column < width; column = end) {
        end = end_of_block(column, width, LANES);
        const block_product product = {rows, triangle, width, 1, end, width, 0, out};
        if (count == TILE_SUBJECTS)
            multiply_up_to(TILE_SUBJECTS, product, 0, column, end);
        else
            for (int64_t row = 0; row < count; row++)
                multiply_up_to(1, product, row, column, end);
    }
}

vcf_status SCREENING(restrict_sums)(const vcf_subject_sums *sums, int size, const double *unknowns,
                                    const double *root, double *residuals_out, double *added_out)
{
    const int64_t width = sums->width, side = sums->side, apart = TILE_SUBJECTS * width;
    vcf_arena arena = {0};
    double *tile = VCF_NEW(&arena, double, size *apart);
    for (int64_t first = 0; tile && first < sums->n_subjects; first += TILE_SUBJECTS) {
        const int64_t count = vcf_min(TILE_SUBJECTS, sums->n_subjects - first);
        for (int a = 0; a < size; a++) {
            const double *crossed = sums->crossed + (a * sums->n_subjects + first) * width;
            times_triangle(crossed, count, root, width, tile + a * apart);
            for (int64_t i = 0, subject = first; i < count; i++, subject++) {
                residuals_out[subject * size + a] =
                    sums->products[((subject + 1) * side - 1) * side + a] -
                    dot(crossed + i * width, unknowns, width);
                double *added = added_out + subject * size * size;
                for (int b = 0; b <= a; b++)
                    added[a * size + b] = added[b * size + a] =
                        dot(tile + a * apart + i * width, tile + b * apart + i * width, width);
            }
        }
    }
    return vcf_finish(&arena, VCF_OK);
}
