/* Windows that slide over dense rows, under a kernel that is a power of 1 - u^2.
 *
 * A window's sums then follow from its rows' moments about a time near its centre. Those are the
 * moments of all the rows that have entered a window, less those of the rows that have left. So a
 * query costs about two rows, whose products lie across the vector lanes. The tree gives the first
 * window's moments, and new ones when the windows have drifted too far. */
#pragma once

#include <math.h>

#include "transpose.h"
#include "window.h"

enum { MOST_STEP_ROWS = 12 * LANES, LEAST_SLIDING_ROWS = 32, LOOK_AHEAD_ROWS = 16 };
/* A subtraction is safe while the sums were at most this many times what is left. */
static const double MOST_SHRINKING = 100;

typedef struct {
    int64_t row;     /* the first that has not passed this edge of any window */
    double *moments; /* [rows passed in this block][power][product], as running sums */
} window_edge;

typedef struct {
    const vcf_tree *tree;
    double centre, radius; /* of the moments; the radius is zero until they are found */
    window_edge edges[2];  /* the windows' starts and ends */
    double *products;      /* of one row */
    double *sums;          /* [lane][power][product] */
} sliding_windows;

static inline int can_slide(const vcf_smoother *smoother)
{
    vcf_window window = smoother->window;
    return !vcf_is_gaussian(window) && window != VCF_TRIANGULAR && window != VCF_TRICUBE;
}

static inline sliding_windows new_sliding_windows(const vcf_tree *tree, vcf_arena *arena)
{
    const int64_t width = vcf_product_width(&tree->smoother);
    sliding_windows slide = {.tree = tree, .products = VCF_NEW(arena, double, width)};
    slide.sums = VCF_NEW(arena, double, LANES *vcf_window_size(&tree->smoother));
    for (int end = 0; end < 2; end++)
        slide.edges[end].moments =
            VCF_NEW(arena, double, (MOST_STEP_ROWS + 1) * tree->n_sources * width);
    return slide;
}

/* The lanes in which a time comes before the window's start, or before its `end`. A weight of zero
 * on the edge must not be left to rounding. */
SPECIALIZED bit_vector comes_before(const window_lanes *lanes, double time, int end)
{
    const vector distance = time - lanes->time, edge = end ? lanes->reach : -lanes->reach;
    const int edge_counts = lanes->smoother->window == VCF_UNIFORM;
    return edge_counts == end ? (bit_vector)(distance <= edge) : (bit_vector)(distance < edge);
}

SPECIALIZED int all_pass(const window_lanes *lanes, int64_t row, int end)
{
    return row < 0 || !any_lane(~comes_before(lanes, vcf_time_at(lanes->smoother, row), end));
}

/* Whether every lane's edge lies at this row, or a few rows later. */
SPECIALIZED int is_near_edge(const window_lanes *lanes, int64_t row, int end)
{
    const int64_t far = row + MOST_STEP_ROWS;
    return all_pass(lanes, row - 1, end) &&
           (far >= lanes->smoother->n_rows ||
            !any_lane(comes_before(lanes, vcf_time_at(lanes->smoother, far), end)));
}

