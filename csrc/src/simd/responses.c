/* Many responses on one design, one in each vector lane.
 *
 * A tile's rows of the design matrix and its subjects' (I - H)^-1 do not depend on the response.
 * They are found once, after which a vector of responses costs a few dozen multiply-adds a row. */
#include "../envelope.h"
#include "small_deletion.h"

typedef struct {
    const vcf_response_plan *plan;
    design_tile tile;
    small_scratch small;
    int64_t first_subject;
    int n_subjects;
    double *inverses;           /* of the tile's subjects, one after another */
    double *along;              /* [row][direction]: the row of U times the directions */
    vector *residuals, *before; /* [row], whitened; `before` is for a subject being left out */
    vector *changes;            /* [subject][direction] */
    double *losses, *products, *scores;
} response_state;

/* For each row of the tile, adds `sign` times its row of U times one vector's width of `matrix`. */
static inline void add_products(const response_state *state, double sign, const double *matrix,
                                int64_t width, double *sums, int64_t stride)
{
    const int count = state->tile.rows.count, n_quads = state->plan->subjects.n_quads;
    const double *entries = (const double *)state->small.entries;
    const int32_t *columns = state->small.columns;
    for (int j = 0; j < count; j++, sums += stride) {
        vector parts[VCF_QUAD] = {{0}};
        for (int q = 0; q < n_quads; q++, entries += VCF_QUAD, columns++)
            UNROLLED_FOR (int i = 0; i < VCF_QUAD; i++)
                parts[i] += entries[i] * *(const vector *)(matrix + (*columns + i) * width);
        *(vector *)sums += sign * ((parts[0] + parts[1]) + (parts[2] + parts[3]));
    }
}

static void load_residuals(const response_state *state, int64_t first, int n_lanes)
{
    const vcf_response_plan *plan = state->plan;
    const int count = state->tile.rows.count;
    const int64_t first_row = plan->subjects.moments.rows->starts[state->first_subject];
    const double *root_weight = state->small.root_weight;
    double values[LANES][VCF_TILE_ROWS], *restrict residuals = (double *)state->residuals;
    for (int lane = 0; lane < LANES; lane++)
        vcf_read(&plan->given->columns[first + vcf_min(lane, n_lanes - 1)], first_row, count,
                 values[lane]);
    for (int j = 0; j < count; j++)
        UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
            residuals[j * LANES + lane] = values[lane][j] * root_weight[j];
    if (plan->coefficients)
        add_products(state, -1, plan->coefficients + first, plan->width, residuals, LANES);
}

static void delete_residuals(const response_state *state, int64_t first, int n_lanes)
{
    const vcf_rows *rows = state->plan->subjects.moments.rows;
    const int64_t *starts = rows->starts + state->first_subject;
    const double *inverse = state->inverses;
    double *distances = state->plan->given->distances;
    vector *residuals = state->residuals, *before = state->before;
    for (int i = 0; i < state->n_subjects; i++) {
        const int n = (int)(starts[i + 1] - starts[i]), stride = padded_to_lanes(n);
        vector distance = {0};
        memcpy(before, residuals, (size_t)n * sizeof(vector));
        for (int done = 0; done < n; done += LANES) {
            vector sums[LANES] = {{0}};
            for (int k = 0; k < n; k++)
                UNROLLED_FOR (int j = 0; j < LANES; j++)
                    sums[j] += inverse[k * stride + done + j] * before[k];
            for (int j = 0; j < LANES && done + j < n; j++) {
                distance += sums[j] * (sums[j] - before[done + j]);
                residuals[done + j] = sums[j];
            }
        }
        for (int lane = 0; distances && lane < n_lanes; lane++)
            distances[(first + lane) * rows->n_subjects + state->first_subject + i] =
                fabs(distance[lane]);
        residuals += n;
        inverse += n * stride;
    }
}

static void add_sums(const response_state *state, int64_t first)
{
    const int count = state->tile.rows.count, n_quads = state->plan->subjects.n_quads;
    const int64_t width = state->plan->width;
    const vector *residuals = state->residuals;
    vector loss = {0};
    for (int j = 0; j < count; j++)
        loss += residuals[j] * residuals[j];
    *(vector *)(state->losses + first) += loss;
    if (!state->plan->given->scores)
        return;
    const double *entries = (const double *)state->small.entries;
    const int32_t *columns = state->small.columns;
    double *scores = state->scores + first;
    for (int j = 0; j < count; j++) {
        const vector residual = residuals[j];
        for (int q = 0; q < n_quads; q++, entries += VCF_QUAD) {
            double *own = scores + *columns++ * width;
            UNROLLED_FOR (int i = 0; i < VCF_QUAD; i++)
                *(vector *)(own + i * width) += entries[i] * residual;
        }
    }
}

/* Adds the products of one direction's changes with those of `count` adjacent ones. */
SPECIALIZED void add_pairs(const response_state *state, int direction, int first, int count,
                           double *row)
{
    const int64_t width = vcf_pad(state->plan->given->pairs.size);
    const vector *end = state->changes + state->n_subjects * width;
    vector sums[8] = {{0}};
    for (const vector *own = state->changes; own < end; own += width)
        UNROLLED_FOR (int k = 0; k < count; k++)
            sums[k] += own[direction] * own[first + k];
    UNROLLED_FOR (int k = 0; k < count; k++)
        *(vector *)(row + (first + k) * state->plan->width) += sums[k];
}

