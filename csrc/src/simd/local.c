/* Local polynomial fits, one in each vector lane, with or without each row's own subject.
 *
 * A window's sums come from the largest cells of the tree that fit inside it, and from single rows
 * at its edges, or from the window before, by sliding. Leaving out a subject subtracts its rows.
 * Where that, or the Gaussian's cut-off, would cost digits, the window is summed again more
 * carefully. */
#include <float.h>

#include "kernels.h"
#include "local_system.h"
#include "own_rows.h"
#include "sliding.h"

/* For the Gaussians, in standard deviations: how far to look, and the widest cell to use. */
typedef struct {
    double reach, cell_width;
} precision;

static const precision USUAL = {9, 1.5}, CAREFUL = {GAUSSIAN_REACH, 0.25};

/* The usual precision serves a window that holds this share of a term's total, by power. */
static const double LEAST_SHARE[] = {1e-5, 1e-5, 2e-4, 1e-2};
enum { BLOCKS_BETWEEN_TRIES = 8 }; /* where the windows do not slide */
enum { QUERIES_PER_STEP = 8 };

typedef struct {
    window_lanes lanes, others;
    own_rows own;
    system_lanes system;
    sliding_windows slide, wrapped_slide; /* the second is over a copy of the rows in cyclic time */
    int blocks_to_wait, wrapped_blocks_to_wait;
    vector widest_cell;
    vector *record; /* one record a lane, transposed */
    const vcf_tree *tree;
    int64_t record_size;
} local_state;

/* The lanes for which the kernel is smooth enough over the whole cell to use its sources. */
static inline bit_vector smooth_over(const local_state *state, const vcf_cell *cell, vector before,
                                     vector after)
{
    const window_lanes *lanes = &state->lanes;
    bit_vector smooth = within_reach(lanes, before) & within_reach(lanes, after);
    vcf_window window = lanes->smoother->window;
    if (vcf_is_gaussian(window))
        return (bit_vector)(cell->latest - cell->earliest <= state->widest_cell);
    if (window == VCF_TRIANGULAR || window == VCF_TRICUBE)
        smooth &= (bit_vector)(before >= 0) | (bit_vector)(after <= 0);
    return smooth;
}

static void add_cell(local_state *state, const vcf_cell *cell, bit_vector mask)
{
    window_lanes *lanes = &state->lanes;
    vector before = cell->earliest - lanes->time, after = cell->latest - lanes->time;
    mask &= (bit_vector)(before <= lanes->reach) & (bit_vector)(-after <= lanes->reach);
    if (!any_lane(mask))
        return;
    bit_vector whole = mask & smooth_over(state, cell, before, after);
    if (any_lane(whole))
        for (int s = 0; s < cell->n_sources; s++)
            add_source(lanes, before + cell->offsets[s], whole, cell->products + s * lanes->width);

    mask &= ~whole;
    if (!any_lane(mask))
        return;
    const vcf_tree *tree = state->tree;
    if (cell->second_child) {
        add_cell(state, cell + 1, mask);
        add_cell(state, tree->cells + cell->second_child, mask);
        return;
    }
    for (int64_t row = cell->first; row < cell->end; row++)
        add_record(lanes, tree->smoother.by_time + row * state->record_size, tree->multiplicity,
                   mask);
}

/* Adds the rows that the windows reach across the seam of cyclic time, but for one copy of them. */
static void add_copies(local_state *state, vector bandwidth, int skipped_copy)
{
    const copy_range copies = copies_in_reach(&state->lanes);
    const vector time = state->lanes.time;
    for (int copy = copies.first; copy <= copies.last; copy++) {
        face_copy(&state->lanes, time, copy);
        if (copy != 0 && copy != skipped_copy)
            add_cell(state, state->tree->cells, (bit_vector)(bandwidth > 0));
    }
    state->lanes.time = time;
    flush_sources(&state->lanes);
}

