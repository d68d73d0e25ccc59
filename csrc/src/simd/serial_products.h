/* Cross products under a serial correlation R, without filling in the rows u.
 *
 * U'R^-1 U is T + T', where T sums u_j v_j' over the rows, and v_j is half of (R^-1)_jj u_j plus
 * the sum of (R^-1)_jk u_k over the earlier rows. That sum is a mix of the Kalman filter's two
 * states, whose shares come from one backward sweep. Under AR(1) it has only the row before. So a
 * row costs its entries times the columns that its subject has reached, not all columns squared.
 * Among many short subjects it is quicker still to take each pair of rows with its entry of R^-1.
 */
#pragma once

#include "row_pairs.h"

/* A narrower design is as quick in dense blocks. */
enum { LEAST_SPARSE_SIDE = 32, MOST_PAIRED_ROWS = 128 };
/* The terms of T cancel by the factor of an innovation's variance. A subject with less is whitened
 * instead. */
static const double LEAST_SPARSE_VARIANCE = 1e-4;

typedef struct {
    double own, constant, process; /* of u_j and of the two states in v_j */
} row_shares;

typedef struct {
    row_shares *shares; /* null if every subject is whitened */
    quad *earlier_entries;
    int32_t *earlier_columns;
    int32_t *reached; /* where each vector of columns starts that the subject has reached */
    uint8_t *is_reached;
    double *row, *pulls; /* u_j by column, and v_j by reached vector */
    pair_queue *queue;
} serial_scratch;

/* About `n_rows` are added to one set's sums before any other's. */
static inline serial_scratch new_serial_scratch(const product_state *state, int64_t most_rows,
                                                int64_t n_rows, vcf_arena *arena)
{
    const int64_t side = state->side, n_entries = state->plan->n_quads + 1;
    if (side < LEAST_SPARSE_SIDE)
        return (serial_scratch){0};
    pair_queue *queue = VCF_NEW(arena, pair_queue, 1);
    if (queue)
        *queue = new_pair_queue(state->plan, n_rows, arena);
    return (serial_scratch){.queue = queue,
                            .shares = VCF_NEW(arena, row_shares, most_rows),
                            .earlier_entries = VCF_NEW(arena, quad, n_entries),
                            .earlier_columns = VCF_NEW(arena, int32_t, n_entries),
                            .reached = VCF_NEW(arena, int32_t, side / LANES),
                            .is_reached = VCF_NEW(arena, uint8_t, side / LANES),
                            .row = VCF_NEW(arena, double, side),
                            .pulls = VCF_NEW(arena, double, side)};
}

/* N is what the later rows tell of the two states. Returns the greatest inverse variance. */
static inline double find_shares(const vcf_filter_step *steps, int64_t n, row_shares *shares_out)
{
    double n00 = 0, n01 = 0, n11 = 0, greatest = 0;
    for (int64_t j = n - 1; j >= 0; j--) {
        const vcf_filter_step step = steps[j];
        const double inverse = step.inverse_root * step.inverse_root;
        const double first = n00 * step.gains[0] + n01 * step.gains[1];
        const double second = n01 * step.gains[0] + n11 * step.gains[1];
        const double diagonal = inverse + first * step.gains[0] + second * step.gains[1];
        shares_out[j] = (row_shares){diagonal / 2, first - diagonal, second - diagonal};
        n00 += diagonal - 2 * first;
        n01 = (n01 + diagonal - first - second) * step.carried;
        n11 = (n11 + diagonal - 2 * second) * step.carried * step.carried;
        greatest = inverse > greatest ? inverse : greatest;
    }
    return greatest;
}

/* The same under AR(1), where only the next row tells of a row's state, and no constant is held. */
static inline double find_markov_shares(const vcf_filter_step *steps, int64_t n,
                                        row_shares *shares_out)
{
    double later = 0, greatest = 0;
    for (int64_t j = n - 1; j >= 0; j--) {
        const double inverse = steps[j].inverse_root * steps[j].inverse_root;
        shares_out[j] = (row_shares){(inverse + later) / 2, 0, -inverse};
        later = inverse * steps[j].carried * steps[j].carried;
        greatest = inverse > greatest ? inverse : greatest;
    }
    return greatest;
}

/* Adds the products of four rows of T, from `rows` on, with some quads. */
SPECIALIZED void add_quad_products(quad left, const quad *restrict right,
                                   const int32_t *restrict columns, int count, int64_t side,
                                   double *rows)
{
    for (int other = 0; other < count; other++) {
        double *corner = rows + columns[other];
        const quad values = right[other];
        UNROLLED_FOR (int i = 0; i < VCF_QUAD; i++)
            *(quad *)(corner + i * side) += left[i] * values;
    }
}

/* A product may stand on either side of the diagonal of T. Those with the response are all put
 * in its row. */
