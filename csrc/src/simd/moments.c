/* Local Bernstein moments of every product of two columns.
 *
 * On a span, the product of two B-splines of degree d is a polynomial of degree 2d. Its 2d + 1
 * moments lie across the vector lanes, so a row costs one multiply-add per pair of columns,
 * whatever the knots of each term. assemble.c turns the moments into U'WU. */
#include "kernels.h"
#include "tile.h"

enum { MAX_FACTORS = 2 * VCF_MAX_DEGREE, MAX_WIDTH = 16 };

/* Lane k of u^k (1 - u)^(2d - k) is a product of 2d factors base + slope * u. */
typedef struct {
    double base[MAX_FACTORS][MAX_WIDTH], slope[MAX_FACTORS][MAX_WIDTH];
    double used[MAX_WIDTH]; /* zero in the padding lanes */
} lane_factors;

static void fill_factors(lane_factors *factors, int degree)
{
    for (int k = 0; k < MAX_WIDTH; k++) {
        factors->used[k] = k <= 2 * degree;
        for (int f = 0; f < MAX_FACTORS; f++) {
            factors->base[f][k] = f < k ? 0 : 1;
            factors->slope[f][k] = f < k ? 1 : -1;
        }
    }
}

SPECIALIZED void add_rows(int degree, int n_columns, const lane_factors *restrict factors,
                          const row_tile *tile, int first, int end, double multiplier,
                          double *restrict moments)
{
    const int n_vectors = (degree > 3 ? 2 : 1) * LINE_VECTORS;
    const int64_t span_vectors = n_columns * (n_columns + 1) / 2 * n_vectors;
    const row_tile rows = *tile;
    for (int j = first; j < end; j++) {
        double u = rows.position[j], weight = rows.weight[j] * multiplier;
        const double *restrict values = rows.columns + j;
        vector bernstein[MAX_WIDTH / LANES];
        UNROLLED_FOR (int v = 0; v < n_vectors; v++) {
            bernstein[v] = ((const vector *)factors->used)[v] * weight;
            UNROLLED_FOR (int f = 0; f < 2 * degree; f += 2) {
                const vector *base = (const vector *)factors->base[f] + v;
                const vector *slope = (const vector *)factors->slope[f] + v;
                bernstein[v] *= (base[0] + slope[0] * u) *
                                (base[MAX_WIDTH / LANES] + slope[MAX_WIDTH / LANES] * u);
            }
        }
        vector *sums = (vector *)moments + rows.span[j] * span_vectors;
        UNROLLED_FOR (int a = 0; a < n_columns; a++) {
            vector scaled[MAX_WIDTH / LANES];
            UNROLLED_FOR (int v = 0; v < n_vectors; v++)
                scaled[v] = bernstein[v] * values[a * TILE_STRIDE];
            UNROLLED_FOR (int b = a; b < n_columns; b++, sums += n_vectors) {
                double value = values[b * TILE_STRIDE];
                UNROLLED_FOR (int v = 0; v < n_vectors; v++)
                    sums[v] += scaled[v] * value;
            }
        }
    }
}

static void add_subject_rows(const vcf_moment_plan *plan, const lane_factors *factors,
                             const row_tile *tile, int first, int end, double multiplier,
                             double *moments)
{
#define ADD_ROWS(degree, n_columns) \
    add_rows(degree, n_columns, factors, tile, first, end, multiplier, moments)
    int n_columns = plan->rows->n_columns;
    if (plan->degree > 3) {
        ADD_ROWS(plan->degree == 4 ? 4 : 5, n_columns);
    } else if (plan->degree < 3) {
        ADD_ROWS(plan->degree, n_columns);
    } else {
        switch (n_columns) {
        case 2: ADD_ROWS(3, 2); break;
        case 3: ADD_ROWS(3, 3); break;
        case 4: ADD_ROWS(3, 4); break;
        case 5: ADD_ROWS(3, 5); break;
        case 6: ADD_ROWS(3, 6); break;
        default: ADD_ROWS(3, n_columns);
        }
    }
#undef ADD_ROWS
}

vcf_status moment_kernel(const vcf_moment_plan *plan, const int32_t *fold,
                         const int32_t *multiplicity, int64_t first_subject, int64_t end_subject,
                         double *moments)
{
    const vcf_rows *rows = plan->rows;
    vcf_arena arena = {0};
    row_tile tile = new_tile(rows, &arena);
    lane_factors *factors = VCF_NEW(&arena, lane_factors, 1);
    if (arena.failed) {
        vcf_release(&arena);
        return VCF_OUT_OF_MEMORY;
    }
    fill_factors(factors, plan->degree);

    int64_t end_row = rows->starts[end_subject], subject = first_subject;
    for (int64_t row = rows->starts[first_subject]; row < end_row; row += tile.count) {
        load_tile(&tile, plan, row, (int)vcf_min(VCF_TILE_ROWS, end_row - row));
        for (int first = 0, end; first < tile.count; first = end) {
            int64_t subject_end = rows->starts[subject + 1] - row;
            end = (int)vcf_min(subject_end, tile.count);
            prefetch_rows(rows, row + tile.count + first, row + tile.count + end);
            double multiplier = multiplicity ? multiplicity[subject] : 1;
            if (multiplier != 0)
                add_subject_rows(plan, factors, &tile, first, end,
                                 multiplier * subject_weight(rows, subject),
                                 moments + (fold ? fold[subject] * plan->set_size : 0));
            subject += end == subject_end;
        }
    }
    vcf_release(&arena);
    return VCF_OK;
}
