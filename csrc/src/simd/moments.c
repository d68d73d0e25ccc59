/* Local Bernstein moments of every product of two columns.
 *
 * On a span, the product of two B-splines of degree d is a polynomial of degree 2d. Its 2d + 1
 * moments lie across the vector lanes, so a row costs one multiply-add per pair of columns,
 * whatever the knots of each term. assemble.c turns the moments into U'WU. */
#include "flat_moments.h"
#include "kernels.h"
#include "tile.h"

enum { MAX_WIDTH = 16 };
/* Up to degree 3, the registers hold one span's sums of so many pairs of columns at a time. Spans
 * must be few enough for a tile to have several rows in each. */
enum { HELD_PAIRS = LANES == 8 ? 21 : LANES == 4 ? 5 : 0, MOST_HELD_COLUMNS = HELD_PAIRS ? 6 : 0 };
enum { MOST_HELD_SPANS = 40, LEAST_PACKED_COLUMNS = 9 };

#define FOR_EACH_PAIR _Pragma("GCC unroll 21") for
#define FOR_EACH_POWER _Pragma("GCC unroll 16") for

SPECIALIZED void fill_powers_of(int degree, const row_tile *rows, double *restrict powers_out)
{
    const int width = degree > 3 ? MAX_WIDTH : 8, count = rows->count;
    const double *position = rows->position, *weight = rows->weight;
    for (int j = 0; j < count; j += 4) {
        const quad u = *(const quad *)(position + j), rest = 1 - u;
        quad powers[MAX_WIDTH] = {*(const quad *)(weight + j)}, falling = rest;
        FOR_EACH_POWER(int k = 1; k <= 2 * degree; k++)
        powers[k] = powers[k - 1] * u;
        FOR_EACH_POWER(int k = 2 * degree - 1; k >= 0; k--, falling *= rest)
        powers[k] *= falling;
        UNROLLED_FOR (int k = 0; k < width; k += 4)
            store_transposed(powers + k, width, powers_out + j * width + k);
    }
}

/* Each row's weight times u^k (1 - u)^(2d - k), as [row][k]. */
static void fill_powers(int degree, const row_tile *rows, double *powers_out)
{
    switch (degree) {
    case 0: fill_powers_of(0, rows, powers_out); break;
    case 1: fill_powers_of(1, rows, powers_out); break;
    case 2: fill_powers_of(2, rows, powers_out); break;
    case 3: fill_powers_of(3, rows, powers_out); break;
    case 4: fill_powers_of(4, rows, powers_out); break;
    default: fill_powers_of(VCF_MAX_DEGREE, rows, powers_out);
    }
}

SPECIALIZED void add_rows(int n_vectors, int n_columns, const vector *restrict powers,
                          const row_tile rows, double *restrict moments)
{
    const int64_t span_vectors = n_columns * (n_columns + 1) / 2 * n_vectors;
    for (int j = 0; j < rows.count; j++, powers += n_vectors) {
        prefetch_next(&rows, j);
        const double *restrict values = rows.columns + j;
        vector *sums = (vector *)moments + (rows.target[j] + rows.span[j]) * span_vectors;
        vector scaled[MAX_WIDTH / LANES];
        UNROLLED_FOR (int a = 0; a < n_columns; a++) {
            UNROLLED_FOR (int v = 0; v < n_vectors; v++)
                scaled[v] = powers[v] * values[a * TILE_STRIDE];
            UNROLLED_FOR (int b = a; b < n_columns; b++, sums += n_vectors) {
                double value = values[b * TILE_STRIDE];
                UNROLLED_FOR (int v = 0; v < n_vectors; v++)
                    sums[v] += scaled[v] * value;
            }
        }
    }
}

/* Taking the rows span by span spares each a store for every pair of columns. */
typedef struct {
    int32_t first[MOST_HELD_SPANS], next[VCF_TILE_ROWS]; /* -1 ends a span's rows */
} span_lists;

