/* Leaving out subjects by forward substitution of their rows.
 *
 * With A = LL' and U whitened, a subject's H = U A^-1 U' is Z'Z, where Z = L^-1 U'. Unknowns run by
 * time, so a row's column of Z is zero before the row's own time. That halves the work, and a
 * tile's rows go through the factor in order of time, a panel at once. The rest is the rank update
 * of small_deletion.h. */
#include "../row_substitution.h"

#include "small_deletion.h"
#include "substitution.h"

typedef struct {
    const vcf_substitution_plan *plan;
    double *sums;
    design_tile tile;
    small_scratch small;
    int64_t width;
    double *panel;             /* zero between uses */
    double *solved;            /* Z', as [tile row][width] */
    int firsts[VCF_TILE_ROWS]; /* where each row of that starts, at a whole vector */
    double adjoint_values[VCF_TILE_ROWS];
    double *scores; /* [subject of the tile][coefficient], padded */
} substitution_state;

static int same_columns(const substitution_state *state, int a, int b)
{
    const int n_quads = state->plan->subjects.n_quads;
    const int32_t *columns = state->small.columns;
    return !memcmp(columns + a * n_quads, columns + b * n_quads, (size_t)n_quads * sizeof *columns);
}

/* Adds the rows of U that are in lanes `begin` to `end` - 1 to the panel, and returns their first
 * unknown. They have their entries in the same columns. */
static int place_rows(const substitution_state *state, const int *rows, int begin, int end)
{
    const vcf_subject_plan *plan = &state->plan->subjects;
    const vcf_design *design = plan->design;
    const int n_quads = plan->n_quads, links = design->links;
    int first = design->envelope.size;
    double entries[VCF_QUAD][PANEL_WIDTH] = {{0}};
    for (int q = 0; q < n_quads; q++) {
        for (int r = begin; r < end; r++)
            UNROLLED_FOR (int i = 0; i < VCF_QUAD; i++)
                entries[i][r] = state->small.entries[rows[r] * n_quads + q][i];
        int link = state->small.columns[rows[begin] * n_quads + q] * links;
        for (int i = 0; i < plan->quads[q].count; i++)
            for (const int end_link = link + links; link < end_link; link++) {
                const int unknown = design->link_unknown[link];
                const double weight = design->link_weight[link];
                vector *own = (vector *)(state->panel + unknown * PANEL_WIDTH);
                UNROLLED_FOR (int v = 0; v < BLOCK_VECTORS; v++)
                    own[v] += weight * ((const vector *)entries[i])[v];
                first = unknown < first ? unknown : first;
            }
    }
    return first;
}

static void solve_rows(substitution_state *state, const int *rows, int count)
{
    const vcf_envelope *envelope = &state->plan->subjects.design->envelope;
    int first = envelope->size;
    for (int begin = 0, end = 1; begin < count; begin = end++) {
        while (end < count && same_columns(state, rows[begin], rows[end]))
            end++;
        first = (int)vcf_min(first, place_rows(state, rows, begin, end));
    }
    substitute_panel(envelope, state->plan->factor, first, envelope->size, state->panel);
    first -= first % LANES;
    for (int r = 0; r < count; r++)
        state->firsts[rows[r]] = first;
    for (int64_t i = first; i < state->width; i += LANES) {
        const double *square = state->panel + i * PANEL_WIDTH;
        for (int r = 0; r < count; r++) {
            vector values = {0};
            UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
                values[lane] = square[lane * PANEL_WIDTH + r];
            *(vector *)(state->solved + rows[r] * state->width + i) = values;
        }
    }
    memset(state->panel + first * PANEL_WIDTH, 0,
           (size_t)(state->width - first) * PANEL_WIDTH * sizeof(double));
}

static inline double product_of_rows(const substitution_state *state, int a, int b)
{
    const vector *left = (const vector *)(state->solved + a * state->width);
    const vector *right = (const vector *)(state->solved + b * state->width);
    const int64_t end = state->width / LANES;
    int64_t v = vcf_max(state->firsts[a], state->firsts[b]) / LANES;
    vector sums[4] = {{0}};
    for (; v + 4 <= end; v += 4)
        UNROLLED_FOR (int k = 0; k < 4; k++)
            sums[k] += left[v + k] * right[v + k];
    for (; v < end; v++)
        sums[0] += left[v] * right[v];
    const vector total = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    return sum_of((const double *)&total, LANES);
}

