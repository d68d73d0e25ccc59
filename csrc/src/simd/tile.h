/* A short stretch of rows, standardised and located on the mesh, that stays in the cache. */
#pragma once

#include "../column.h"
#include "../moments.h"
#include "../sizes.h"
#include "vector.h"

/* Not a power of two, which would map a row of every column to the same cache set. */
enum { TILE_STRIDE = VCF_TILE_ROWS + 8 };
/* Filling this many rows at once, needed or not, spares most subjects an unpredictable loop. */
enum { FILLED_ROWS = 16 };

typedef struct {
    int count;
    int32_t *span;
    double *position;          /* within the span, from 0 to 1 */
    double *weight;            /* the row's own, until `weigh_rows` */
    double *columns;           /* [column][TILE_STRIDE] */
    double *factor;            /* of the row's subject */
    int32_t *target;           /* where the sums of the row's subject begin */
    int64_t next_row, end_row; /* the first beyond the tile, and beyond all tiles */
    int n_streams;
    const double **streams; /* the contiguous columns */
} row_tile;

static inline row_tile new_tile(const vcf_rows *rows, vcf_arena *arena)
{
    row_tile tile = {0};
    tile.span = VCF_NEW(arena, int32_t, TILE_STRIDE);
    tile.position = VCF_NEW(arena, double, TILE_STRIDE);
    tile.weight = VCF_NEW(arena, double, TILE_STRIDE);
    tile.columns = VCF_NEW(arena, double, rows->n_columns *TILE_STRIDE);
    tile.factor = VCF_NEW(arena, double, VCF_TILE_ROWS + FILLED_ROWS);
    tile.target = VCF_NEW(arena, int32_t, VCF_TILE_ROWS + FILLED_ROWS);
    tile.end_row = rows->starts[rows->n_subjects];
    tile.streams = VCF_NEW(arena, const double *, rows->n_columns + 2);
    for (int c = -2; tile.streams && c < rows->n_columns; c++) {
        const vcf_column *column = c == -2 ? &rows->time
                                   : c < 0 ? &rows->weight
                                           : &rows->columns[c];
        if (column->values && column->stride == 1)
            tile.streams[tile.n_streams++] = column->values;
    }
    return tile;
}

/* By arithmetic alone. Returns 0 if some time is so near an edge that rounding could misplace it.
 */
static inline int locate_evenly(const vcf_locator locator, int count, const double *times,
                                int32_t *restrict span_out, double *restrict position_out)
{
    bit_vector doubtful = {0};
    for (int j = 0; j < count; j += LANES) {
        vector place = (*(const vector *)(times + j) - locator.origin) * locator.spans_per_unit;
        place = WHERE((bit_vector)(place > 0) & (bit_vector)(place < locator.n_spans), place);
        index_vector span = __builtin_convertvector(place, index_vector);
        vector position = place - __builtin_convertvector(span, vector);
        *(index_vector *)(span_out + j) = span;
        *(vector *)(position_out + j) = position;
        doubtful |= (bit_vector)(absolute(position - 0.5) > 0.5 - 1e-9);
    }
    return !any_lane(doubtful);
}

static inline void locate_rows(const vcf_locator locator, const vcf_column *column,
                               int64_t first_row, int count, int32_t *restrict span_out,
                               double *restrict position_out)
{
    double times[TILE_STRIDE];
    vcf_read(column, first_row, count, times);
    *(vector *)(times + count) = broadcast(vcf_value(column, first_row));
    if (locator.spans_per_unit > 0 && locate_evenly(locator, count, times, span_out, position_out))
        return;
    for (int j = 0; j < count; j++)
        span_out[j] = vcf_bin_of(&locator, times[j]);
    for (int j = 0; j < count; j++) {
        span_out[j] = vcf_span_of(&locator, span_out[j], times[j]);
        const vcf_span *found = &locator.spans[span_out[j]];
        position_out[j] = (times[j] - found->left) * found->inverse_width;
    }
}