static inline void list_by_span(const row_tile *rows, span_lists *restrict lists_out)
{
    for (int span = 0; span < MOST_HELD_SPANS; span++)
        lists_out->first[span] = -1;
    for (int j = rows->count - 1; j >= 0; j--) {
        lists_out->next[j] = lists_out->first[rows->span[j]];
        lists_out->first[rows->span[j]] = j;
    }
}

/* Up to eight adjacent pairs, for one vector of powers. Some of `values` may be padding. */
static inline void add_pairs(int n_rows, const vector *scaled, const double *values, int64_t stride,
                             int n_pairs, vector *sums)
{
    vector held[8] = {{0}};
    for (int j = 0; j < n_rows; j++, values += stride)
        UNROLLED_FOR (int b = 0; b < 8; b++)
            held[b] += scaled[j] * values[b];
    UNROLLED_FOR (int b = 0; b < 8; b++)
        if (b < n_pairs)
            sums[b * LINE_VECTORS] += held[b];
}

/* `packed` has room for a tile, row by row, and eight values more. */
static void add_many_columns(const vcf_moment_plan *plan, const vector *row_powers,
                             const row_tile *rows, double *restrict packed, double *moments)
{
    const int n_columns = plan->rows->n_columns;
    vector powers[LINE_VECTORS][VCF_TILE_ROWS], scaled[VCF_TILE_ROWS];
    span_lists lists;
    list_by_span(rows, &lists);
    for (int span = 0; span < plan->n_spans; span++) {
        int n = 0;
        for (int j = lists.first[span]; j >= 0; j = lists.next[j], n++) {
            for (int c = 0; c < n_columns; c++)
                packed[n * n_columns + c] = rows->columns[c * TILE_STRIDE + j];
            for (int v = 0; v < LINE_VECTORS; v++)
                powers[v][n] = row_powers[j * LINE_VECTORS + v];
        }
        for (int v = 0; n > 0 && v < LINE_VECTORS; v++) {
            vector *sums = (vector *)(moments + span * plan->span_size) + v;
            for (int a = 0; a < n_columns; sums += (n_columns - a++) * LINE_VECTORS) {
                for (int j = 0; j < n; j++)
                    scaled[j] = powers[v][j] * packed[j * n_columns + a];
                for (int b = a; b < n_columns; b += 8)
                    add_pairs(n, scaled, packed + b, n_columns, n_columns - b,
                              sums + (b - a) * LINE_VECTORS);
            }
        }
    }
}

/* Adds the rows of one span's list to HELD_PAIRS of its pairs, from the pair `first` on. */
SPECIALIZED void add_held_pairs(int n_columns, int first, const vector *powers,
                                const double *columns, const span_lists *lists, int span,
                                vector *restrict sums)
{
    const int count = (int)vcf_min(HELD_PAIRS, n_columns * (n_columns + 1) / 2 - first);
    vector held[HELD_PAIRS * LINE_VECTORS + 1];
    FOR_EACH_PAIR (int i = 0; i < count * LINE_VECTORS; i++)
        held[i] = sums[first * LINE_VECTORS + i];
    for (int64_t j = lists->first[span]; j >= 0; j = lists->next[j]) {
        int p = -first;
        UNROLLED_FOR (int a = 0; a < n_columns; a++)
            UNROLLED_FOR (int b = a; b < n_columns; b++, p++)
                UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                    if (p >= 0 && p < count)
                        held[p * LINE_VECTORS + v] += powers[j * LINE_VECTORS + v] *
                                                      columns[a * TILE_STRIDE + j] *
                                                      columns[b * TILE_STRIDE + j];
    }
    FOR_EACH_PAIR (int i = 0; i < count * LINE_VECTORS; i++)
        sums[first * LINE_VECTORS + i] = held[i];
}

SPECIALIZED void add_rows_by_span(int n_columns, const vector *powers, const row_tile rows,
                                  int n_spans, double *restrict moments)
{
    const int n_pairs = n_columns * (n_columns + 1) / 2;
    span_lists lists;
    list_by_span(&rows, &lists);
    for (int span = 0, done = 0; span < n_spans; span++) {
        if (lists.first[span] < 0)
            continue;
        UNROLLED_FOR (int first = 0; first < n_pairs; first += (int)vcf_max(HELD_PAIRS, 1))
            add_held_pairs(n_columns, first, powers, rows.columns, &lists, span,
                           (vector *)moments + span * n_pairs * LINE_VECTORS);
        for (; done * n_spans < (span + 1) * rows.count; done += 8)
            prefetch_next(&rows, done);
    }
}