static void sum_windows(local_state *state, vector time, vector bandwidth, precision care)
{
    place_windows(&state->lanes, time, bandwidth, care.reach);
    state->widest_cell = bandwidth * care.cell_width;
    add_cell(state, state->tree->cells, (bit_vector)(bandwidth > 0));
    add_copies(state, bandwidth, 0);
}

/* The same for windows that slid, of which one copy slides too. Returns whether it is accurate. */
static int slide_copies(local_state *state, vector bandwidth)
{
    window_lanes *lanes = &state->lanes;
    const copy_range copies = copies_in_reach(lanes);
    if (copies.first == copies.last)
        return 1;
    const vector time = lanes->time;
    const int copy = copies.first < 0 ? -1 : 1, tries = state->wrapped_blocks_to_wait-- <= 0;
    face_copy(lanes, time, copy);
    const vector facing = lanes->time;
    const int slid = tries && slide_to(&state->wrapped_slide, lanes, state->others.sums);
    if (tries)
        state->wrapped_blocks_to_wait = slid ? 0 : BLOCKS_BETWEEN_TRIES;
    for (int i = 0; slid && i < lanes->n_powers * lanes->width; i++)
        lanes->sums[i] += state->others.sums[i];
    lanes->time = time;
    add_copies(state, bandwidth, slid ? copy : 0);
    return !slid || is_accurate(&state->wrapped_slide, lanes, facing);
}

/* Returns 0 if the windows must be summed from the tree instead. */
static int slide_windows(local_state *state, vector time, vector bandwidth)
{
    window_lanes *lanes = &state->lanes;
    if (!state->slide.tree || state->blocks_to_wait-- > 0)
        return 0;
    move_windows(lanes, time, bandwidth, 0);
    const int slid = slide_to(&state->slide, lanes, lanes->sums) &&
                     (lanes->smoother->period == 0 || slide_copies(state, bandwidth)) &&
                     is_accurate(&state->slide, lanes, time);
    state->blocks_to_wait = slid ? 0 : BLOCKS_BETWEEN_TRIES;
    return slid;
}

static int has_faint_window(const local_state *state)
{
    const window_lanes *lanes = &state->lanes;
    bit_vector faint = {0};
    for (int power = 0; power <= lanes->smoother->degree; power++)
        for (int term = 0; term < lanes->smoother->n_terms; term++)
            faint |= (bit_vector)(unknown_scale(lanes, lanes->sums,
                                                power * lanes->smoother->n_terms + term) <
                                  LEAST_SHARE[power] * state->tree->totals[term]);
    return any_lane(faint);
}

/* Sums one lane afresh from the rows of the other subjects. */
static void sum_others(local_state *state, int lane, int64_t row, vector bandwidth)
{
    const vcf_smoother *smoother = &state->tree->smoother;
    const double *centre = smoother->by_time + row * state->record_size;
    window_lanes *others = &state->others;
    place_windows(others, state->lanes.time, bandwidth, CAREFUL.reach);
    bit_vector mask = {0};
    mask[lane] = ~UINT64_C(0);
    const copy_range copies = copies_in_reach(others);
    for (int step = -1; step <= 1; step += 2)
        for (int copy = 0; copy >= copies.first && copy <= copies.last; copy += step) {
            face_copy(others, state->lanes.time, copy);
            int64_t j = copy == 0 ? row + step : step > 0 ? 0 : smoother->n_rows - 1;
            for (; j >= 0 && j < smoother->n_rows; j += step) {
                const double *record = smoother->by_time + j * state->record_size;
                if (record[VCF_RECORD_SUBJECT] != centre[VCF_RECORD_SUBJECT] &&
                    !add_record(others, record, NULL, mask))
                    break;
            }
        }
    flush_sources(others);
    for (int i = 0; i < others->n_powers * others->width; i++)
        state->lanes.sums[i] = SELECT(mask, others->sums[i], state->lanes.sums[i]);
}

