/* Each subject's shares, worked out in its rows.
 *
 * With U and e whitened and Z = UD, they are Z'e, Z'Z and Z'(UQU')Z. The matrix in the middle is
 * the only costly one, and serves every group of directions. */
#include "small_deletion.h"

enum { CROSSED_COLUMNS = 6 }; /* a curve's shapes */

typedef struct {
    const vcf_share_plan *plan;
    design_tile tile;
    small_scratch small;
    vcf_whitening whitening;
    int64_t width;
    double *along;    /* Z: [tile row][width] */
    double *absorbed; /* -UQU'Z: [subject's row][width] */
} share_state;

/* Writes `sign` times left'right, for some columns of one group of one subject's rows. */
SPECIALIZED void cross_some(int n_left, const share_state *state, int n, const double *left,
                            int64_t left_width, const double *right, double sign, double *out)
{
    const int size = state->plan->given->group_size;
    for (int done = 0; done < size; done += LANES) {
        vector sums[CROSSED_COLUMNS] = {{0}};
        for (int j = 0; j < n; j++)
            UNROLLED_FOR (int a = 0; a < n_left; a++)
                sums[a] +=
                    left[j * left_width + a] * *(const vector *)(right + j * state->width + done);
        UNROLLED_FOR (int a = 0; a < n_left; a++) {
            const vector values = sign * sums[a];
            if (done + LANES <= size)
                *(vector *)(out + a * size + done) = values;
            else
                UNROLLED_FOR (int lane = 0; lane < LANES - 1; lane++)
                    if (done + lane < size)
                        out[a * size + done + lane] = values[lane];
        }
    }
}

static void cross(const share_state *state, int n, const double *left, const double *right,
                  double sign, double *out)
{
    const int size = state->plan->given->group_size;
    int a = 0;
    for (; a + CROSSED_COLUMNS <= size; a += CROSSED_COLUMNS)
        cross_some(CROSSED_COLUMNS, state, n, left + a, state->width, right, sign, out + a * size);
    for (; a < size; a++)
        cross_some(1, state, n, left + a, state->width, right, sign, out + a * size);
}

static int share_subject(share_state *state, int64_t subject, int first, int n)
{
    const vcf_subject_plan *plan = &state->plan->subjects;
    const vcf_shares *given = state->plan->given;
    const small_scratch own = own_part(plan, &state->small, first);
    const int stride = padded_to_lanes(n), size = given->group_size;
    const int64_t width = state->width;
    double *along = state->along + first * width, *root = state->whitening.root;
    if (root && !vcf_correlation_root(plan->moments.rows, subject, root))
        return 0;
    find_own_hat(plan, &own, n, root);
    for (int j = 0; j < n; j++)
        own.whitened[j] = own.root_weight[j] * state->tile.residual[first + j];
    if (root) {
        whiten_rows(root, n, width, along);
        vcf_root_solve(root, n, own.whitened);
    }
    KERNEL(multiply_dense)
    (&(vcf_product){own.matrix, along, stride, 1, n, width, 0, state->absorbed}, 0, n);
    for (int group = 0; group < given->n_groups; group++) {
        const int64_t column = group * size;
        const int64_t at = (subject * given->n_groups + group) * size;
        const double *z = along + column;
        cross_some(1, state, n, own.whitened, 1, z, 1, given->influences + at);
        cross(state, n, z, z, 1, given->shares + at * size);
        cross(state, n, z, state->absorbed + column, -1, given->absorbed + at * size);
    }
    return 1;
}

vcf_status KERNEL(find_shares)(const vcf_share_plan *plan, int64_t first_subject,
                               int64_t end_subject)
{
    const vcf_subject_plan *subjects = &plan->subjects;
    const vcf_rows *rows = subjects->moments.rows;
    vcf_arena arena = {0};
    share_state state = {.plan = plan, .tile = new_design_tile(subjects, &arena)};
    state.small = new_small_scratch(subjects, VCF_MOST_SHARED_ROWS, &arena);
    if (rows->correlation)
        state.whitening = vcf_new_whitening(rows->correlation, VCF_MOST_SHARED_ROWS, &arena);
    state.width = (subjects->packed_inverse ? panelled : vcf_pad)(plan->n_directions);
    state.along = VCF_NEW(&arena, double, VCF_TILE_ROWS *state.width + LANES);
    state.absorbed = VCF_NEW(&arena, double, VCF_MOST_SHARED_ROWS *state.width + LANES);

    int is_definite = 1;
    for (int64_t first = first_subject; !arena.failed && is_definite && first < end_subject;) {
        const int count = subjects_in_tile(rows, first, end_subject, VCF_MOST_SHARED_ROWS);
        const int64_t *starts = rows->starts + first;
        load_subjects(&state.tile, subjects, first, count, subjects->coefficients);
        prepare_small_deletions(subjects, &state.tile, &state.small);
        if (subjects->packed_inverse)
            multiply_window_rows(subjects, &state.tile.rows, &state.small.sorted, plan->directions,
                                 plan->n_directions, state.along);
        else
            project_tile(subjects, &state.tile, &state.small,
                         (projection){plan->directions, state.width, state.along});
        for (int i = 0; i < count; i++)
            is_definite &= share_subject(&state, first + i, (int)(starts[i] - starts[0]),
                                         (int)(starts[i + 1] - starts[i]));
        first += count;
    }
    return vcf_finish(&arena, is_definite ? VCF_OK : VCF_SINGULAR);
}

vcf_status KERNEL(find_leverages)(const vcf_subject_plan *plan, int64_t first_row, int64_t end_row,
                                  double *leverages_out)
{
    vcf_arena arena = {0};
    design_tile tile = new_design_tile(plan, &arena);
    const window_rows sorted = new_window_rows(plan, &arena);
    double root_weights[VCF_TILE_ROWS];
    for (int64_t row = first_row; !arena.failed && row < end_row; row += VCF_TILE_ROWS) {
        load_design_tile(&tile, plan, row, (int)vcf_min(VCF_TILE_ROWS, end_row - row), NULL);
        find_root_weights(&tile.rows, root_weights);
        load_window_rows(plan, &tile, root_weights, &sorted);
        find_window_leverages(plan, &tile.rows, &sorted, leverages_out + (row - first_row));
    }
    return vcf_finish(&arena, VCF_OK);
}
