/* As bends.h, with an outcome in each lane. The caller has already changed the coordinates.
 *
 * A stiff curve's block of the inverse is nearly a multiple of the identity, and its information
 * lies in the little that is left. So only that is turned, or rounding in the turns would swamp it.
 */
#pragma once

#include "../bends.h"
#include "../simd/elementary.h"
#include "lanes.h"

typedef struct {
    const vcf_ascents *given;
    int size;
    lane_matrix inverse; /* of which only the lower triangle is kept */
    vector *estimate, *strengths;
    vector loss;
    lane_matrix all_turns; /* [bend][bend of the same curve], from which the next focus starts */

    /* Of the curve in focus: */
    int curve, first, count;
    vector *variances, *information, *scores; /* [direction] */
    lane_matrix turns;                        /* [direction][bend] */
    lane_matrix rows, scratch;                /* [direction][coordinate] */
    lane_matrix block, half;                  /* [bend][bend] */
} lane_bends;

static inline double middle_strength(const vcf_ascents *given, int curve)
{
    return __builtin_sqrt(__builtin_exp(given->lower[curve]) * VCF_NEARLY_STRAIGHT);
}

static inline lane_bends new_lane_bends(const vcf_ascents *given, vcf_arena *arena)
{
    const int size = given->matrices.size;
    int64_t most = 0;
    for (int curve = 0; curve < given->n_curves; curve++)
        most = vcf_max(most, given->firsts[curve + 1] - given->firsts[curve]);
    lane_bends bends = {.given = given, .size = size};
    bends.inverse = new_lane_matrix(size, size, arena);
    bends.estimate = VCF_NEW(arena, vector, size);
    bends.strengths = VCF_NEW(arena, vector, given->n_curves);
    bends.all_turns = new_lane_matrix(size, most, arena);
    bends.variances = VCF_NEW(arena, vector, most);
    bends.information = VCF_NEW(arena, vector, most);
    bends.scores = VCF_NEW(arena, vector, most);
    bends.rows = new_lane_matrix(most, size, arena);
    bends.scratch = new_lane_matrix(most, size, arena);
    bends.block = new_lane_matrix(most, most, arena);
    bends.half = new_lane_matrix(most, most, arena);
    return bends;
}

/* Solves the equations of the outcomes from `first` on, with the strengths that it holds. `root`
 * is scratch, with zeros above its diagonal. Returns the lanes that are positive definite. */
static inline bit_vector solve_lanes(lane_bends *bends, int64_t first, lane_matrix root)
{
    const vcf_ascents *given = bends->given;
    const int size = bends->size;
    const lane_places each = places_from(first, given->matrices.count, 1);
    const lane_places rows = places_from(first, given->matrices.count, size);
    gather_lower(&given->matrices, first, bends->inverse);
    for (int curve = 0; curve < given->n_curves; curve++)
        for (int64_t c = given->firsts[curve]; c < given->firsts[curve + 1]; c++) {
            *entry(bends->inverse, c, c) += bends->strengths[curve];
            for (int64_t j = given->firsts[curve]; j < given->firsts[curve + 1]; j++)
                *entry(bends->all_turns, c, j - given->firsts[curve]) = broadcast(c == j);
        }
    const bit_vector is_regular = invert_root(size, bends->inverse, root);

    vector *rhs = bends->scratch.at;
    bends->loss = gather(given->squares, &each);
    for (int i = 0; i < size; i++) {
        vector whitened = bends->estimate[i] = broadcast(0);
        rhs[i] = gather(given->rhs + i, &rows);
        for (int j = 0; j <= i; j++)
            whitened += *entry(root, i, j) * rhs[j];
        for (int j = 0; j <= i; j++)
            bends->estimate[j] += *entry(root, i, j) * whitened;
        bends->loss -= whitened * whitened;
    }
    for (int row = 0; row < size; row += 4) {
        const int64_t count = vcf_min(4, size - row);
        multiply_lanes((lane_product){count, row + count, size - row, 0, 0},
                       transposed(from_entry(root, row, row)), transposed(from_entry(root, row, 0)),
                       from_entry(bends->inverse, row, 0));
    }
    return is_regular;
}

static inline void focus(lane_bends *bends, int curve)
{
    const int first = bends->first = (int)bends->given->firsts[curve], size = bends->size;
    const int count = bends->count = (int)bends->given->firsts[curve + 1] - first;
    const lane_matrix own = bends->scratch, scaled = bends->half;
    const lane_matrix turns = bends->turns = from_entry(bends->all_turns, first, 0);
    bends->curve = curve;
    for (int j = 0; j < count; j++)
        for (int c = 0; c < size; c++)
            *entry(own, j, c) = c < first + j ? *entry(bends->inverse, first + j, c)
                                              : *entry(bends->inverse, c, first + j);
    vector common = *entry(own, 0, first), greatest = common;
    for (int j = 1; j < count; j++) {
        common = lesser(*entry(own, j, first + j), common);
        greatest = greater(*entry(own, j, first + j), greatest);
    }
    for (int j = 0; j < count; j++)
        *entry(own, j, first + j) -= common;
    multiply_lanes((lane_product){count, count, count, 0, 0}, turns, from_entry(own, 0, first),
                   bends->half);
    multiply_lanes((lane_product){count, count, count, 0, 1}, bends->half, turns, bends->block);
    diagonalize(count, bends->block, turns, 1e-16 * greatest);

    vector least = {0};
    for (int k = 0; k < count; k++)
        least = greater(1e-15 * (*entry(bends->block, k, k) += common), least);
    for (int k = 0; k < count; k++) {
        bends->variances[k] = greater(*entry(bends->block, k, k), least);
        const vector precision = 1 / bends->variances[k];
        bends->information[k] = greater(precision - bends->strengths[curve], broadcast(0));
        bends->scores[k] = broadcast(0);
        for (int j = 0; j < count; j++) {
            *entry(scaled, k, j) = *entry(turns, k, j) * precision;
            bends->scores[k] += *entry(scaled, k, j) * bends->estimate[first + j];
            *entry(bends->rows, k, first + j) = *entry(turns, k, j);
        }
    }
    const int end = first + count;
    multiply_lanes((lane_product){count, first, count, 0, 0}, scaled, transposed(own), bends->rows);
    multiply_lanes((lane_product){count, size - end, count, 0, 0}, scaled,
                   transposed(from_entry(own, 0, end)), from_entry(bends->rows, 0, end));
}

