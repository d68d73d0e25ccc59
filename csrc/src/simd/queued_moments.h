/* Moments up to degree 3, for many rows and columns. Each row waits in a queue of its set and span.
 * A full queue is one small matrix product, so its sums are read and written once for all its rows.
 */
#pragma once

#include <string.h>

#include "powers.h"

enum { LONG_QUEUE = 32, SHORT_QUEUE = 16 };
/* The sums of this many pairs of columns stay in the registers. */
enum { PAIRS_AT_ONCE = LANES == 8 ? 15 : LANES == 4 ? 5 : 3 };

typedef struct {
    int n_columns, capacity;
    int64_t count, span_size;
    int32_t *lengths;
    double *records; /* [queue][place][record_width]: the position, the weight and the columns */
    /* Of one queue, by place: */
    double *fields, *products; /* [field or pair][LONG_QUEUE] */
} row_queues;

static inline int record_width(int n_columns) { return (n_columns + 5) / 4 * 4; }

static inline row_queues new_queues(const vcf_moment_plan *plan, int64_t count, vcf_arena *arena)
{
    const int n_columns = plan->rows->n_columns, width = record_width(n_columns);
    const int capacity = count * width * LONG_QUEUE <= 1 << 15 ? LONG_QUEUE : SHORT_QUEUE;
    return (row_queues){
        .n_columns = n_columns,
        .capacity = capacity,
        .count = count,
        .span_size = plan->span_size,
        .lengths = VCF_NEW(arena, int32_t, count),
        /* The extra record keeps the queues from all starting in the same cache sets. */
        .records = VCF_NEW(arena, double, count *(capacity + 1) * width),
        .fields = VCF_NEW(arena, double, width *LONG_QUEUE),
        .products = VCF_NEW(arena, double, PAIRS_AT_ONCE *LONG_QUEUE)};
}

/* Adds the first `n_pairs` of PAIRS_AT_ONCE products, times the powers, to their sums. */
SPECIALIZED void add_pairs(int n_rows, const vector *powers, const double *products, int n_pairs,
                           vector *sums)
{
    vector held[PAIRS_AT_ONCE][LINE_VECTORS] = {{{0}}};
    for (int j = 0; j < n_rows; j++, powers += LINE_VECTORS)
        FULLY_UNROLLED_FOR (int p = 0; p < PAIRS_AT_ONCE; p++)
            UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                held[p][v] += products[p * LONG_QUEUE + j] * powers[v];
    FULLY_UNROLLED_FOR (int p = 0; p < PAIRS_AT_ONCE; p++)
        if (p < n_pairs)
            UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                sums[p * LINE_VECTORS + v] += held[p][v];
}

/* `n_rows` is a multiple of eight. */
SPECIALIZED void add_records(int n_rows, int degree, const row_queues *queues,
                             const double *records, vector *sums)
{
    const int n_columns = queues->n_columns, width = record_width(n_columns);
    double *restrict fields = queues->fields, *restrict products = queues->products;
    for (int first = 0; first < width; first += 4)
        for (int j = 0; j < n_rows; j += 4) {
            quad values[4];
            UNROLLED_FOR (int k = 0; k < 4; k++)
                values[k] = *(const quad *)(records + (j + k) * width + first);
            store_transposed(values, LONG_QUEUE, fields + first * LONG_QUEUE + j);
        }
    vector powers[LONG_QUEUE * LINE_VECTORS];
    fill_powers(degree, n_rows, fields, fields + LONG_QUEUE, (double *)powers);

    const double *columns = fields + 2 * LONG_QUEUE;
    int n_held = 0;
    for (int a = 0; a < n_columns; a++)
        for (int b = a; b < n_columns; b++) {
            UNROLLED_FOR (int j = 0; j < n_rows; j += LANES)
                *(vector *)(products + n_held * LONG_QUEUE + j) =
                    *(const vector *)(columns + a * LONG_QUEUE + j) *
                    *(const vector *)(columns + b * LONG_QUEUE + j);
            if (++n_held < PAIRS_AT_ONCE && a + 1 < n_columns)
                continue;
            add_pairs(n_rows, powers, products, n_held, sums);
            sums += n_held * LINE_VECTORS;
            n_held = 0;
        }
}

static void empty_queue(const row_queues *queues, int degree, int64_t queue, double *moments)
{
    const int width = record_width(queues->n_columns), length = queues->lengths[queue];
    double *records = queues->records + queue * (queues->capacity + 1) * width;
    vector *sums = (vector *)(moments + queue * queues->span_size);
    const int n_rows = length > SHORT_QUEUE ? LONG_QUEUE : SHORT_QUEUE;
    if (length < n_rows)
        memset(records + length * width, 0, (size_t)((n_rows - length) * width) * sizeof(double));
    if (n_rows == LONG_QUEUE)
        add_records(LONG_QUEUE, degree, queues, records, sums);
    else
        add_records(SHORT_QUEUE, degree, queues, records, sums);
    queues->lengths[queue] = 0;
}

/* `packed` has room for the records of a tile. */
static inline void queue_rows(const row_queues *queues, int degree, const row_tile rows,
                              double *restrict packed, double *moments)
{
    const int last = queues->n_columns - 1, width = record_width(queues->n_columns);
    const int capacity = queues->capacity;
    for (int first = 0; first < width; first += 4) {
        const double *fields[4];
        UNROLLED_FOR (int k = 0; k < 4; k++)
            fields[k] = first + k == 0 ? rows.position
                        : first + k == 1
                            ? rows.weight
                            : rows.columns + vcf_min(first + k - 2, last) * TILE_STRIDE;
        for (int j = 0; j < rows.count; j += 4) {
            quad values[4];
            UNROLLED_FOR (int k = 0; k < 4; k++)
                values[k] = *(const quad *)(fields[k] + j);
            store_transposed(values, width, packed + j * width + first);
        }
    }
    int32_t *lengths = queues->lengths;
    double *records = queues->records;
    for (int j = 0; j < rows.count; j++, packed += width) {
        prefetch_next(&rows, j);
        const int64_t queue = rows.target[j] + rows.span[j], place = lengths[queue]++;
        double *record = records + (queue * (capacity + 1) + place) * width;
        for (int k = 0; k < width; k += 4)
            *(quad *)(record + k) = *(const quad *)(packed + k);
        if (place + 1 == capacity)
            empty_queue(queues, degree, queue, moments);
    }
}

static inline void empty_queues(const row_queues *queues, int degree, double *moments)
{
    for (int64_t queue = 0; queue < queues->count; queue++)
        if (queues->lengths[queue])
            empty_queue(queues, degree, queue, moments);
}
