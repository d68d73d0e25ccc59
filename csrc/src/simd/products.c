/* Cross products of whitened rows of the design matrix, with the response as one more column.
 *
 * Under independence the rows stay sparse. So they do under exchangeable correlation, whose inverse
 * is a multiple of the identity less one outer product a subject, and under a mixed model, which
 * has one for each factor. For serial correlations see serial_products.h. Any other structure fills
 * the rows in, and they are multiplied as dense blocks. */
#include <math.h>
#include <string.h>

#include "../random_curves.h"
#include "kernels.h"
#include "serial_products.h"

static void add_sparse_row(const product_state *state)
{
    const int n_quads = state->plan->n_quads;
    const quad *restrict entries = state->entries;
    const int32_t *restrict columns = state->columns;
    const int64_t side = state->side;
    for (int q = 0; q < n_quads; q++)
        for (int other = 0; other <= q; other++) {
            double *corner = state->sums->products + columns[q] * side + columns[other];
            UNROLLED_FOR (int i = 0; i < VCF_QUAD; i++)
                *(quad *)(corner + i * side) += entries[q][i] * entries[other];
        }
    for (int other = 0; other <= n_quads; other++)
        *(quad *)(state->sums->products + columns[n_quads] * side + columns[other]) +=
            entries[n_quads][0] * entries[other];
}

static int add_exchangeable(product_state *state, int64_t first, int64_t end, int64_t end_row,
                            double weight)
{
    double noise = state->model ? state->model->noise : 1;
    double shared = state->model ? state->model->intercept : 0;
    double total = noise + (double)(end - first) * shared;
    if (!(noise > 0 && total > 0))
        return 0;
    double *sum = shared != 0 ? claim_rows(state, 1) : NULL, root_weight = sqrt(weight / noise);
    const double factor = root_weight * sqrt(fabs(shared) / total);
    if (sum && state->plan->only_between)
        scatter_rows(state, first, end - first, end_row, factor, 0, sum);
    for (int64_t row = first; row < end && !state->plan->only_between; row++) {
        load_row(state, row, end_row, root_weight);
        add_sparse_row(state);
        if (sum)
            scatter_rows(state, row, 1, end_row, factor, 0, sum);
    }
    return 1;
}

static int add_mixed(product_state *state, int64_t first, int64_t end, int64_t end_row,
                     double weight)
{
    const vcf_correlation *model = state->model;
    const int rank = model->rank, n_quads = state->plan->n_quads;
    const double root_weight = sqrt(weight / model->noise);
    double *sums = claim_rows(state, rank), factors[VCF_MAX_RANDOM];
    const int64_t side = state->side;
    vcf_random_gram gram = {0};
    for (int64_t row = first; row < end; row++) {
        load_row(state, row, end_row, root_weight);
        if (!state->plan->only_between)
            add_sparse_row(state);
        vcf_random_functions(model, vcf_value(&state->plan->moments.rows->time, row), factors);
        vcf_add_to_gram(rank, factors, &gram);
        for (int q = 0; q <= n_quads; q++) {
            const quad entry = state->entries[q];
            double *own = sums + state->columns[q];
            for (int k = 0; k < rank; k++)
                *(quad *)(own + k * side) += factors[k] * entry;
        }
    }
    double root[VCF_MAX_RANDOM][VCF_MAX_RANDOM];
    if (!vcf_inverse_root(model, &gram, root))
        return 0;
    const int64_t n_vectors = side / LANES;
    vector *whitened = (vector *)sums;
    for (int a = rank - 1; a >= 0; a--)
        for (int64_t v = 0; v < n_vectors; v++) {
            vector sum = {0};
            for (int b = 0; b <= a; b++)
                sum += root[a][b] * whitened[b * n_vectors + v];
            whitened[a * n_vectors + v] = sum;
        }
    return 1;
}

static int add_surface(product_state *state, const vcf_rows *rows, int64_t end_row, double weight)
{
    if (!vcf_surface_steps(rows, 0, state->whitening.surface_steps))
        return 0;
    const int64_t rank = state->model->rank, n_vectors = state->side / LANES;
    vector *means = memset(state->states, 0, (size_t)(rank * state->side) * sizeof(double));
    const double *factors = state->whitening.surface_steps;
    for (int64_t row = rows->starts[0]; row < rows->starts[1]; row++) {
        const double *gains = factors + rank;
        vector *dense = (vector *)claim_rows(state, 1);
        scatter_rows(state, row, 1, end_row, sqrt(weight), 0, (double *)dense);
        for (int64_t v = 0; v < n_vectors; v++) {
            vector innovation = dense[v];
            for (int64_t k = 0; k < rank; k++)
                innovation -= factors[k] * means[v * rank + k];
            for (int64_t k = 0; k < rank; k++)
                means[v * rank + k] += gains[k] * innovation;
            dense[v] = innovation * gains[rank];
        }
        factors += 2 * rank + 1;
    }
    return 1;
}

static int add_tabulated(product_state *state, const vcf_rows *rows, int64_t end_row, double weight)
{
    if (!vcf_correlation_root(rows, 0, state->whitening.root))
        return 0;
    int n = (int)(rows->starts[1] - rows->starts[0]);
    double *dense = claim_rows(state, n);
    scatter_rows(state, rows->starts[0], n, end_row, sqrt(weight), state->side, dense);
    whiten_rows(state->whitening.root, n, state->side, dense);
    return 1;
}

