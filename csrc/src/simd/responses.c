/* Many responses on one design, one in each vector lane.
 *
 * A subject's rows of the design matrix and its (I - H)^-1 do not depend on the response. They are
 * found once, after which a response costs a few multiply-adds a row. */
#include "small_deletion.h"

typedef struct {
    const vcf_response_plan *plan;
    design_tile tile;
    small_scratch small;
    int64_t n_vectors;
    vector *residuals, *deleted; /* [subject's row][response], whitened */
    double *along;               /* [subject's row][direction]: its row of U times the directions */
    vector *losses, *scores;
} response_state;

/* Adds `sign` times a row of U times `matrix`, whose rows have `n_vectors` vectors. */
static inline void add_row_times(const vcf_subject_plan *plan, const small_scratch *own, int j,
                                 double sign, const double *matrix, int64_t n_vectors,
                                 vector *restrict sums)
{
    for (int q = 0; q < plan->n_quads; q++) {
        const quad entries = sign * own->entries[j * plan->n_quads + q];
        const vector *rows =
            (const vector *)matrix + own->columns[j * plan->n_quads + q] * n_vectors;
        for (int64_t v = 0; v < n_vectors; v++)
            sums[v] += entries[0] * rows[v] + entries[1] * rows[n_vectors + v] +
                       entries[2] * rows[2 * n_vectors + v] + entries[3] * rows[3 * n_vectors + v];
    }
}

static void load_residuals(response_state *state, const small_scratch *own, int64_t first_row,
                           int n)
{
    const vcf_response_plan *plan = state->plan;
    double *restrict values = (double *)state->residuals;
    for (int m = 0; m < plan->given->count; m++) {
        const vcf_column column = plan->given->columns[m];
        for (int j = 0; j < n; j++)
            values[j * plan->width + m] = own->root_weight[j] * vcf_value(&column, first_row + j);
    }
    for (int j = 0; plan->coefficients && j < n; j++)
        add_row_times(&plan->subjects, own, j, -1, plan->coefficients, state->n_vectors,
                      state->residuals + j * state->n_vectors);
}

static void delete_residuals(response_state *state, const double *inverse, int n, int64_t subject)
{
    const vcf_responses *given = state->plan->given;
    const int64_t n_vectors = state->n_vectors, stride = padded_to_lanes(n);
    const int64_t n_subjects = state->plan->subjects.moments.rows->n_subjects;
    for (int64_t v = 0; v < n_vectors; v++) {
        vector distance = {0};
        for (int j = 0; j < n; j++) {
            vector sum = {0};
            for (int k = 0; k < n; k++)
                sum += inverse[j * stride + k] * state->residuals[k * n_vectors + v];
            state->deleted[j * n_vectors + v] = sum;
            distance += sum * (sum - state->residuals[j * n_vectors + v]);
        }
        for (int64_t m = v * LANES; given->distances && m < vcf_min((v + 1) * LANES, given->count);
             m++)
            given->distances[m * n_subjects + subject] = fabs(distance[m - v * LANES]);
    }
}

static void add_sums(response_state *state, const small_scratch *own, const vector *residuals,
                     int n)
{
    const vcf_subject_plan *plan = &state->plan->subjects;
    const int64_t n_vectors = state->n_vectors;
    for (int j = 0; j < n; j++, residuals += n_vectors) {
        for (int64_t v = 0; v < n_vectors; v++)
            state->losses[v] += residuals[v] * residuals[v];
        for (int q = 0; state->plan->given->scores && q < plan->n_quads; q++)
            for (int i = 0; i < plan->quads[q].count; i++) {
                const double entry = own->entries[j * plan->n_quads + q][i];
                vector *restrict sums =
                    state->scores + (own->columns[j * plan->n_quads + q] + i) * n_vectors;
                for (int64_t v = 0; v < n_vectors; v++)
                    sums[v] += entry * residuals[v];
            }
    }
}

static void record_changes(response_state *state, const small_scratch *own, const double *residuals,
                           int n, int64_t subject)
{
    const vcf_response_plan *plan = state->plan;
    const int64_t count = plan->given->n_directions, n_vectors = count / LANES;
    const int64_t n_subjects = plan->subjects.moments.rows->n_subjects;
    vector *along = memset(state->along, 0, (size_t)(n * count) * sizeof(double));
    for (int j = 0; j < n; j++)
        add_row_times(&plan->subjects, own, j, 1, plan->directions, n_vectors,
                      along + j * n_vectors);
    for (int64_t m = 0; m < plan->given->count; m++)
        for (int64_t v = 0; v < n_vectors; v++) {
            vector sum = {0};
            for (int j = 0; j < n; j++)
                sum += residuals[j * plan->width + m] * along[j * n_vectors + v];
            ((vector *)(plan->given->changes + (m * n_subjects + subject) * count))[v] = sum;
        }
}

/* Returns how many of the subjects cannot be left out. */
static int pass_tile(response_state *state, int64_t first_subject, int count)
{
    const vcf_subject_plan *plan = &state->plan->subjects;
    const int64_t *starts = plan->moments.rows->starts + first_subject;
    int n_essential = 0;
    load_subjects(&state->tile, plan, first_subject, count, NULL);
    prepare_small_deletions(plan, &state->tile, &state->small);
    for (int i = 0; i < count; i++) {
        int n = (int)(starts[i + 1] - starts[i]);
        small_scratch own = own_part(plan, &state->small, (int)(starts[i] - starts[0]));
        const vector *residuals = plan->deletion ? state->deleted : state->residuals;
        load_residuals(state, &own, starts[i], n);
        if (plan->deletion) {
            n_essential += invert_complement(plan, &own, n, NULL).essential;
            delete_residuals(state, own.matrix, n, first_subject + i);
        }
        add_sums(state, &own, residuals, n);
        if (state->plan->given->changes)
            record_changes(state, &own, (const double *)residuals, n, first_subject + i);
    }
    return n_essential;
}

vcf_status response_kernel(const vcf_response_plan *plan, int64_t first_subject,
                           int64_t end_subject, double *sums)
{
    const vcf_rows *rows = plan->subjects.moments.rows;
    const int64_t largest = vcf_largest_subject(rows, first_subject, end_subject);
    if (largest > VCF_TILE_ROWS)
        return VCF_INVALID_ARGUMENT;
    vcf_arena arena = {0};
    response_state state = {.plan = plan, .n_vectors = plan->width / LANES};
    state.tile = new_design_tile(&plan->subjects, &arena);
    state.small = new_small_scratch(&plan->subjects, largest, &arena);
    state.residuals = VCF_NEW(&arena, vector, largest * state.n_vectors);
    state.deleted = VCF_NEW(&arena, vector, largest * state.n_vectors);
    state.along = VCF_NEW(&arena, double, largest * plan->given->n_directions);
    state.losses = (vector *)(sums + VCF_SUM_MEAT);
    state.scores = state.losses + state.n_vectors;
    for (int64_t subject = first_subject; !arena.failed && subject < end_subject;) {
        int count = subjects_in_tile(rows, subject, end_subject, VCF_TILE_ROWS);
        sums[VCF_SUM_ESSENTIAL] += pass_tile(&state, subject, count);
        subject += count;
    }
    vcf_release(&arena);
    return arena.failed ? VCF_OUT_OF_MEMORY : VCF_OK;
}