static inline void add_markov_rows(product_state *state, const serial_scratch *scratch,
                                   int64_t first, int64_t end, int64_t end_row, double root_weight)
{
    const int n_quads = state->plan->n_quads;
    const int64_t side = state->side;
    const quad *entries = state->entries, *earlier = scratch->earlier_entries;
    const int32_t *columns = state->columns, *earlier_columns = scratch->earlier_columns;
    double *responses = state->sums->triangle + state->plan->n_coefficients * side;
    for (int64_t j = 0; j < end - first; j++) {
        load_row(state, first + j, end_row, root_weight);
        const double own = scratch->shares[j].own;
        const double link = j ? scratch->shares[j].process * state->whitening.steps[j].carried : 0;
        const double response = entries[n_quads][0], linked = link * earlier[n_quads][0];
        for (int q = 0; q < n_quads; q++) {
            double *rows = state->sums->triangle + columns[q] * side;
            add_quad_products(2 * own * entries[q], entries, columns, q, side, rows);
            add_quad_products(own * entries[q], entries + q, columns + q, 1, side, rows);
            *(quad *)(responses + columns[q]) += (2 * own * response + linked) * entries[q];
        }
        for (int q = 0; j > 0 && q < n_quads; q++) {
            add_quad_products(link * entries[q], earlier, earlier_columns, n_quads, side,
                              state->sums->triangle + columns[q] * side);
            *(quad *)(responses + earlier_columns[q]) += link * response * earlier[q];
        }
        responses[columns[n_quads]] += (own * response + linked) * response;
        for (int q = 0; q <= n_quads; q++) {
            scratch->earlier_entries[q] = entries[q];
            scratch->earlier_columns[q] = columns[q];
        }
    }
}

static inline int reach_columns(const product_state *state, const serial_scratch *scratch,
                                int n_reached)
{
    for (int q = 0; q < state->plan->n_quads; q++) {
        const int32_t last = (state->columns[q] + VCF_QUAD - 1) / LANES;
        for (int32_t v = state->columns[q] / LANES; v <= last; v++)
            if (!scratch->is_reached[v]) {
                scratch->is_reached[v] = 1;
                scratch->reached[n_reached++] = v * LANES;
            }
    }
    return n_reached;
}

SPECIALIZED void add_pulls(int n_rows, quad left, const serial_scratch *scratch, int n_reached,
                           int64_t side, double *rows)
{
    const int32_t *restrict reached = scratch->reached;
    const vector *pulls = (const vector *)scratch->pulls;
    for (int a = 0; a < n_reached; a++) {
        const vector pull = pulls[a];
        double *column = rows + reached[a];
        UNROLLED_FOR (int i = 0; i < n_rows; i++)
            *(vector *)(column + i * side) += left[i] * pull;
    }
}

static inline void add_filtered_rows(product_state *state, const serial_scratch *scratch,
                                     int64_t first, int64_t end, int64_t end_row,
                                     double root_weight)
{
    const vcf_subject_plan *plan = state->plan;
    const int64_t side = state->side;
    vector *constant = memset(state->states, 0, (size_t)(2 * side) * sizeof(double));
    vector *process = constant + side / LANES, *pulls = (vector *)scratch->pulls;
    double *dense = scratch->row;
    const int32_t *reached = scratch->reached;
    memset(scratch->is_reached, 0, (size_t)(side / LANES));
    scratch->is_reached[plan->n_coefficients / LANES] = 1;
    scratch->reached[0] = plan->n_coefficients / LANES * LANES;
    int n_reached = 1;
    for (int64_t j = 0; j < end - first; j++) {
        const vcf_filter_step step = state->whitening.steps[j];
        const row_shares shares = scratch->shares[j];
        load_row(state, first + j, end_row, root_weight);
        scatter_rows(state, first + j, 1, end_row, root_weight, 0, dense);
        n_reached = reach_columns(state, scratch, n_reached);
        for (int a = 0; a < n_reached; a++) {
            const vector own = *(vector *)(dense + reached[a]), held = constant[a];
            const vector carried = process[a] * step.carried, innovation = own - held - carried;
            *(vector *)(dense + reached[a]) = (vector){0};
            pulls[a] = shares.own * own + shares.constant * held + shares.process * carried;
            constant[a] = held + step.gains[0] * innovation;
            process[a] = carried + step.gains[1] * innovation;
        }
        for (int q = 0; q <= plan->n_quads; q++) {
            double *rows = state->sums->triangle + state->columns[q] * side;
            if (q == plan->n_quads || plan->quads[q].count == 1)
                add_pulls(1, state->entries[q], scratch, n_reached, side, rows);
            else
                add_pulls(VCF_QUAD, state->entries[q], scratch, n_reached, side, rows);
        }
    }
}