static double share_in_set(const vcf_sets *sets, int set, int64_t n_subjects, int64_t subject)
{
    if (sets && sets->multiplicity)
        return sets->multiplicity[set * n_subjects + subject];
    return !sets || !sets->fold || set == VCF_EVERY_FOLD || sets->fold[subject] == set;
}

/* Asks for the first rows of the next subject in the same fold. */
SPECIALIZED void prefetch_next_member(const row_tile *tile, const vcf_rows *rows,
                                      const int32_t *fold, int64_t subject, int64_t end_subject)
{
    int64_t next = subject + 1;
    while (next < end_subject && fold[next] != fold[subject])
        next++;
    if (next == end_subject)
        return;
    const int64_t first = rows->starts[next],
                  last = vcf_min(rows->starts[next + 1] - 1, first + 16);
    for (int c = 0; c < tile->n_streams; c++) {
        __builtin_prefetch(tile->streams[c] + first);
        __builtin_prefetch(tile->streams[c] + (first + last) / 2);
        __builtin_prefetch(tile->streams[c] + last);
    }
}

vcf_status KERNEL(cross_products)(const vcf_subject_plan *plan, const vcf_sets *sets, int set,
                                  int64_t first_subject, int64_t end_subject, double *products)
{
    const vcf_rows *rows = plan->moments.rows;
    const vcf_correlation *model = rows->correlation;
    const int tabulated = model && model->table, surface = model && model->variances;
    const int serial = model && model->serial != 0, mixed = model && model->polynomials;
    const int64_t largest = vcf_largest_subject(rows, first_subject, end_subject);
    const int64_t spare_rows = tabulated ? vcf_min(largest, VCF_TILE_ROWS) : BLOCK_ROWS;

    vcf_arena arena = {0};
    product_state state = {.plan = plan, .model = model, .side = vcf_product_side(plan)};
    state.sign = tabulated || surface || serial || (model && model->intercept < 0) ? 1 : -1;
    state.tile = new_design_tile(plan, &arena);
    state.entries = VCF_NEW(&arena, quad, plan->n_quads + 1);
    state.columns = VCF_NEW(&arena, int32_t, plan->n_quads + 1);
    state.states = VCF_NEW(&arena, double, (surface ? model->rank : 2) * state.side);
    state.whitening =
        vcf_new_whitening(tabulated || surface || serial ? model : NULL, largest, &arena);
    const int n_sums = set == VCF_EVERY_FOLD ? sets->count : 1;
    const int is_scattered = sets && sets->fold && set != VCF_EVERY_FOLD;
    const int64_t n_rows = rows->starts[end_subject] - rows->starts[first_subject];
    const int64_t n_in_a_row = n_sums > 1 ? 0 : n_rows / (is_scattered ? sets->count : 1);
    const serial_scratch sparse =
        serial ? new_serial_scratch(&state, largest, n_in_a_row, &arena) : (serial_scratch){0};
    const int64_t area = state.side * state.side;
    product_sums *sums = VCF_NEW(&arena, product_sums, n_sums);
    for (int k = 0; sums && k < n_sums; k++)
        sums[k] =
            (product_sums){.block = VCF_NEW(&arena, double, (BLOCK_ROWS + spare_rows) * state.side),
                           .products = products + k * area,
                           .triangle = sparse.shares ? VCF_NEW(&arena, double, area) : NULL};

    vcf_status status = arena.failed ? VCF_OUT_OF_MEMORY : VCF_OK;
    for (int64_t subject = first_subject; status == VCF_OK && subject < end_subject; subject++) {
        double weight =
            share_in_set(sets, set, rows->n_subjects, subject) * subject_weight(rows, subject);
        if (weight == 0)
            continue;
        /* A fold's subjects are far apart, so reading ahead would be wasted. */
        int64_t end_row = rows->starts[is_scattered ? subject + 1 : end_subject];
        state.sums = sums + (set == VCF_EVERY_FOLD ? sets->fold[subject] : 0);
        if (is_scattered)
            prefetch_next_member(&state.tile.rows, rows, sets->fold, subject, end_subject);
        vcf_member member;
        vcf_before_members(rows, subject, &member);
        while (status == VCF_OK && vcf_next_member(&member)) {
            const int64_t first = member.bounds[0], end = member.bounds[1];
            int definite = tabulated ? add_tabulated(&state, &member.rows, end_row, weight)
                           : surface ? add_surface(&state, &member.rows, end_row, weight)
                           : serial  ? add_serial(&state, &sparse, &member.rows, end_row, weight)
                           : mixed   ? add_mixed(&state, first, end, end_row, weight)
                                     : add_exchangeable(&state, first, end, end_row, weight);
            status = definite ? VCF_OK : VCF_SINGULAR;
        }
    }
    for (int k = 0; status == VCF_OK && k < n_sums; k++) {
        state.sums = sums + k;
        flush_block(&state);
        if (sparse.queue)
            flush_pairs(&state, sparse.queue);
        add_triangle(&state);
    }
    return vcf_finish(&arena, status);
}