SPECIALIZED void add_few_columns(int n_columns, const vcf_moment_plan *plan, const vector *powers,
                                 const row_tile *tile, int one_set, double *moments)
{
    if (n_columns > 3 && n_columns <= MOST_HELD_COLUMNS && one_set &&
        plan->n_spans <= MOST_HELD_SPANS)
        add_rows_by_span(n_columns, powers, *tile, plan->n_spans, moments);
    else
        add_rows(LINE_VECTORS, n_columns, powers, *tile, moments);
}

static void add_tile(const vcf_moment_plan *plan, const row_tile *tile, int one_set, vector *powers,
                     double *packed, double *moments)
{
    const int n_columns = plan->rows->n_columns;
    fill_powers(plan->degree, tile, (double *)powers);
    if (plan->degree > 3) {
        add_rows(2 * LINE_VECTORS, n_columns, powers, *tile, moments);
    } else if (n_columns >= LEAST_PACKED_COLUMNS && one_set && plan->n_spans <= MOST_HELD_SPANS) {
        add_many_columns(plan, powers, tile, packed, moments);
    } else {
        switch (n_columns) {
        case 2: add_few_columns(2, plan, powers, tile, one_set, moments); break;
        case 3: add_few_columns(3, plan, powers, tile, one_set, moments); break;
        case 4: add_few_columns(4, plan, powers, tile, one_set, moments); break;
        case 5: add_few_columns(5, plan, powers, tile, one_set, moments); break;
        case 6: add_few_columns(6, plan, powers, tile, one_set, moments); break;
        case 7: add_rows(LINE_VECTORS, 7, powers, *tile, moments); break;
        default: add_rows(LINE_VECTORS, n_columns, powers, *tile, moments);
        }
    }
}

vcf_status KERNEL(accumulate)(const vcf_moment_plan *plan, const int32_t *fold,
                              const int32_t *multiplicity, int64_t first_subject,
                              int64_t end_subject, double *moments)
{
    const vcf_rows *rows = plan->rows;
    vcf_arena arena = {0};
    row_tile tile = new_tile(rows, &arena);
    const int is_flat = plan->degree == 0 && !fold;
    const int is_packed = is_flat || rows->n_columns >= LEAST_PACKED_COLUMNS;
    vector *powers = VCF_NEW(&arena, vector, VCF_TILE_ROWS * MAX_WIDTH / LANES);
    double *packed = VCF_NEW(&arena, double, is_packed *vcf_pad(rows->n_columns) * TILE_STRIDE);
    double *flat = VCF_NEW(&arena, double, is_flat * plan->n_spans * flat_size(rows->n_columns));
    if (arena.failed)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);

    int64_t end_row = rows->starts[end_subject], subject = first_subject;
    for (int64_t row = rows->starts[first_subject]; row < end_row; row += tile.count) {
        load_tile(&tile, plan, row, (int)vcf_min(VCF_TILE_ROWS, end_row - row));
        for (int first = 0, end; first < tile.count; first = end) {
            int64_t subject_end = rows->starts[subject + 1] - row;
            end = (int)vcf_min(subject_end, tile.count);
            double multiplier = multiplicity ? multiplicity[subject] : 1;
            assign_rows(&tile, first, end, multiplier * subject_weight(rows, subject),
                        fold ? fold[subject] * plan->n_spans : 0);
            subject += end == subject_end;
        }
        weigh_rows(&tile);
        if (is_flat)
            add_flat_tile(rows->n_columns, &tile, packed, flat);
        else
            add_tile(plan, &tile, !fold, powers, packed, moments);
    }
    if (is_flat)
        add_flat_sums(plan, flat, moments);
    return vcf_finish(&arena, VCF_OK);
}
