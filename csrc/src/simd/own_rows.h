/* Takes each lane's own subject out of its window.
 *
 * Each lane follows the links from its row, first to earlier rows and then to later ones, for as
 * long as they stay within reach. All lanes take a step at once. */
#pragma once

#include "transpose.h"
#include "window.h"

typedef struct {
    window_lanes *windows;
    int64_t low, high;        /* no window reaches a row outside these, which spares reading it */
    vector *centres, *record; /* one a lane, transposed: the windows' own rows, and room for more */
} own_rows;

/* Subtracts one record of each lane in `mask` that is within reach, and returns those lanes. */
SPECIALIZED bit_vector subtract_own_sized(int n_terms, int n_values, int n_powers,
                                          const own_rows *own, const double *const *records,
                                          bit_vector mask, vector *restrict record)
{
    const window_lanes *lanes = own->windows;
    const int64_t width = lanes->width;
    vector *restrict sums = lanes->sums, factors[MAX_POWERS];
    const vector *values = record + VCF_RECORD_VALUES;
    transpose_fields(VCF_RECORD_VALUES + n_values, records, record);
    const vector distance = record[VCF_RECORD_TIME] - lanes->time;
    mask &= within_reach(lanes, distance);
    fill_factors_of(lanes->smoother->window, n_powers, lanes, distance, mask, factors);
    UNROLLED_FOR (int a = 0; a < n_values; a++) {
        const vector scaled = record[VCF_RECORD_WEIGHT] * values[a];
        const int n_partners = a < n_terms ? a + 1 : n_terms;
        UNROLLED_FOR (int b = 0; b < n_partners; b++, sums++) {
            const vector product = scaled * values[b];
            for (int power = 0; power < n_powers; power++)
                sums[power * width] -= factors[power] * product;
        }
    }
    return mask;
}

static bit_vector subtract_own_records(const own_rows *own, const double *const *records,
                                       bit_vector mask)
{
    const vcf_smoother *smoother = own->windows->smoother;
    const int n_terms = smoother->n_terms, n_values = n_terms + smoother->n_responses;
    vector few[8];
    switch (smoother->degree == 1 && smoother->n_responses == 1 ? n_terms : 0) {
    case 2: return subtract_own_sized(2, 3, 3, own, records, mask, few);
    case 3: return subtract_own_sized(3, 4, 3, own, records, mask, few);
    case 4: return subtract_own_sized(4, 5, 3, own, records, mask, few);
    default:
        return subtract_own_sized(n_terms, n_values, own->windows->n_powers, own, records, mask,
                                  own->record);
    }
}

SPECIALIZED void subtract_centres_sized(int n_terms, int n_values, const own_rows *own)
{
    const window_lanes *lanes = own->windows;
    const vector *restrict values = own->centres + VCF_RECORD_VALUES;
    const vector weight =
        own->centres[VCF_RECORD_WEIGHT] *
        WHERE(lanes->reach > 0, kernel_weight(lanes->smoother->window, (vector){0}));
    vector *restrict sums = lanes->sums;
    UNROLLED_FOR (int a = 0; a < n_values; a++) {
        const int n_partners = a < n_terms ? a + 1 : n_terms;
        UNROLLED_FOR (int b = 0; b < n_partners; b++)
            *sums++ -= weight * values[a] * values[b];
    }
}

/* A window's own row is at no distance, and so is only in the sums of the lowest power. */
static inline void subtract_centres(const own_rows *own)
{
    const vcf_smoother *smoother = own->windows->smoother;
    switch (smoother->n_responses == 1 ? smoother->n_terms : 0) {
    case 2: subtract_centres_sized(2, 3, own); break;
    case 3: subtract_centres_sized(3, 4, own); break;
    case 4: subtract_centres_sized(4, 5, own); break;
    default:
        subtract_centres_sized(smoother->n_terms, smoother->n_terms + smoother->n_responses, own);
    }
}