/* Entry (j, k) of R^-1 follows from what is left in the filter's states of a 1 in row k. */
static inline void add_paired_rows(product_state *state, const serial_scratch *scratch,
                                   int is_markov, int64_t first, int n, int64_t end_row,
                                   double root_weight)
{
    if (!has_room(scratch->queue, n, is_markov ? 2 * n : n * (n + 1) / 2))
        flush_pairs(state, scratch->queue);
    pair_queue queue = *scratch->queue;
    const int start = queue.n_rows, n_quads = state->plan->n_quads;
    double responses[MOST_PAIRED_ROWS], solved[MOST_PAIRED_ROWS]; /* y, and R^-1 y */
    double constant[MOST_PAIRED_ROWS], process[MOST_PAIRED_ROWS];
    for (int j = 0; j < n; j++) {
        const vcf_filter_step step = state->whitening.steps[j];
        const row_shares shares = scratch->shares[j];
        responses[j] = queue_row(state, &queue, first + j, end_row, root_weight);
        double pull = 2 * shares.own * responses[j];
        for (int k = is_markov && j ? j - 1 : 0; k < j; k++) {
            const double carried = process[k] * step.carried, predicted = constant[k] + carried;
            const double entry = shares.constant * constant[k] + shares.process * carried;
            constant[k] -= step.gains[0] * predicted;
            process[k] = carried - step.gains[1] * predicted;
            queue_pair(&queue, start + j, start + k, entry);
            pull += entry * responses[k];
            solved[k] += entry * responses[j];
        }
        queue_pair(&queue, start + j, start + j, shares.own);
        constant[j] = step.gains[0], process[j] = step.gains[1], solved[j] = pull;
    }
    double *with_response = state->sums->triangle + state->plan->n_coefficients * state->side;
    double squares = 0;
    for (int j = 0; j < n; j++) {
        const int32_t *columns = queue.columns + queue.spans[start + j] * n_quads;
        for (int q = 0; q < n_quads; q++)
            *(quad *)(with_response + columns[q]) +=
                solved[j] * queue.entries[(start + j) * queue.stride + q];
        squares += solved[j] * responses[j];
    }
    with_response[state->plan->n_coefficients] += squares / 2;
    *scratch->queue = queue;
}

static inline void add_whitened_rows(product_state *state, int64_t first, int64_t end,
                                     int64_t end_row, double root_weight)
{
    const int64_t n_vectors = state->side / LANES;
    vector *constant = memset(state->states, 0, (size_t)(2 * state->side) * sizeof(double));
    vector *process = constant + n_vectors;
    /* All that fit are scattered first, so that the filter does not wait on those stores. */
    for (int64_t row = first; row < end; row += BLOCK_ROWS) {
        const int count = (int)vcf_min(BLOCK_ROWS, end - row);
        vector *dense = (vector *)claim_rows(state, count);
        scatter_rows(state, row, count, end_row, root_weight, state->side, (double *)dense);
        for (int j = 0; j < count; j++, dense += n_vectors) {
            const vcf_filter_step step = state->whitening.steps[row + j - first];
            for (int64_t v = 0; v < n_vectors; v++) {
                const vector carried = process[v] * step.carried;
                const vector innovation = dense[v] - constant[v] - carried;
                constant[v] += step.gains[0] * innovation;
                process[v] = carried + step.gains[1] * innovation;
                dense[v] = innovation * step.inverse_root;
            }
        }
    }
}

static inline int add_serial(product_state *state, const serial_scratch *scratch,
                             const vcf_rows *rows, int64_t end_row, double weight)
{
    const int64_t first = rows->starts[0], end = rows->starts[1];
    const vcf_filter_step *steps = state->whitening.steps;
    if (!vcf_filter_steps(rows, 0, state->whitening.steps))
        return 0;
    const int is_markov = state->model->noise == 0 && state->model->intercept == 0;
    /* Otherwise the pairs grow as the square of the rows, and the filter's work as the columns. */
    const int has_few_pairs = is_markov || (end - first) * state->plan->n_quads < state->side;
    if (!scratch->shares ||
        (is_markov ? find_markov_shares : find_shares)(steps, end - first, scratch->shares) *
                LEAST_SPARSE_VARIANCE >
            1)
        add_whitened_rows(state, first, end, end_row, sqrt(weight));
    else if (scratch->queue->entries && has_few_pairs && end - first <= MOST_PAIRED_ROWS)
        add_paired_rows(state, scratch, is_markov, first, (int)(end - first), end_row,
                        sqrt(weight));
    else if (is_markov)
        add_markov_rows(state, scratch, first, end, end_row, sqrt(weight));
    else
        add_filtered_rows(state, scratch, first, end, end_row, sqrt(weight));
    return 1;
}

static inline void add_triangle(const product_state *state)
{
    const int64_t side = state->side;
    for (int64_t i = 0; state->sums->triangle && i < side; i++)
        for (int64_t k = 0; k <= i; k++)
            state->sums->products[i * side + k] +=
                state->sums->triangle[i * side + k] + state->sums->triangle[k * side + i];
}
