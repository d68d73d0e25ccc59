/* Sums of outer products of wide vectors, one pair for each subject.
 *
 * The sum is too large for the nearer caches. So the vectors wait, packed in panels, until there
 * are enough of them to pay for a visit to it. */
#pragma once

#include <string.h>

#include "../windows.h"
#include "dense.h"

enum { QUEUED_SUBJECTS = 96, PANEL_AREA = QUEUED_SUBJECTS * VCF_PANEL_COLUMNS };

typedef struct {
    double *left, *right; /* [panel][subject][column]; the same if the sum is symmetric */
    int count;
    int64_t width;
    double *sum; /* [left][right]. If it is symmetric, only the lower triangle is complete */
} score_queue;

static inline score_queue new_score_queue(int64_t width, int is_symmetric, double *sum,
                                          vcf_arena *arena)
{
    const int64_t size = vcf_divide_up(width, VCF_PANEL_COLUMNS) * PANEL_AREA;
    double *left = VCF_NEW(arena, double, size);
    return (score_queue){left, is_symmetric ? left : VCF_NEW(arena, double, size), 0, width, sum};
}

static inline int64_t place_in_panels(int64_t column)
{
    return column / VCF_PANEL_COLUMNS * PANEL_AREA + column % VCF_PANEL_COLUMNS;
}

SPECIALIZED void add_queued_block(int n_vectors, const score_queue *queue, int64_t row,
                                  int64_t column)
{
    const double *left = queue->left + place_in_panels(row);
    const double *right = queue->right + place_in_panels(column);
    double *out = queue->sum + row * queue->width + column;
    vector sums[HELD_ROWS][HELD_VECTORS] = {{{0}}};
    UNROLLED_FOR (int i = 0; i < HELD_ROWS; i++)
        UNROLLED_FOR (int v = 0; v < n_vectors; v++)
            __builtin_prefetch(out + i * queue->width + v * LANES, 1);
    for (int k = 0; k < queue->count; k++, left += VCF_PANEL_COLUMNS, right += VCF_PANEL_COLUMNS)
        UNROLLED_FOR (int i = 0; i < HELD_ROWS; i++)
            UNROLLED_FOR (int v = 0; v < n_vectors; v++)
                sums[i][v] += left[i] * ((const vector *)right)[v];
    UNROLLED_FOR (int i = 0; i < HELD_ROWS; i++)
        UNROLLED_FOR (int v = 0; v < n_vectors; v++)
            ((vector *)(out + i * queue->width))[v] += sums[i][v];
}

static inline void flush_scores(score_queue *queue)
{
    const int64_t width = queue->width;
    for (int64_t column = 0; queue->count && column < width; column += HELD_VECTORS * LANES) {
        const int64_t top = queue->left == queue->right ? column / HELD_ROWS * HELD_ROWS : 0;
        for (int64_t row = top; row < width; row += HELD_ROWS)
            switch ((width - column) / LANES) {
            case 1: add_queued_block(1, queue, row, column); break;
            case 2: add_queued_block(2, queue, row, column); break;
            default: add_queued_block(HELD_VECTORS, queue, row, column);
            }
    }
    queue->count = 0;
}

static inline void pack_vector(const double *values, int64_t width, double *panels)
{
    for (int64_t column = 0; column < width; column += 8)
        memcpy(panels + place_in_panels(column), values + column, 8 * sizeof(double));
}

/* Both are [subject][width]. */
static inline void queue_scores(score_queue *queue, int count, const double *left,
                                const double *right)
{
    for (int64_t at = 0; at < count * queue->width; at += queue->width) {
        const int offset = queue->count * VCF_PANEL_COLUMNS;
        pack_vector(left + at, queue->width, queue->left + offset);
        if (queue->right != queue->left)
            pack_vector(right + at, queue->width, queue->right + offset);
        if (++queue->count == QUEUED_SUBJECTS)
            flush_scores(queue);
    }
}
