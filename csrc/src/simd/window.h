/* Kernel-weighted sums for one window in each vector lane. */
#pragma once

#include <string.h>

#include "../tree.h"
#include "vector.h"

enum { BATCH_SOURCES = 24, MAX_POWERS = 2 * VCF_MAX_LOCAL_DEGREE + 1 };

/* Gaussian weights beyond this many standard deviations are zero; their squares would underflow. */
#define GAUSSIAN_REACH 26.0

/* Sources wait in a batch, so that the sums are updated as a small matrix product. */
typedef struct {
    vector time, inverse_bandwidth, reach;
    const vcf_smoother *smoother;
    int n_powers, width, n_waiting;
    vector *sums;    /* [power][product] */
    vector *factors; /* [waiting source][MAX_POWERS]: the kernel times powers of the distance */
    const double *products[BATCH_SOURCES];
    double *row_products; /* [waiting source][product] */
    int *scale_places;    /* [unknown]: the sum against which its rounding errors are judged */
} window_lanes;

static inline window_lanes new_window_lanes(const vcf_smoother *smoother, vcf_arena *arena)
{
    window_lanes lanes = {.smoother = smoother,
                          .n_powers = 2 * smoother->degree + 1,
                          .width = vcf_product_width(smoother)};
    lanes.sums = VCF_NEW(arena, vector, vcf_window_size(smoother));
    lanes.factors = VCF_NEW(arena, vector, BATCH_SOURCES * MAX_POWERS);
    lanes.row_products = VCF_NEW(arena, double, BATCH_SOURCES *lanes.width);
    /* It is the one on the diagonal. The higher moments of the fourth-order kernel cancel by
     * design, so theirs is that of the lowest. */
    const int n_terms = smoother->n_terms, size = n_terms * (smoother->degree + 1);
    const int step = smoother->window == VCF_GAUSSIAN4 ? 0 : 2 * lanes.width;
    lanes.scale_places = VCF_NEW(arena, int, size);
    for (int i = 0; lanes.scale_places && i < size; i++)
        lanes.scale_places[i] = i / n_terms * step + vcf_pair_index(i % n_terms, i % n_terms);
    return lanes;
}

static inline vector unknown_scale(const window_lanes *lanes, const vector *sums, int unknown)
{
    return absolute(sums[lanes->scale_places[unknown]]);
}

static inline void clear_sums(window_lanes *lanes)
{
    memset(lanes->sums, 0, (size_t)(lanes->n_powers * lanes->width) * sizeof(vector));
}

/* `gaussian_reach` is in standard deviations of the kernel's widest part. */
static inline double reach_in_bandwidths(vcf_window window, double gaussian_reach)
{
    double widest = window == VCF_GAUSSIAN4 ? 1.4142135623730951 : 1;
    return vcf_is_gaussian(window) ? gaussian_reach * widest : 1;
}

static inline void move_windows(window_lanes *lanes, vector time, vector bandwidth,
                                double gaussian_reach)
{
    lanes->time = time;
    lanes->inverse_bandwidth = 1 / bandwidth;
    lanes->reach = bandwidth * reach_in_bandwidths(lanes->smoother->window, gaussian_reach);
}

static inline void place_windows(window_lanes *lanes, vector time, vector bandwidth,
                                 double gaussian_reach)
{
    move_windows(lanes, time, bandwidth, gaussian_reach);
    clear_sums(lanes);
}

/* The copies of the rows that some lane may reach, in periods from the rows themselves. */
typedef struct {
    int first, last;
} copy_range;

static inline copy_range copies_in_reach(const window_lanes *lanes)
{
    enum { MOST_COPIES = 40 }; /* the widest Gaussian's reach */
    const vcf_smoother *smoother = lanes->smoother;
    copy_range copies = {0, 0};
    if (smoother->period == 0)
        return copies;
    const double earliest = vcf_time_at(smoother, 0);
    const double latest = vcf_time_at(smoother, smoother->n_rows - 1);
    while (copies.first > -MOST_COPIES &&
           any_lane((bit_vector)(lanes->time - (copies.first - 1) * smoother->period - latest <=
                                 lanes->reach)))
        copies.first--;
    while (copies.last < MOST_COPIES &&
           any_lane((bit_vector)(earliest - (lanes->time - (copies.last + 1) * smoother->period) <=
                                 lanes->reach)))
        copies.last++;
    return copies;
}

