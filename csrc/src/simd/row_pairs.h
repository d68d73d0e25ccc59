/* Sums of weighted products of pairs of rows of the design matrix.
 *
 * The pairs whose rows lie in the same two spans all add to the same few entries. So pairs wait in
 * a list for each two spans, whose sum is then found in the registers and written once. */
#pragma once

#include "product_rows.h"

enum { WAITING_ROWS = 1 << 12, WAITING_PAIRS = 1 << 15, MOST_PAIRED_SPANS = 160 };
/* Of the block of sums that is held in registers. */
enum { LEFT_QUADS = HELD_ROWS / VCF_QUAD, RIGHT_QUADS = 2 * LANES / VCF_QUAD };

typedef struct {
    double weight;
    uint16_t left, right;
    int32_t next; /* in its list, counted from 1 */
} row_pair;

typedef struct {
    int n_spans, stride; /* the second is in quads */
    int n_rows, n_pairs;
    quad *entries;    /* [waiting row][stride]; null if rows are not paired */
    int32_t *spans;   /* [waiting row] */
    int32_t *columns; /* [span][quad] */
    int32_t *lists;   /* [left span][right span]: the newest pair, counted from 1 */
    row_pair *pairs;
} pair_queue;

/* The lists repay their upkeep only if they are long, given about this many rows. */
static inline pair_queue new_pair_queue(const vcf_subject_plan *plan, int64_t n_rows,
                                        vcf_arena *arena)
{
    const int n_spans = plan->moments.n_spans;
    if (plan->moments.rows->arguments || n_spans > MOST_PAIRED_SPANS ||
        2 * n_rows < n_spans * n_spans + WAITING_ROWS)
        return (pair_queue){0};
    const int stride = (int)vcf_divide_up(plan->n_quads, RIGHT_QUADS) * RIGHT_QUADS;
    return (pair_queue){.n_spans = n_spans,
                        .stride = stride,
                        .entries = VCF_NEW(arena, quad, WAITING_ROWS * stride),
                        .spans = VCF_NEW(arena, int32_t, WAITING_ROWS),
                        .columns = VCF_NEW(arena, int32_t, n_spans * plan->n_quads),
                        .lists = VCF_NEW(arena, int32_t, n_spans * n_spans),
                        .pairs = VCF_NEW(arena, row_pair, WAITING_PAIRS)};
}

static inline int has_room(const pair_queue *queue, int64_t n_rows, int64_t n_pairs)
{
    return queue->n_rows + n_rows <= WAITING_ROWS && queue->n_pairs + n_pairs <= WAITING_PAIRS;
}

/* Returns the row's response. */
static inline double queue_row(product_state *state, pair_queue *queue, int64_t row,
                               int64_t end_row, double root_weight)
{
    const int n_quads = state->plan->n_quads;
    load_row(state, row, end_row, root_weight);
    const int32_t span = state->tile.rows.span[row - state->tile_start];
    for (int q = 0; q < n_quads; q++) {
        queue->entries[queue->n_rows * queue->stride + q] = state->entries[q];
        queue->columns[span * n_quads + q] = state->columns[q];
    }
    queue->spans[queue->n_rows++] = span;
    return state->entries[n_quads][0];
}

static inline void queue_pair(pair_queue *queue, int left, int right, double weight)
{
    int32_t *list = queue->lists + queue->spans[left] * queue->n_spans + queue->spans[right];
    queue->pairs[queue->n_pairs++] = (row_pair){weight, (uint16_t)left, (uint16_t)right, *list};
    *list = queue->n_pairs;
}

/* Sums a list's products for the block that starts at these quads of its left and right rows. */
SPECIALIZED void sum_list(const pair_queue *queue, int32_t newest, int left_quad, int right_quad,
                          vector sums_out[HELD_ROWS][2])
{
    vector sums[HELD_ROWS][2] = {{{0}}};
    for (const row_pair *own; newest; newest = own->next) {
        own = queue->pairs + newest - 1;
        const double *left =
            (const double *)(queue->entries + own->left * queue->stride + left_quad);
        const vector *right =
            (const vector *)(queue->entries + own->right * queue->stride + right_quad);
        const vector weighted[] = {own->weight * right[0], own->weight * right[1]};
        UNROLLED_FOR (int i = 0; i < HELD_ROWS; i++) {
            sums[i][0] += left[i] * weighted[0];
            sums[i][1] += left[i] * weighted[1];
        }
    }
    UNROLLED_FOR (int i = 0; i < HELD_ROWS; i++)
        sums_out[i][0] = sums[i][0], sums_out[i][1] = sums[i][1];
}

static inline void add_list(const product_state *state, const pair_queue *queue, int left_span,
                            int right_span)
{
    const int n_quads = state->plan->n_quads;
    const int64_t side = state->side;
    const int32_t *rows = queue->columns + left_span * n_quads;
    const int32_t *columns = queue->columns + right_span * n_quads;
    for (int a = 0; a < n_quads; a += LEFT_QUADS)
        for (int b = 0; b < n_quads; b += RIGHT_QUADS) {
            vector sums[HELD_ROWS][2];
            sum_list(queue, queue->lists[left_span * queue->n_spans + right_span], a, b, sums);
            for (int p = 0; p < LEFT_QUADS && a + p < n_quads; p++)
                for (int q = 0; q < RIGHT_QUADS && b + q < n_quads; q++) {
                    double *corner = state->sums->triangle + rows[a + p] * side + columns[b + q];
                    UNROLLED_FOR (int i = 0; i < VCF_QUAD; i++)
                        *(quad *)(corner + i * side) += ((const quad *)sums[p * VCF_QUAD + i])[q];
                }
        }
}

/* Adds each waiting pair's weight times its left row times its right one to the triangle. */
static void flush_pairs(const product_state *state, pair_queue *queue)
{
    for (int left = 0; left < queue->n_spans; left++)
        for (int right = 0; right < queue->n_spans; right++)
            if (queue->lists[left * queue->n_spans + right]) {
                add_list(state, queue, left, right);
                queue->lists[left * queue->n_spans + right] = 0;
            }
    queue->n_rows = queue->n_pairs = 0;
}