/* Finds each subject's score along the directions, and adds up the products of the pairs. */
static void add_changes(const response_state *state, double *products)
{
    const int64_t *starts = state->plan->subjects.moments.rows->starts + state->first_subject;
    const vcf_envelope *pairs = &state->plan->given->pairs;
    const int64_t width = vcf_pad(pairs->size), n_subjects = state->n_subjects;
    const vector *residuals = state->residuals;
    vector *changes = state->changes;
    for (int64_t done = 0; done < width; done += 8) {
        const double *along = state->along + done;
        for (int64_t i = 0; i < n_subjects; i++) {
            vector sums[8] = {{0}};
            for (int64_t j = starts[i] - starts[0]; j < starts[i + 1] - starts[0]; j++)
                UNROLLED_FOR (int d = 0; d < 8; d++)
                    sums[d] += along[j * width + d] * residuals[j];
            UNROLLED_FOR (int d = 0; d < 8; d++)
                changes[i * width + done + d] = sums[d];
        }
    }
    for (int d = 0; d < pairs->size; d++) {
        double *row = products + vcf_row_offset(pairs, d) * state->plan->width;
        int other = vcf_first_column(pairs, d);
        for (; other + 8 <= d + 1; other += 8)
            add_pairs(state, d, other, 8, row);
        for (; other + 2 <= d + 1; other += 2)
            add_pairs(state, d, other, 2, row);
        if (other <= d)
            add_pairs(state, d, other, 1, row);
    }
}

static void record_changes(const response_state *state, int64_t first, int n_lanes)
{
    const vcf_responses *given = state->plan->given;
    const int64_t count = given->pairs.size, stride = vcf_pad(count) * LANES;
    const int64_t n_all = state->plan->subjects.moments.rows->n_subjects;
    const int64_t n_subjects = state->n_subjects, n_left = n_all - state->first_subject;
    for (int64_t d = 0; d < count; d++)
        for (int64_t lane = 0; lane < n_lanes; lane++) {
            const double *found = (const double *)(state->changes + d) + lane;
            double *restrict out =
                given->changes + ((first + lane) * count + d) * n_all + state->first_subject;
            for (int64_t i = 0; i < n_subjects; i++)
                out[i] = found[i * stride];
            /* There are too many rows for the processor to see that each is written in turn. */
            for (int64_t i = n_subjects; i < vcf_min(2 * n_subjects + 8, n_left); i += 8)
                __builtin_prefetch(out + i, 1, 2);
        }
}

/* Returns how many of the tile's subjects cannot be left out. */
static int prepare_tile(response_state *state)
{
    const vcf_subject_plan *plan = &state->plan->subjects;
    const int64_t *starts = plan->moments.rows->starts + state->first_subject;
    const int64_t width = vcf_pad(state->plan->given->pairs.size);
    load_subjects(&state->tile, plan, state->first_subject, state->n_subjects, NULL);
    prepare_small_deletions(plan, &state->tile, &state->small);
    memset(state->along, 0, (size_t)(state->tile.rows.count * width) * sizeof(double));
    for (int64_t done = 0; done < width; done += LANES)
        add_products(state, 1, state->plan->directions + done, width, state->along + done, width);

    int n_essential = 0;
    double *inverse = state->inverses;
    for (int i = 0; plan->deletion && i < state->n_subjects; i++) {
        int n = (int)(starts[i + 1] - starts[i]);
        small_scratch own = own_part(plan, &state->small, (int)(starts[i] - starts[0]));
        own.matrix = inverse;
        n_essential += invert_complement(plan, &own, n, NULL).essential;
        inverse += n * padded_to_lanes(n);
    }
    return n_essential;
}

vcf_status KERNEL(response_pass)(const vcf_response_plan *plan, int64_t first_subject,
                                 int64_t end_subject, double *sums)
{
    const vcf_rows *rows = plan->subjects.moments.rows;
    const vcf_responses *given = plan->given;
    const int64_t largest = vcf_largest_subject(rows, first_subject, end_subject);
    if (largest > VCF_TILE_ROWS)
        return VCF_INVALID_ARGUMENT;
    vcf_arena arena = {0};
    response_state state = {.plan = plan, .first_subject = first_subject};
    state.tile = new_design_tile(&plan->subjects, &arena);
    state.small = new_small_scratch(&plan->subjects, largest, &arena);
    state.inverses = VCF_NEW(&arena, double, vcf_pad(largest) * VCF_TILE_ROWS);
    state.along = VCF_NEW(&arena, double, vcf_pad(given->pairs.size) * VCF_TILE_ROWS);
    state.residuals = VCF_NEW(&arena, vector, VCF_TILE_ROWS);
    state.before = VCF_NEW(&arena, vector, largest);
    state.changes = VCF_NEW(&arena, vector, vcf_pad(given->pairs.size) * MAX_TILE_SUBJECTS);
    state.losses = sums + VCF_SUM_MEAT;
    state.products = state.losses + plan->width;
    state.scores = state.products + 2 * plan->n_pairs * plan->width;
    while (!arena.failed && state.first_subject < end_subject) {
        state.n_subjects = subjects_in_tile(rows, state.first_subject, end_subject, VCF_TILE_ROWS);
        sums[VCF_SUM_ESSENTIAL] += prepare_tile(&state);
        for (int64_t first = 0; first < given->count; first += LANES) {
            int n_lanes = (int)vcf_min(LANES, given->count - first);
            load_residuals(&state, first, n_lanes);
            if (given->directions)
                add_changes(&state, state.products + first);
            if (plan->subjects.deletion)
                delete_residuals(&state, first, n_lanes);
            add_sums(&state, first);
            if (given->directions && plan->subjects.deletion)
                add_changes(&state, state.products + plan->n_pairs * plan->width + first);
            if (given->changes)
                record_changes(&state, first, n_lanes);
        }
        state.first_subject += state.n_subjects;
    }
    return vcf_finish(&arena, VCF_OK);
}