static inline integer_vector load_links(const int64_t *links, integer_vector at)
{
    integer_vector found;
    UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
        found[lane] = links[at[lane]];
    return found;
}

/* Asks for the record and the link of the subject's row that is some steps before or after each of
 * a vector of rows. Where that is out of reach it asks for one that is at hand. */
SPECIALIZED void prefetch_neighbors(const own_rows *own, const int64_t *rows, int steps)
{
    const vcf_smoother *smoother = own->windows->smoother;
    const int64_t size = vcf_record_size(smoother);
    const integer_vector centre = *(const integer_vector *)rows;
    for (int later = 0; later < 2; later++) {
        const int64_t *links = smoother->links + later * smoother->n_rows;
        integer_vector row = centre;
        for (int step = 0; step < steps; step++) {
            const integer_vector next = load_links(links, row);
            const integer_vector may_be_reached = (next >= own->low) & (next < own->high);
            row = (may_be_reached & next) | (~may_be_reached & row);
        }
        UNROLLED_FOR (int lane = 0; lane < LANES; lane++) {
            __builtin_prefetch(smoother->by_time + row[lane] * size);
            __builtin_prefetch(links + row[lane]);
        }
    }
}

/* Walks each lane from the row `down` to earlier ones, and then from `up` to later ones. Any row
 * will do as `idle`, for the lanes that have finished. */
static inline void subtract_from(const own_rows *own, integer_vector down, integer_vector up,
                                 integer_vector idle)
{
    const vcf_smoother *smoother = own->windows->smoother;
    const int64_t n_rows = smoother->n_rows, size = vcf_record_size(smoother);
    for (;;) {
        const integer_vector falls = down >= own->low, rises = ~falls & (up < own->high);
        if (!any_lane((bit_vector)(falls | rises)))
            return;
        const integer_vector row = (falls & down) | (rises & up) | (~(falls | rises) & idle);
        const integer_vector next = load_links(smoother->links, row + (rises & n_rows));
        const double *records[LANES];
        UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
            records[lane] = smoother->by_time + row[lane] * size;
        const integer_vector reached =
            (integer_vector)subtract_own_records(own, records, (bit_vector)(falls | rises));
        down = (~falls & down) | (falls & (next | ~reached));
        up = (~rises & up) | (rises & ((reached & next) | (~reached & n_rows)));
    }
}

/* A later copy of a subject is met at its first row, and an earlier one at its last. */
static void subtract_copies(const own_rows *own, integer_vector centre, copy_range copies)
{
    const vcf_smoother *smoother = own->windows->smoother;
    const vector time = own->windows->time;
    const own_rows unbounded = {own->windows, 0, smoother->n_rows, own->centres, own->record};
    integer_vector subjects, none = {0};
    UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
        subjects[lane] =
            (int64_t)
                smoother->by_time[centre[lane] * vcf_record_size(smoother) + VCF_RECORD_SUBJECT];
    const integer_vector first = load_links(smoother->firsts, subjects);
    for (int copy = copies.first; copy <= copies.last; copy++) {
        face_copy(own->windows, time, copy);
        if (copy < 0)
            subtract_from(&unbounded, -1 - load_links(smoother->links, first),
                          none + smoother->n_rows, centre);
        else if (copy > 0)
            subtract_from(&unbounded, none - 1, first, centre);
    }
    own->windows->time = time;
}

/* The windows lie around these rows. Lanes from `count` on repeat the last. */
static inline void subtract_own_rows(const own_rows *own, const int64_t *rows, int count)
{
    const vcf_smoother *smoother = own->windows->smoother;
    integer_vector centre;
    UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
        centre[lane] = rows[vcf_min(lane, count - 1)];
    subtract_centres(own);
    subtract_from(own, load_links(smoother->links, centre),
                  load_links(smoother->links + smoother->n_rows, centre), centre);
    const copy_range copies = copies_in_reach(own->windows);
    if (copies.first < copies.last)
        subtract_copies(own, centre, copies);
}