static inline int64_t find_edge(const window_lanes *lanes, int end)
{
    int64_t low = 0, high = lanes->smoother->n_rows;
    while (low < high) {
        const int64_t middle = low + (high - low) / 2, size = vcf_record_size(lanes->smoother);
        __builtin_prefetch(lanes->smoother->by_time + (low + (middle - low) / 2) * size);
        __builtin_prefetch(lanes->smoother->by_time + (middle + (high - middle + 1) / 2) * size);
        if (all_pass(lanes, middle, end))
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* Moving the moments' centre magnifies their rounding errors, by under ten within this limit. */
static inline int is_near_centre(const sliding_windows *slide, const window_lanes *lanes)
{
    const vector drift =
        absolute(lanes->time - slide->centre) + absolute(lanes->reach - slide->radius);
    return !any_lane(~(bit_vector)(drift * (double)slide->tree->n_sources < slide->radius));
}

/* The two sets of moments may be the same. */
SPECIALIZED void add_moments(int n_moments, int width, double distance, const double *products,
                             const double *before, double *after)
{
    vector powers[VCF_MAX_SOURCES];
    powers[0] = broadcast(1);
    UNROLLED_FOR (int m = 1; m < n_moments; m++)
        powers[m] = powers[m - 1] * distance;
    UNROLLED_FOR (int p = 0; p < width; p += LANES) {
        const vector own = *(const vector *)(products + p);
        UNROLLED_FOR (int m = 0; m < n_moments; m++)
            *(vector *)(after + m * width + p) =
                *(const vector *)(before + m * width + p) + powers[m] * own;
    }
}

/* The sizes of a smoother, for code in which the usual ones are constants. Without `n_terms` only
 * the smoother knows its records. */
typedef struct {
    int n_terms, width, n_moments, n_powers;
} moment_sizes;

static inline moment_sizes sizes_of(const vcf_tree *tree)
{
    const vcf_smoother *smoother = &tree->smoother;
    const int is_usual = smoother->window == VCF_EPANECHNIKOV && smoother->degree == 1 &&
                         smoother->n_responses == 1 && !tree->multiplicity;
    return (moment_sizes){is_usual ? smoother->n_terms : 0, vcf_product_width(smoother),
                          tree->n_sources, 2 * smoother->degree + 1};
}

#define WITH_MOMENT_SIZES(given, call)                                                    \
    switch (given.n_terms) {                                                              \
    case 1: call(((moment_sizes){1, 8, 5, 3})); break;                                    \
    case 2: call(((moment_sizes){2, 8, 5, 3})); break;                                    \
    case 3: call(((moment_sizes){3, 16, 5, 3})); break;                                   \
    case 4: call(((moment_sizes){4, 16, 5, 3})); break;                                   \
    default:                                                                              \
        switch (given.n_powers == 3 ? given.n_moments : 0) {                              \
        case 5: call(((moment_sizes){0, given.width, 5, 3})); break;                      \
        case 7: call(((moment_sizes){0, given.width, 7, 3})); break;                      \
        case 9: call(((moment_sizes){0, given.width, 9, 3})); break;                      \
        default: call(((moment_sizes){0, given.width, given.n_moments, given.n_powers})); \
        }                                                                                 \
    }

/* From at most eight values, by constant positions. */
SPECIALIZED vector pick(const double *values, int count, integer_vector positions)
{
#if LANES == 8
    const __m512d all = _mm512_maskz_loadu_pd((__mmask8)((1 << count) - 1), values);
    return _mm512_permutexvar_pd((__m512i)positions, all);
#else
    (void)count;
    vector picked;
    UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
        picked[lane] = values[positions[lane]];
    return picked;
#endif
}

/* One vector of a record's products, formed in registers since the sizes are constants. */
SPECIALIZED vector products_from(int n_terms, int first, const double *record)
{
    integer_vector left = {0}, right = {0};
    int lane = -first;
    UNROLLED_FOR (int a = 0; a <= n_terms; a++)
        UNROLLED_FOR (int b = 0; b < n_terms; b++) {
            if (b <= a && lane >= 0 && lane < LANES)
                left[lane] = a, right[lane] = b;
            lane += b <= a;
        }
    const double *values = record + VCF_RECORD_VALUES;
    return record[VCF_RECORD_WEIGHT] * pick(values, n_terms + 1, left) *
           pick(values, n_terms + 1, right);
}

SPECIALIZED void add_row_moments(moment_sizes sizes, const sliding_windows *slide,
                                 const double *record, double inverse_radius, const double *before,
                                 double *after)
{
    const double distance = (record[VCF_RECORD_TIME] - slide->centre) * inverse_radius;
    vector few[2 * LINE_VECTORS];
    const int n_held = sizes.n_terms ? sizes.width : 0;
    UNROLLED_FOR (int p = 0; p < n_held; p += LANES)
        few[p / LANES] = products_from(sizes.n_terms, p, record);
    if (!sizes.n_terms)
        vcf_record_products(&slide->tree->smoother, record, slide->tree->multiplicity,
                            slide->products);
    add_moments(sizes.n_moments, sizes.width, distance,
                sizes.n_terms ? (const double *)few : slide->products, before, after);
}

/* Adds whatever of a cell lies between the edges, if it is a leaf or lies wholly there. */
SPECIALIZED void add_cell_moments(moment_sizes sizes, const sliding_windows *slide,
                                  const vcf_cell *cell, int64_t first, int64_t end)
{
    const vcf_smoother *smoother = &slide->tree->smoother;
    const double inverse_radius = 1 / slide->radius, start = cell->earliest - slide->centre;
    const int is_whole = first == cell->first && end == cell->end;
    double *moments = slide->edges[1].moments;
    for (int s = 0; is_whole && s < cell->n_sources; s++)
        add_moments(sizes.n_moments, sizes.width, (start + cell->offsets[s]) * inverse_radius,
                    cell->products + s * sizes.width, moments, moments);
    for (int64_t row = first; !is_whole && row < end; row++)
        add_row_moments(sizes, slide, smoother->by_time + row * vcf_record_size(smoother),
                        inverse_radius, moments, moments);
}

static void add_moments_between_edges(const sliding_windows *slide, const vcf_cell *cell)
{
    const int64_t first = vcf_max(slide->edges[0].row, cell->first);
    const int64_t end = vcf_min(slide->edges[1].row, cell->end);
    if (first >= end)
        return;
    if (cell->second_child && end - first < cell->end - cell->first) {
        add_moments_between_edges(slide, cell + 1);
        add_moments_between_edges(slide, slide->tree->cells + cell->second_child);
        return;
    }
    const moment_sizes given = sizes_of(slide->tree);
#define ADD_CELL(sizes) add_cell_moments(sizes, slide, cell, first, end)
    WITH_MOMENT_SIZES(given, ADD_CELL)
#undef ADD_CELL
}

/* Returns 0 if the windows lie too far apart, or hold too few rows. */
static inline int start_sliding(sliding_windows *slide, const window_lanes *lanes)
{
    slide->centre = lanes->time[0];
    slide->radius = lanes->reach[0];
    if (!is_near_centre(slide, lanes))
        return 0;
    for (int end = 0; end < 2; end++) {
        window_edge *edge = &slide->edges[end];
        if (!is_near_edge(lanes, edge->row = find_edge(lanes, end), end))
            return 0;
        memset(edge->moments, 0, (size_t)(slide->tree->n_sources * lanes->width) * sizeof(double));
    }
    if (slide->edges[1].row - slide->edges[0].row < LEAST_SLIDING_ROWS)
        return 0;
    add_moments_between_edges(slide, slide->tree->cells);
    return 1;
}

/* Moves an edge on to that of the last window. Returns how many rows each lane's has passed. */
SPECIALIZED integer_vector advance_edge(moment_sizes sizes, sliding_windows *slide,
                                        const window_lanes *placed, int end)
{
    const vcf_smoother smoother = *placed->smoother;
    const window_lanes lanes = {
        .time = placed->time, .reach = placed->reach, .smoother = &smoother};
    const int64_t size = vcf_record_size(&smoother), step = sizes.n_moments * sizes.width;
    const double inverse_radius = 1 / slide->radius;
    const int64_t first = slide->edges[end].row;
    const int64_t limit = vcf_min(first + MOST_STEP_ROWS, smoother.n_rows);
    double *moments = slide->edges[end].moments;
    integer_vector counts = {0};
    int64_t row = first;
    for (; row < limit; row++, moments += step) {
        const double *record = smoother.by_time + row * size;
        const bit_vector passes = comes_before(&lanes, record[VCF_RECORD_TIME], end);
        if (!any_lane(passes))
            break;
        counts -= (integer_vector)passes;
        __builtin_prefetch(smoother.by_time +
                           vcf_min(row + MOST_STEP_ROWS + LOOK_AHEAD_ROWS, smoother.n_rows) * size);
        add_row_moments(sizes, slide, record, inverse_radius, moments, moments + step);
    }
    slide->edges[end].row = row;
    return counts;
}

/* From the moments that have entered and left a window, whose centre is `shift` radii on. */
SPECIALIZED void weigh_moments(moment_sizes sizes, const double *entered, const double *left,
                               double shift, double stretch, double *restrict sums_out)
{
    UNROLLED_FOR (int p = 0; p < sizes.width; p += LANES) {
        vector moments[VCF_MAX_SOURCES];
        UNROLLED_FOR (int m = 0; m < sizes.n_moments; m++)
            moments[m] = *(const vector *)(entered + m * sizes.width + p) -
                         *(const vector *)(left + m * sizes.width + p);
        UNROLLED_FOR (int done = 1; done < sizes.n_moments; done++)
            UNROLLED_FOR (int m = sizes.n_moments - 1; m >= done; m--)
                moments[m] -= shift * moments[m - 1];
        UNROLLED_FOR (int count = sizes.n_moments - 2; count >= sizes.n_powers; count -= 2)
            UNROLLED_FOR (int m = 0; m < count; m++)
                moments[m] -= stretch * stretch * moments[m + 2];
        double scale = 1;
        UNROLLED_FOR (int m = 0; m < sizes.n_powers; m++, scale *= stretch)
            *(vector *)(sums_out + m * sizes.width + p) = scale * moments[m];
    }
}

SPECIALIZED void slide_sized(moment_sizes sizes, sliding_windows *slide, const window_lanes *lanes,
                             vector *sums_out)
{
    const int64_t step = sizes.n_moments * sizes.width, n_sums = sizes.n_powers * sizes.width;
    const int64_t before[] = {slide->edges[0].row, slide->edges[1].row};
    const integer_vector n_left = advance_edge(sizes, slide, lanes, 0);
    const integer_vector n_entered = advance_edge(sizes, slide, lanes, 1);
    const vector shift = (lanes->time - slide->centre) / slide->radius;
    const vector stretch = slide->radius * lanes->inverse_bandwidth;
    const double *by_lane[LANES];
    for (int lane = 0; lane < LANES; lane++) {
        by_lane[lane] = slide->sums + lane * n_sums;
        weigh_moments(sizes, slide->edges[1].moments + n_entered[lane] * step,
                      slide->edges[0].moments + n_left[lane] * step, shift[lane], stretch[lane],
                      slide->sums + lane * n_sums);
    }
    for (int end = 0; end < 2; end++) {
        vector *moments = (vector *)slide->edges[end].moments;
        const vector *last = moments + (slide->edges[end].row - before[end]) * step / LANES;
        FULLY_UNROLLED_FOR (int64_t i = 0; i < step / LANES; i++)
            moments[i] = last[i];
    }
    transpose_fields((int)n_sums, by_lane, sums_out);
}

/* Writes the sums of the placed windows. Returns 0 if they cannot slide there. */
static inline int slide_to(sliding_windows *slide, const window_lanes *lanes, vector *sums_out)
{
    const int goes_on = is_near_centre(slide, lanes) &&
                        is_near_edge(lanes, slide->edges[0].row, 0) &&
                        is_near_edge(lanes, slide->edges[1].row, 1);
    if (!goes_on && !start_sliding(slide, lanes)) {
        slide->radius = 0;
        return 0;
    }
    const moment_sizes given = sizes_of(slide->tree);
#define SLIDE(sizes) slide_sized(sizes, slide, lanes, sums_out)
    WITH_MOMENT_SIZES(given, SLIDE)
#undef SLIDE
    return 1;
}

/* Whether the windows that slid to `time` kept enough of their moments, on every diagonal. If not,
 * as where a heavy row has left or the times are few, they must be summed from the tree. */
static inline int is_accurate(sliding_windows *slide, const window_lanes *lanes, vector time)
{
    const double *entered = slide->edges[1].moments;
    const vector shift = (time - slide->centre) / slide->radius;
    vector shift_power = {0};
    bit_vector cancelled = {0};
    const int n_terms = lanes->smoother->n_terms, *places = lanes->scale_places;
    for (int power = 0; power <= lanes->smoother->degree; power++) {
        for (int term = 0; term < n_terms; term++) {
            const int at = places[power * n_terms + term];
            const vector before = entered[at] + shift_power * entered[places[term]];
            cancelled |= ~(bit_vector)(before <= MOST_SHRINKING * lanes->sums[at]);
        }
        shift_power = (power ? shift_power : broadcast(1)) * shift * shift;
    }
    if (any_lane(cancelled))
        slide->radius = 0;
    return !any_lane(cancelled);
}
