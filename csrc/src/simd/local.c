/* Local polynomial fits, one in each vector lane, with or without each row's own subject.
 *
 * A window's sums come from the largest cells of the tree that fit inside it, and from single rows
 * at its edges, or from a run of windows that slide. Leaving out a subject subtracts its rows.
 * Where that, or the Gaussian's cut-off, would cost digits, the window is summed again more
 * carefully. */
#include "kernels.h"
#include "local_system.h"
#include "sliding.h"

/* For the Gaussians, in standard deviations: how far to look, and the widest cell to use. */
typedef struct {
    double reach, cell_width;
} precision;

static const precision USUAL = {9, 1.5}, CAREFUL = {GAUSSIAN_REACH, 0.25};

/* The usual precision serves a window that holds this share of a term's total, by power. */
static const double LEAST_SHARE[] = {1e-5, 1e-5, 2e-4, 1e-2};
/* Subtracting a subject is safe while it held at most this many times what is left. */
static const double MOST_SUBTRACTED = 100;
enum { BLOCKS_BETWEEN_TRIES = 8 }; /* where no run can start */

typedef struct {
    window_lanes lanes, own;
    system_lanes system;
    window_run run;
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

static void sum_windows(local_state *state, vector time, vector bandwidth, precision care)
{
    place_windows(&state->lanes, time, bandwidth, care.reach);
    state->widest_cell = bandwidth * care.cell_width;
    add_cell(state, state->tree->cells, (bit_vector)(bandwidth > 0));
    flush_sources(&state->lanes);
}

static int has_faint_window(const local_state *state)
{
    const window_lanes *lanes = &state->lanes;
    bit_vector faint = {0};
    for (int power = 0; power <= lanes->smoother->degree; power++)
        for (int term = 0; term < lanes->smoother->n_terms; term++)
            faint |= (bit_vector)(unknown_scale(lanes, lanes->sums, power, term) <
                                  LEAST_SHARE[power] * state->tree->totals[term]);
    return any_lane(faint);
}

SPECIALIZED void transpose_fields(int size, const double *const *records, vector *transposed_out)
{
    UNROLLED_FOR (int field = 0; field < size; field++) {
        vector values;
        UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
            values[lane] = records[lane][field];
        transposed_out[field] = values;
    }
}

/* Adds to the own sums one record of each lane in `mask`. */
SPECIALIZED void add_own_sized(int n_terms, int n_values, int n_powers, local_state *state,
                               const double *const *records, bit_vector mask)
{
    const window_lanes *own = &state->own;
    const int64_t width = own->width;
    vector *restrict sums = own->sums, *restrict record = state->record,
                     factors[MAX_POWERS] = {{0}};
    const vector *values = record + VCF_RECORD_VALUES;
    transpose_fields(VCF_RECORD_VALUES + n_values, records, record);
    fill_factors(own, record[VCF_RECORD_TIME] - own->time, mask, factors);
    UNROLLED_FOR (int a = 0; a < n_values; a++) {
        const vector scaled = record[VCF_RECORD_WEIGHT] * values[a];
        const int n_partners = a < n_terms ? a + 1 : n_terms;
        UNROLLED_FOR (int b = 0; b < n_partners; b++, sums++) {
            const vector product = scaled * values[b];
            for (int power = 0; power < n_powers; power++)
                sums[power * width] += factors[power] * product;
        }
    }
}

static void add_own_records(local_state *state, const double *const *records, bit_vector mask)
{
    const vcf_smoother *smoother = state->own.smoother;
    const int n_terms = smoother->n_terms, n_values = n_terms + smoother->n_responses;
    switch (smoother->degree == 1 && smoother->n_responses == 1 ? n_terms : 0) {
    case 2: add_own_sized(2, 3, 3, state, records, mask); break;
    case 3: add_own_sized(3, 4, 3, state, records, mask); break;
    case 4: add_own_sized(4, 5, 3, state, records, mask); break;
    default: add_own_sized(n_terms, n_values, state->own.n_powers, state, records, mask);
    }
}

/* Each lane finds its subject's rows within reach; then all lanes add one row a step. */
static void sum_own_rows(local_state *state, const int64_t *rows, int count)
{
    const vcf_smoother *smoother = &state->tree->smoother;
    window_lanes *own = &state->own;
    own->time = state->lanes.time;
    own->inverse_bandwidth = state->lanes.inverse_bandwidth;
    own->reach = state->lanes.reach;
    clear_sums(own);

    const double *records[LANES];
    int64_t next[LANES], end[LANES];
    for (int lane = 0; lane < LANES; lane++) {
        int64_t at = smoother->twin[rows[vcf_min(lane, count - 1)]];
        const double *centre = records[lane] = smoother->by_subject + at * state->record_size;
        for (int step = -1; step <= 1; step += 2) {
            int64_t row = at + step;
            for (const double *record = centre; row >= 0 && row < smoother->n_rows; row += step) {
                record += step * state->record_size;
                if (record[VCF_RECORD_SUBJECT] != centre[VCF_RECORD_SUBJECT] ||
                    !(fabs(record[VCF_RECORD_TIME] - centre[VCF_RECORD_TIME]) <= own->reach[lane]))
                    break;
            }
            *(step < 0 ? &next[lane] : &end[lane]) = step < 0 ? row + 1 : row;
        }
    }
    for (;;) {
        bit_vector mask = {0};
        for (int lane = 0; lane < LANES; lane++)
            if (next[lane] < end[lane]) {
                records[lane] = smoother->by_subject + next[lane]++ * state->record_size;
                mask[lane] = ~UINT64_C(0);
            }
        if (!any_lane(mask))
            return;
        add_own_records(state, records, mask);
    }
}

/* Sums one lane afresh from the rows of the other subjects. */
static void sum_others(local_state *state, int lane, int64_t row, vector bandwidth)
{
    const vcf_smoother *smoother = &state->tree->smoother;
    const double *centre = smoother->by_time + row * state->record_size;
    window_lanes *others = &state->own;
    place_windows(others, state->lanes.time, bandwidth, CAREFUL.reach);
    bit_vector mask = {0};
    mask[lane] = ~UINT64_C(0);
    for (int step = -1; step <= 1; step += 2)
        for (int64_t j = row + step; j >= 0 && j < smoother->n_rows; j += step) {
            const double *record = smoother->by_time + j * state->record_size;
            if (record[VCF_RECORD_SUBJECT] != centre[VCF_RECORD_SUBJECT] &&
                !add_record(others, record, NULL, mask))
                break;
        }
    flush_sources(others);
    for (int i = 0; i < others->n_powers * others->width; i++)
        state->lanes.sums[i] = SELECT(mask, others->sums[i], state->lanes.sums[i]);
}

static void leave_out(local_state *state, const int64_t *rows, int count, vector bandwidth)
{
    window_lanes *lanes = &state->lanes;
    sum_own_rows(state, rows, count);
    vector *restrict sums = lanes->sums;
    const vector *own = state->own.sums;
    for (int i = 0, size = lanes->n_powers * lanes->width; i < size; i++)
        sums[i] -= own[i];
    bit_vector cancelled = {0};
    for (int power = 0; power <= lanes->smoother->degree; power++)
        for (int term = 0; term < lanes->smoother->n_terms; term++)
            cancelled |=
                (bit_vector)(unknown_scale(lanes, state->own.sums, power, term) >
                             MOST_SUBTRACTED * unknown_scale(lanes, lanes->sums, power, term));
    for (int lane = 0; any_lane(cancelled) && lane < count; lane++)
        if (cancelled[lane])
            sum_others(state, lane, rows[lane], bandwidth);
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
        vector weight =
            state->record[VCF_RECORD_WEIGHT] * kernel_weight(smoother->window, (vector){0});
        for (int i = 0; i < size; i++)
            values[i] = row[i % n_terms] * weight * (double)(i < n_terms);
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

/* The subjects' rows lie far apart; asking for them two blocks ahead hides the wait. */
SPECIALIZED void prefetch_own_rows(const local_state *state, const vcf_queries *queries,
                                   int64_t first, int64_t end)
{
    const vcf_smoother *smoother = &state->tree->smoother;
    for (; queries->leave_out && first < vcf_min(end, queries->count); first++) {
        int64_t at = smoother->twin[queries->rows[first]];
        for (int64_t row = vcf_max(at - 2, 0); row < vcf_min(at + 3, smoother->n_rows); row++)
            __builtin_prefetch(smoother->by_subject + row * state->record_size, 0, 2);
    }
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

/* Starts a run at this query, if enough blocks can share one. */
static void start_run(local_state *state, const vcf_queries *queries, int64_t first, int64_t end)
{
    window_run *run = &state->run;
    run->n_blocks = 0;
    for (; run->running && first < end; first += LANES) {
        int count = (int)vcf_min(LANES, end - first);
        vector bandwidth = load_lanes(queries->bandwidths + first, 1, count);
        if (any_lane(~(bit_vector)(bandwidth > 0)) ||
            !extend_run(run, query_times(state, queries, first, count), bandwidth))
            break;
    }
    if (run->n_blocks < LEAST_RUN_BLOCKS)
        run->n_blocks = 0;
    else
        compress_run(run);
}

static void solve_block(local_state *state, const vcf_queries *queries, int64_t first, int count,
                        int block_of_run, const vcf_local_outputs *outputs)
{
    const int64_t *rows = queries->rows ? queries->rows + first : NULL;
    const int64_t next = first + 2 * LANES, part = vcf_divide_up(LANES, 3);
    prefetch_own_rows(state, queries, next, next + part);
    vector time = query_times(state, queries, first, count);
    vector bandwidth = load_lanes(queries->bandwidths + first, 1, count);

    if (state->run.n_blocks) {
        place_windows(&state->lanes, time, bandwidth, 0);
        sum_from_run(&state->run, block_of_run, &state->lanes);
    } else {
        sum_windows(state, time, bandwidth, USUAL);
    }
    if (vcf_is_gaussian(state->tree->smoother.window) && has_faint_window(state))
        sum_windows(state, time, bandwidth, CAREFUL);
    prefetch_own_rows(state, queries, next + part, next + 2 * part);
    if (queries->leave_out)
        leave_out(state, rows, count, bandwidth);
    prefetch_own_rows(state, queries, next + 2 * part, next + LANES);
    if (rows)
        load_rows(state, rows, count);
    factor_lanes(&state->system, &state->lanes, state->lanes.sums, state->lanes.sums);
    write_outputs(state, first, count, outputs);
}

vcf_status local_kernel(const vcf_tree *tree, const vcf_queries *queries, int64_t first_query,
                        int64_t end_query, const vcf_local_outputs *outputs)
{
    const vcf_smoother *smoother = &tree->smoother;
    if (queries->leave_out && tree->multiplicity)
        return VCF_INVALID_ARGUMENT;
    vcf_arena arena = {0};
    local_state state = {.tree = tree, .record_size = vcf_record_size(smoother)};
    state.lanes = new_window_lanes(smoother, &arena);
    state.own = new_window_lanes(smoother, &arena);
    state.system = new_system_lanes(smoother, &arena);
    state.record = VCF_NEW(&arena, vector, state.record_size);
    if (can_slide(smoother))
        state.run = new_window_run(tree, vcf_divide_up(end_query - first_query, LANES), &arena);
    for (int64_t first = first_query; !arena.failed && first < end_query;) {
        start_run(&state, queries, first, end_query);
        int n_blocks = state.run.n_blocks ? state.run.n_blocks : BLOCKS_BETWEEN_TRIES;
        for (int block = 0; block < n_blocks && first < end_query; block++, first += LANES)
            solve_block(&state, queries, first, (int)vcf_min(LANES, end_query - first), block,
                        outputs);
    }
    vcf_release(&arena);
    return arena.failed ? VCF_OUT_OF_MEMORY : VCF_OK;
}
