/* Local Bernstein moments of every product of two columns.
 *
 * On a span, the product of two B-splines of degree d is a polynomial of degree 2d. Its 2d + 1
 * moments lie across the vector lanes, so a row costs one multiply-add per pair of columns,
 * whatever the knots of each term. assemble.c turns the moments into U'WU. */
#include "flat_moments.h"
#include "kernels.h"
#include "queued_moments.h"

/* Up to degree 3, the registers hold one span's sums of so many pairs of columns at a time. Spans
 * must be few enough for a tile to have several rows in each. */
enum { HELD_PAIRS = LANES == 8 ? 21 : LANES == 4 ? 5 : 0, MOST_HELD_COLUMNS = HELD_PAIRS ? 6 : 0 };
enum { MOST_HELD_SPANS = 40 };
/* Queues pay for themselves with this many columns, and this many rows for each. */
enum { LEAST_QUEUED_COLUMNS = 6, LEAST_QUEUED_ROWS = 16 };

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

/* Adds the rows of one span's list to HELD_PAIRS of its pairs, from the pair `first` on. */
SPECIALIZED void add_held_pairs(int n_columns, int first, const vector *powers,
                                const double *columns, const span_lists *lists, int span,
                                vector *restrict sums)
{
    const int count = (int)vcf_min(HELD_PAIRS, n_columns * (n_columns + 1) / 2 - first);
    vector held[HELD_PAIRS * LINE_VECTORS + 1];
    FULLY_UNROLLED_FOR (int i = 0; i < count * LINE_VECTORS; i++)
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
    FULLY_UNROLLED_FOR (int i = 0; i < count * LINE_VECTORS; i++)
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

static inline int goes_by_span(const vcf_moment_plan *plan, int one_set)
{
    return one_set && plan->rows->n_columns <= MOST_HELD_COLUMNS &&
           plan->n_spans <= MOST_HELD_SPANS;
}

SPECIALIZED void add_few_columns(int n_columns, const vcf_moment_plan *plan, const vector *powers,
                                 const row_tile *tile, int one_set, double *moments)
{
    if (n_columns > 3 && n_columns <= MOST_HELD_COLUMNS && goes_by_span(plan, one_set))
        add_rows_by_span(n_columns, powers, *tile, plan->n_spans, moments);
    else
        add_rows(LINE_VECTORS, n_columns, powers, *tile, moments);
}

static void add_tile(const vcf_moment_plan *plan, const row_tile *tile, int one_set, vector *powers,
                     double *moments)
{
    const int n_columns = plan->rows->n_columns;
    fill_powers(plan->degree, tile->count, tile->position, tile->weight, (double *)powers);
    if (plan->degree > 3) {
        add_rows(2 * LINE_VECTORS, n_columns, powers, *tile, moments);
        return;
    }
    switch (n_columns) {
    case 2: add_few_columns(2, plan, powers, tile, one_set, moments); break;
    case 3: add_few_columns(3, plan, powers, tile, one_set, moments); break;
    case 4: add_few_columns(4, plan, powers, tile, one_set, moments); break;
    case 5: add_few_columns(5, plan, powers, tile, one_set, moments); break;
    case 6: add_few_columns(6, plan, powers, tile, one_set, moments); break;
    default: add_rows(LINE_VECTORS, n_columns, powers, *tile, moments);
    }
}

/* One for each span of each fold, or none if the rows are better added one at a time. */
static int64_t count_queues(const vcf_moment_plan *plan, const int32_t *fold, int64_t first_subject,
                            int64_t end_subject)
{
    const vcf_rows *rows = plan->rows;
    if (plan->degree > 3 || rows->n_columns < LEAST_QUEUED_COLUMNS || goes_by_span(plan, !fold))
        return 0;
    int32_t last_fold = 0;
    for (int64_t subject = first_subject; fold && subject < end_subject; subject++)
        last_fold = fold[subject] > last_fold ? fold[subject] : last_fold;
    const int64_t count = (int64_t)(last_fold + 1) * plan->n_spans;
    const int64_t n_rows = rows->starts[end_subject] - rows->starts[first_subject];
    return n_rows >= LEAST_QUEUED_ROWS * count ? count : 0;
}

vcf_status KERNEL(accumulate)(const vcf_moment_plan *plan, const int32_t *fold,
                              const int32_t *multiplicity, int64_t first_subject,
                              int64_t end_subject, double *moments)
{
    const vcf_rows *rows = plan->rows;
    vcf_arena arena = {0};
    row_tile tile = new_tile(rows, &arena);
    const int is_flat = plan->degree == 0 && !fold;
    const int64_t n_queues = is_flat ? 0 : count_queues(plan, fold, first_subject, end_subject);
    const row_queues queues = n_queues ? new_queues(plan, n_queues, &arena) : (row_queues){0};
    const int packed_width = is_flat || n_queues ? record_width(rows->n_columns) : MAX_WIDTH;
    double *packed = VCF_NEW(&arena, double, packed_width *TILE_STRIDE); /* rows, or powers */
    double *flat = VCF_NEW(&arena, double, is_flat * plan->n_spans * flat_size(rows->n_columns));
    if (arena.failed)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);

    int64_t end_row = rows->starts[end_subject], subject = first_subject;
    for (int64_t row = rows->starts[first_subject]; row < end_row; row += tile.count) {
        load_tile(&tile, plan, row, (int)vcf_min(VCF_TILE_ROWS, end_row - row));
        weigh_subjects(&tile, plan, fold, multiplicity, &subject);
        if (is_flat)
            add_flat_tile(rows->n_columns, &tile, packed, flat);
        else if (n_queues)
            queue_rows(&queues, plan->degree, tile, packed, moments);
        else
            add_tile(plan, &tile, !fold, (vector *)packed, moments);
    }
    empty_queues(&queues, plan->degree, moments);
    if (is_flat)
        add_flat_sums(plan, flat, moments);
    return vcf_finish(&arena, VCF_OK);
}