static void leave_out(local_state *state, const int64_t *rows, int count, vector bandwidth)
{
    window_lanes *lanes = &state->lanes;
    const int size = state->system.size;
    vector *before = state->system.values;
    for (int i = 0; i < size; i++)
        before[i] = unknown_scale(lanes, lanes->sums, i);
    subtract_own_rows(&state->own, rows, count);
    bit_vector cancelled = {0};
    for (int i = 0; i < size; i++)
        cancelled |=
            (bit_vector)(before[i] > MOST_SHRINKING * unknown_scale(lanes, lanes->sums, i));
    for (int lane = 0; any_lane(cancelled) && lane < count; lane++)
        if (cancelled[lane])
            sum_others(state, lane, rows[lane], bandwidth);
}

/* The kernel times the powers of the distance, summed over the copies of the window's own row. */
static void weigh_own_copies(const window_lanes *lanes, vector *sums_out)
{
    const copy_range copies = copies_in_reach(lanes);
    sums_out[0] = kernel_weight(lanes->smoother->window, (vector){0});
    for (int copy = copies.first; copy <= copies.last; copy++) {
        const vector distance = broadcast(copy * lanes->smoother->period);
        vector factors[MAX_POWERS] = {{0}};
        if (copy != 0)
            fill_factors(lanes, distance, within_reach(lanes, distance), factors);
        for (int power = 0; power < lanes->n_powers; power++)
            sums_out[power] += factors[power];
    }
}

static void write_outputs(local_state *state, int64_t first, int count,
                          const vcf_local_outputs *outputs)
{
    const window_lanes *lanes = &state->lanes;
    const vcf_smoother *smoother = lanes->smoother;
    const int n_terms = smoother->n_terms, n_responses = smoother->n_responses;
    const int64_t size = state->system.size, n_sums = vcf_window_size(smoother);
    const vector *row = state->record + VCF_RECORD_VALUES;
    vector *values = state->system.values;
    for (int64_t i = 0; outputs->sums && i < n_sums; i++)
        store_lanes(lanes->sums[i], n_sums, count, outputs->sums + first * n_sums + i);

    for (int response = 0; response < n_responses; response++) {
        int64_t at = first * n_responses + response;
        load_response(&state->system, lanes, lanes->sums, response);
        solve_lanes(&state->system);
        for (int64_t i = 0; outputs->solutions && i < size; i++)
            store_lanes(values[i], n_responses * size, count, outputs->solutions + at * size + i);
        if (outputs->residuals) {
            vector residual = row[n_terms + response];
            for (int term = 0; term < n_terms; term++)
                residual -= row[term] * values[term];
            store_lanes(residual, n_responses, count, outputs->residuals + at);
        }
    }
    if (outputs->leverages) {
        vector own[MAX_POWERS] = {{0}};
        weigh_own_copies(lanes, own);
        for (int i = 0; i < size; i++)
            values[i] = row[i % n_terms] * (state->record[VCF_RECORD_WEIGHT] * own[i / n_terms]);
        solve_lanes(&state->system);
        for (int term = 0; term < n_terms; term++)
            store_lanes(row[term] * values[term], n_terms, count,
                        outputs->leverages + first * n_terms + term);
    }
}

static void load_rows(const local_state *state, const int64_t *rows, int count)
{
    const double *records[LANES];
    for (int lane = 0; lane < LANES; lane++)
        records[lane] =
            state->tree->smoother.by_time + rows[vcf_min(lane, count - 1)] * state->record_size;
    transpose_fields((int)state->record_size, records, state->record);
}