/* Moves the windows from their own `time` to where the rows themselves look like that copy. */
static inline void face_copy(window_lanes *lanes, vector time, int copy)
{
    lanes->time = time - copy * lanes->smoother->period;
}

/* For arguments from -700 to 0: a power of two times a Taylor series for the remainder. */
static inline vector exponential(vector x)
{
    static const double factorials[] = {1,    1,     2,      6,       24,       120,      720,
                                        5040, 40320, 362880, 3628800, 39916800, 479001600};
    const double rounder = 0x1.8p52; /* adding it leaves the nearest integer in the low bits */
    vector shifted = x * 1.4426950408889634 + rounder, twos = shifted - rounder;
    vector rest = x - twos * 0x1.62e42feep-1 - twos * 0x1.a39ef35793c76p-33;
    vector square = rest * rest, even = broadcast(1 / factorials[12]), odd = {0};
    UNROLLED_FOR (int k = 10; k >= 0; k -= 2) {
        even = even * square + 1 / factorials[k];
        odd = odd * square + 1 / factorials[k + 1];
    }
    return (vector)((bit_vector)(even + odd * rest) + ((bit_vector)shifted << 52));
}

/* Up to a constant, for distances within reach. */
static inline vector kernel_weight(vcf_window window, vector u)
{
    vector size = absolute(u), hump = (1 - size) * (1 + size);
    switch (window) {
    case VCF_EPANECHNIKOV: return hump;
    case VCF_BIWEIGHT: return hump * hump;
    case VCF_TRIWEIGHT: return hump * hump * hump;
    case VCF_TRICUBE: hump = 1 - size * size * size; return hump * hump * hump;
    case VCF_TRIANGULAR: return 1 - size;
    case VCF_UNIFORM: return broadcast(1);
    case VCF_GAUSSIAN: return exponential(-0.5 * u * u);
    case VCF_GAUSSIAN4: break;
    }
    vector wide = exponential(-0.25 * u * u);
    return wide * (2 * wide - 0.7071067811865476);
}

SPECIALIZED void fill_factors_of(vcf_window window, int n_powers, const window_lanes *lanes,
                                 vector distance, bit_vector mask, vector *factors_out)
{
    /* The reciprocal's rounding must not give weight to a time on the window's edge. */
    if (window < VCF_UNIFORM)
        mask &= (bit_vector)(absolute(distance) < lanes->reach);
    vector u = WHERE(mask, distance * lanes->inverse_bandwidth);
    vector factor = WHERE(mask, kernel_weight(window, u));
    for (int power = 0; power < n_powers; power++, factor *= u)
        factors_out[power] = factor;
}

SPECIALIZED void fill_factors(const window_lanes *lanes, vector distance, bit_vector mask,
                              vector *factors_out)
{
    vcf_window window = lanes->smoother->window;
    if (window == VCF_EPANECHNIKOV && lanes->n_powers == 3) /* the default, without branches */
        fill_factors_of(VCF_EPANECHNIKOV, 3, lanes, distance, mask, factors_out);
    else
        fill_factors_of(window, lanes->n_powers, lanes, distance, mask, factors_out);
}