static inline void load_tile(row_tile *tile, const vcf_moment_plan *plan, int64_t first_row,
                             int count)
{
    const vcf_rows *rows = plan->rows;
    tile->count = count;
    tile->next_row = first_row + count;
    vcf_read(&rows->weight, first_row, count, tile->weight);
    for (int c = 0; c < rows->n_columns; c++)
        vcf_read(&rows->columns[c], first_row, count, tile->columns + c * TILE_STRIDE);
    locate_rows(plan->locator, &rows->time, first_row, count, tile->span, tile->position);
}

/* At every eighth row j, asks for row j of the next tile. Doing so amid the arithmetic hides the
 * wait for memory. Unless inlined, GCC drops it as having no effect. */
SPECIALIZED void prefetch_next(const row_tile *tile, int j)
{
    if (j % 8 == 0 && tile->next_row + j < tile->end_row)
        for (int c = 0; c < tile->n_streams; c++)
            __builtin_prefetch(tile->streams[c] + tile->next_row + j, 0, 2);
}

/* Subjects must be assigned in the order of their rows. */
static inline void assign_rows(const row_tile *tile, int first, int end, double factor,
                               int64_t target)
{
    double *factors = tile->factor;
    int32_t *own = tile->target;
    for (int j = first; j < end; j += FILLED_ROWS)
        UNROLLED_FOR (int k = 0; k < FILLED_ROWS; k += LANES) {
            *(vector *)(factors + j + k) = broadcast(factor);
            *(index_vector *)(own + j + k) = (index_vector){0} + (int32_t)target;
        }
}

static inline void weigh_rows(const row_tile *tile)
{
    double *restrict weight = tile->weight;
    for (int j = 0; j < tile->count; j++)
        weight[j] *= tile->factor[j];
}

static inline double subject_weight(const vcf_rows *rows, int64_t subject)
{
    int64_t visits = rows->starts[subject + 1] - rows->starts[subject];
    return rows->divide_by_visits ? 1 / (double)visits : 1;
}

/* Assigns and weighs a tile that may start and end within subjects. `subject` follows it from its
 * first row to the next tile's. The folds and multiplicities may be null. */
SPECIALIZED void weigh_subjects(const row_tile *tile, const vcf_moment_plan *plan,
                                const int32_t *fold, const int32_t *multiplicity, int64_t *subject)
{
    const int64_t first_row = tile->next_row - tile->count;
    for (int first = 0, end; first < tile->count; first = end) {
        const int64_t own = *subject, own_end = plan->rows->starts[own + 1] - first_row;
        end = (int)(own_end < tile->count ? own_end : tile->count);
        const double multiplier = multiplicity ? multiplicity[own] : 1;
        assign_rows(tile, first, end, multiplier * subject_weight(plan->rows, own),
                    fold ? fold[own] * plan->n_spans : 0);
        *subject += end == own_end;
    }
    weigh_rows(tile);
}

/* Lane j of the four quads goes to `out` + j `width`. */
SPECIALIZED void store_transposed(const quad *q, int width, double *out)
{
    const quad a = {q[0][0], q[1][0], q[0][2], q[1][2]}, b = {q[0][1], q[1][1], q[0][3], q[1][3]};
    const quad c = {q[2][0], q[3][0], q[2][2], q[3][2]}, d = {q[2][1], q[3][1], q[2][3], q[3][3]};
    *(quad *)out = (quad){a[0], a[1], c[0], c[1]};
    *(quad *)(out + width) = (quad){b[0], b[1], d[0], d[1]};
    *(quad *)(out + 2 * width) = (quad){a[2], a[3], c[2], c[3]};
    *(quad *)(out + 3 * width) = (quad){b[2], b[3], d[2], d[3]};
}

/* Writes the columns as [row][width], where the width is whole quads. The last column fills up. */
SPECIALIZED void pack_columns(int n_columns, int width, const row_tile *tile,
                              double *restrict packed)
{
    for (int j = 0; j < tile->count; j += 4)
        UNROLLED_FOR (int first = 0; first < width; first += 4) {
            quad values[4];
            UNROLLED_FOR (int c = 0; c < 4; c++)
                values[c] = *(const quad *)(tile->columns + j +
                                            vcf_min(first + c, n_columns - 1) * TILE_STRIDE);
            store_transposed(values, width, packed + j * width + first);
        }
}