/* The log strength above which the curve in focus is as good as straight. */
static inline vector top_of(const lane_bends *bends)
{
    vector greatest = {0};
    for (int k = 0; k < bends->count; k++)
        greatest = greater(bends->information[k], greatest);
    const double middle = middle_strength(bends->given, bends->curve);
    return logarithm(greatest + middle) + VCF_BEYOND_INFORMATION;
}

/* Moves the curve in focus, in the given lanes. */
static inline void move(lane_bends *bends, vector strength, bit_vector moves)
{
    const int first = bends->first, count = bends->count, end = first + count, size = bends->size;
    const vector before = bends->strengths[bends->curve];
    const bit_vector is_straight = (bit_vector)(strength == __builtin_inf());
    strength = SELECT(is_straight, exponential(top_of(bends) + 2), strength);
    moves &=
        (bit_vector)(strength != before) & ~(is_straight & (bit_vector)(before > strength / 2));
    if (!any_lane(moves))
        return;
    bends->strengths[bends->curve] = SELECT(moves, strength, before);

    const lane_matrix scaled = bends->scratch, inverse = bends->inverse;
    vector common = broadcast(__builtin_inf());
    for (int k = 0; k < count; k++) {
        bends->estimate[first + k] = broadcast(0);
        common = lesser(1 / (bends->information[k] + bends->strengths[bends->curve]), common);
    }
    /* The curve's own entries may shrink by many powers of ten, so they are made afresh. */
    for (int k = 0; k < count; k++) {
        const vector variance =
            SELECT(moves, 1 / (bends->information[k] + strength), bends->variances[k]);
        const vector change = variance - bends->variances[k];
        for (int c = 0; c < size; c++) {
            const vector own =
                (c >= first && c < end ? variance : change) * *entry(bends->rows, k, c);
            *entry(scaled, k, c) = own;
            bends->estimate[c] += bends->scores[k] * own;
        }
        for (int j = 0; j < count; j++)
            *entry(bends->half, k, j) = (variance - common) * *entry(bends->turns, k, j);
        bends->loss -= change * bends->scores[k] * bends->scores[k];
    }
    const lane_matrix rows = transposed(bends->rows), columns = transposed(scaled);
    const lane_matrix later = from_entry(rows, end, 0), own = from_entry(columns, first, 0);
    multiply_lanes((lane_product){first, first, count, 1, 1}, rows, columns, inverse);
    multiply_lanes((lane_product){count, first, count, 0, 0}, own, rows,
                   from_entry(inverse, first, 0));
    multiply_lanes((lane_product){count, count, count, 0, 1}, transposed(bends->half),
                   transposed(bends->turns), from_entry(inverse, first, first));
    for (int j = first; j < end; j++)
        *entry(inverse, j, j) += common;
    multiply_lanes((lane_product){size - end, first, count, 1, 0}, later, columns,
                   from_entry(inverse, end, 0));
    multiply_lanes((lane_product){size - end, count, count, 0, 0}, later, own,
                   from_entry(inverse, end, first));
    multiply_lanes((lane_product){size - end, size - end, count, 1, 1}, later,
                   from_entry(columns, end, 0), from_entry(inverse, end, end));
}

/* Writes d'Md for each direction, from the lower triangle of M with its diagonal halved. The
 * entries above that must be zero. */
static inline void find_forms(const lane_bends *bends, lane_matrix matrix, vector *forms_out)
{
    for (int row = 0; row < bends->size; row += 4) {
        const int64_t count = vcf_min(4, bends->size - row);
        multiply_lanes((lane_product){count, bends->count, row + count, 0, 0},
                       from_entry(matrix, row, 0), bends->rows,
                       transposed(from_entry(bends->scratch, 0, row)));
    }
    for (int k = 0; k < bends->count; k++) {
        vector sum = {0};
        for (int c = 0; c < bends->size; c++)
            sum += *entry(bends->scratch, k, c) * *entry(bends->rows, k, c);
        forms_out[k] = 2 * sum;
    }
}

/* Of a functional of the coordinates. */
static inline vector variance_of(const lane_bends *bends, const double *functional)
{
    vector variance = {0};
    for (int a = 0; a < bends->size; a++) {
        if (functional[a] == 0)
            continue;
        vector half = functional[a] / 2 * *entry(bends->inverse, a, a);
        for (int b = 0; b < a; b++)
            half += functional[b] * *entry(bends->inverse, a, b);
        variance += 2 * functional[a] * half;
    }
    return variance;
}