/* The first row whose time, less the origin, exceeds the offset. */
static int64_t first_row_beyond(const vcf_smoother *smoother, double origin, double offset)
{
    int64_t low = 0, high = smoother->n_rows;
    while (low < high) {
        int64_t middle = low + (high - low) / 2;
        if (vcf_time_at(smoother, middle) - origin > offset)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

/* The rows that the windows of some queries may reach, with room for rounding. */
static void bound_rows(local_state *state, const vcf_queries *queries, int64_t first, int64_t end)
{
    const vcf_smoother *smoother = &state->tree->smoother;
    int64_t least = smoother->n_rows, most = 0;
    double widest = 0;
    for (; first < end; first++) {
        least = vcf_min(least, queries->rows[first]);
        most = vcf_max(most, queries->rows[first]);
        widest = queries->bandwidths[first] > widest ? queries->bandwidths[first] : widest;
    }
    const double reach = 1.001 * widest * reach_in_bandwidths(smoother->window, CAREFUL.reach);
    state->own.low = first_row_beyond(smoother, vcf_time_at(smoother, least), -reach - DBL_MIN);
    state->own.high = first_row_beyond(smoother, vcf_time_at(smoother, most), reach);
}

static inline vector query_times(const local_state *state, const vcf_queries *queries,
                                 int64_t first, int count)
{
    if (!queries->rows)
        return load_lanes(queries->times + first, 1, count);
    vector times = {0};
    for (int lane = 0; lane < LANES; lane++)
        times[lane] =
            vcf_time_at(&state->tree->smoother, queries->rows[first + vcf_min(lane, count - 1)]);
    return times;
}

static void solve_block(local_state *state, const vcf_queries *queries, int64_t first, int count,
                        const vcf_local_outputs *outputs)
{
    const int64_t *rows = queries->rows ? queries->rows + first : NULL;
    vector time = query_times(state, queries, first, count);
    vector bandwidth = load_lanes(queries->bandwidths + first, 1, count);

    if (!slide_windows(state, time, bandwidth))
        sum_windows(state, time, bandwidth, USUAL);
    if (vcf_is_gaussian(state->tree->smoother.window) && has_faint_window(state))
        sum_windows(state, time, bandwidth, CAREFUL);
    if (rows)
        load_rows(state, rows, count);
    if (queries->leave_out)
        leave_out(state, rows, count, bandwidth);
    factor_lanes(&state->system, &state->lanes, state->lanes.sums, state->lanes.sums);
    write_outputs(state, first, count, outputs);
}

vcf_status KERNEL(local_solve)(const vcf_tree *tree, const vcf_queries *queries,
                               int64_t first_query, int64_t end_query,
                               const vcf_local_outputs *outputs)
{
    const vcf_smoother *smoother = &tree->smoother;
    if (queries->leave_out && tree->multiplicity)
        return VCF_INVALID_ARGUMENT;
    vcf_arena arena = {0};
    local_state state = {.tree = tree, .record_size = vcf_record_size(smoother)};
    state.lanes = new_window_lanes(smoother, &arena);
    state.own.windows = &state.lanes;
    state.others = new_window_lanes(smoother, &arena);
    state.system = new_system_lanes(smoother, &arena);
    state.record = state.own.centres = VCF_NEW(&arena, vector, state.record_size);
    state.own.record = VCF_NEW(&arena, vector, state.record_size);
    if (queries->leave_out)
        bound_rows(&state, queries, first_query, end_query);
    if (can_slide(smoother))
        state.slide = new_sliding_windows(tree, &arena);
    if (can_slide(smoother) && smoother->period > 0)
        state.wrapped_slide = new_sliding_windows(tree, &arena);
    for (int64_t first = first_query; !arena.failed && first < end_query; first += LANES) {
        /* The subjects' rows lie far apart. Each step along their links is asked for in turn. */
        if (queries->leave_out && first + 2 * QUERIES_PER_STEP + LANES <= end_query) {
            prefetch_neighbors(&state.own, queries->rows + first + 2 * QUERIES_PER_STEP, 1);
            prefetch_neighbors(&state.own, queries->rows + first + QUERIES_PER_STEP, 2);
        }
        solve_block(&state, queries, first, (int)vcf_min(LANES, end_query - first), outputs);
    }
    return vcf_finish(&arena, VCF_OK);
}