/* Leaves (I - H)^-1 in the scratch matrix, or returns 0 if the subject cannot be left out. */
static int invert_own(const substitution_state *state, int first, int n)
{
    const int stride = padded_to_lanes(n);
    double *matrix = memset(state->small.matrix, 0, (size_t)(n * stride) * sizeof(double));
    for (int j = 0; j < n; j++)
        for (int k = 0; k <= j; k++)
            matrix[j * stride + k] = matrix[k * stride + j] =
                (j == k) - product_of_rows(state, first + j, first + k);
    if (!invert_any_size(stride / LANES, n, state->plan->tolerance, matrix))
        return 0;
    double trace = 0; /* pivots alone can hide an eigenvalue near zero */
    for (int j = 0; j < n; j++)
        trace += matrix[j * stride + j];
    return trace * state->plan->tolerance < 1;
}

static void delete_subject(substitution_state *state, int first, int n)
{
    const small_scratch *own = &state->small;
    const double *root_weight = own->root_weight + first;
    if (!invert_own(state, first, n)) {
        state->sums[VCF_SUM_ESSENTIAL]++;
        return;
    }
    for (int j = 0; j < n; j++)
        own->whitened[j] = root_weight[j] * state->tile.residual[first + j];
    multiply_symmetric(own->matrix, n, padded_to_lanes(n), own->whitened, own->deleted);
    multiply_symmetric(own->matrix, n, padded_to_lanes(n), own->deleted, own->twice_deleted);
    unwhiten(own->deleted, root_weight, n, state->tile.residual + first);
    unwhiten(own->twice_deleted, root_weight, n, state->adjoint_values + first);
}

/* Writes each subject's U'W times these values. */
static void write_scores(substitution_state *state, int count, const double *values, double *out)
{
    const vcf_subject_plan *plan = &state->plan->subjects;
    const int64_t size = plan->n_coefficients;
    add_scores(&state->tile, plan, values,
               memset(state->scores, 0, (size_t)(count * plan->width) * sizeof(double)));
    for (int64_t i = 0; i < count; i++)
        memcpy(out + i * size, state->scores + i * plan->width, (size_t)size * sizeof(double));
}

static void pass_tile(substitution_state *state, int64_t first_subject, int count)
{
    const vcf_subject_plan *plan = &state->plan->subjects;
    const vcf_subject_outputs *outputs = plan->outputs;
    const int64_t *starts = plan->moments.rows->starts + first_subject;
    design_tile *tile = &state->tile;
    load_subjects(tile, plan, first_subject, count, plan->coefficients);
    whiten_tile(plan, tile, state->small);
    int order[VCF_TILE_ROWS];
    order_by_time(&tile->rows, plan->moments.n_spans, order);
    for (int done = 0; done < tile->rows.count; done += PANEL_WIDTH)
        solve_rows(state, order + done, (int)vcf_min(PANEL_WIDTH, tile->rows.count - done));
    for (int i = 0; i < count; i++)
        delete_subject(state, (int)(starts[i] - starts[0]), (int)(starts[i + 1] - starts[i]));

    state->sums[VCF_SUM_LOSS] += weighted_squares(tile, tile->residual);
    const int64_t at = first_subject * plan->n_coefficients;
    if (outputs->scores)
        write_scores(state, count, tile->residual, outputs->scores + at);
    if (outputs->adjoints)
        write_scores(state, count, state->adjoint_values, outputs->adjoints + at);
}

vcf_status KERNEL(substitute_rows)(const vcf_substitution_plan *plan, int64_t first_subject,
                                   int64_t end_subject, double *sums)
{
    const vcf_subject_plan *subjects = &plan->subjects;
    const vcf_rows *rows = subjects->moments.rows;
    const int64_t n_rows = rows->starts[end_subject] - rows->starts[first_subject];
    const int64_t n_held = vcf_min(MAX_TILE_SUBJECTS, end_subject - first_subject);
    vcf_arena arena = {0};
    substitution_state state = {.plan = plan, .sums = sums};
    state.tile = new_design_tile(subjects, &arena);
    state.small =
        new_small_scratch(subjects, vcf_largest_subject(rows, first_subject, end_subject), &arena);
    state.width = vcf_pad(subjects->design->envelope.size);
    state.panel = VCF_NEW(&arena, double, state.width *PANEL_WIDTH);
    state.solved = VCF_NEW(&arena, double, vcf_min(n_rows, VCF_TILE_ROWS) * state.width);
    state.scores = VCF_NEW(&arena, double, n_held * subjects->width + VCF_QUAD);
    for (int64_t first = first_subject; !arena.failed && first < end_subject;) {
        const int count = subjects_in_tile(rows, first, end_subject, VCF_MOST_SUBSTITUTED_ROWS);
        pass_tile(&state, first, count);
        first += count;
    }
    return vcf_finish(&arena, VCF_OK);
}