/* Updates some products of `n_powers` adjacent powers, all held in registers. */
SPECIALIZED void flush_block(int n_powers, int n_products, const window_lanes *lanes, int power,
                             int first)
{
    const int count = lanes->n_waiting, width = lanes->width;
    const vector *factors = lanes->factors + power;
    vector *sums = lanes->sums + power * width + first, held[3][8];
    UNROLLED_FOR (int k = 0; k < n_powers; k++)
        UNROLLED_FOR (int p = 0; p < n_products; p++)
            held[k][p] = sums[k * width + p];
    for (int s = 0; s < count; s++, factors += MAX_POWERS) {
        const double *products = lanes->products[s] + first;
        UNROLLED_FOR (int p = 0; p < n_products; p++)
            UNROLLED_FOR (int k = 0; k < n_powers; k++)
                held[k][p] += factors[k] * products[p];
    }
    UNROLLED_FOR (int k = 0; k < n_powers; k++)
        UNROLLED_FOR (int p = 0; p < n_products; p++)
            sums[k * width + p] = held[k][p];
}

static inline void flush_sources(window_lanes *lanes)
{
    enum { HELD_PRODUCTS = LANES == 8 ? 8 : 4 }; /* of three powers, in 32 registers or in 16 */
    int power = 0;
    for (; LANES >= 4 && power + 3 <= lanes->n_powers; power += 3)
        for (int first = 0; first < lanes->width; first += HELD_PRODUCTS)
            flush_block(3, HELD_PRODUCTS, lanes, power, first);
    for (; power < lanes->n_powers; power++)
        for (int first = 0; first < lanes->width; first += 8)
            flush_block(1, 8, lanes, power, first);
    lanes->n_waiting = 0;
}

static inline bit_vector within_reach(const window_lanes *lanes, vector distance)
{
    return (bit_vector)(absolute(distance) <= lanes->reach);
}

/* `mask` holds the lanes that the source counts for, all of which it is within reach of. */
static inline void add_source(window_lanes *lanes, vector distance, bit_vector mask,
                              const double *products)
{
    fill_factors(lanes, distance, mask, lanes->factors + lanes->n_waiting * MAX_POWERS);
    lanes->products[lanes->n_waiting++] = products;
    if (lanes->n_waiting == BATCH_SOURCES)
        flush_sources(lanes);
}

/* Returns whether the record is within reach of any of the lanes in `mask`. */
static inline int add_record(window_lanes *lanes, const double *record, const int32_t *multiplicity,
                             bit_vector mask)
{
    vector distance = record[VCF_RECORD_TIME] - lanes->time;
    mask &= within_reach(lanes, distance);
    if (!any_lane(mask))
        return 0;
    double *products = lanes->row_products + lanes->n_waiting * lanes->width;
    vcf_record_products(lanes->smoother, record, multiplicity, products);
    add_source(lanes, distance, mask, products);
    return 1;
}

/* Adds a subject's records. Returns whether any is within reach of a lane. */
static inline int sum_subject(window_lanes *lanes, int64_t subject)
{
    const vcf_smoother *smoother = lanes->smoother;
    const int64_t record_size = vcf_record_size(smoother), n_rows = smoother->n_rows;
    const copy_range copies = copies_in_reach(lanes);
    const vector time = lanes->time;
    int found = 0;
    for (int copy = copies.first; copy <= copies.last; copy++) {
        face_copy(lanes, time, copy);
        for (int64_t row = smoother->firsts[subject]; row < n_rows;
             row = smoother->links[n_rows + row])
            found |=
                add_record(lanes, smoother->by_time + row * record_size, NULL, ~(bit_vector){0});
    }
    lanes->time = time;
    if (found)
        flush_sources(lanes);
    return found;
}

/* Values `stride` apart, one a lane. Lanes from `count` on repeat the last. */
static inline vector load_lanes(const double *values, int64_t stride, int count)
{
    if (stride == 1 && count == LANES)
        return *(const vector *)values;
    vector loaded = {0};
    for (int lane = 0; lane < LANES; lane++)
        loaded[lane] = values[vcf_min(lane, count - 1) * stride];
    return loaded;
}

static inline void store_lanes(vector values, int64_t stride, int count, double *out)
{
    if (stride == 1 && count == LANES)
        *(vector *)out = values;
    else
        for (int lane = 0; lane < count; lane++)
            out[lane * stride] = values[lane];
}
