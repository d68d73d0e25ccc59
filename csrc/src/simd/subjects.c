/* Residuals, each subject's score U'Wr, and the meat of the sandwich.
 *
 * Small subjects share a tile. A subject that is larger than a tile, or than the deletion's row
 * limit, is swept alone. With a deletion the residuals are those of the fit without the subject,
 * which turns the loss into the cross-validation score and the sandwich into the jackknife. */
#include "../matrices.h"
#include "approximate_deletion.h"
#include "large_deletion.h"
#include "score_queue.h"

/* A narrower meat stays in the nearer caches, and takes each tile's scores at once. */
enum { LEAST_QUEUED_WIDTH = 96 };

typedef struct {
    const vcf_subject_plan *plan;
    double *sums;
    subject_group group, picked; /* the second only if the deletion is approximate */
    double *scores, *adjoints;   /* [subject of the group][width] */
    double *adjoint_values;      /* [tile row] */
    /* Only with a working correlation: */
    decorrelator correlation;
    double *long_values, *plain_score; /* of a subject that is swept alone */
    int has_series;                    /* where the rows are independent and no output needs H */
    series_scratch series;
    rough_meat rough;  /* only if the deletion is approximate */
    score_queue queue; /* for an expansion, or a wide meat */
    small_scratch small;
    large_scratch large;
} pass_state;

static void record_residuals(pass_state *state, int64_t first_row)
{
    const vcf_subject_plan *plan = state->plan;
    const design_tile *tile = &state->group.tile;
    state->sums[VCF_SUM_LOSS] += weighted_squares(tile, tile->residual);
    if (plan->outputs->residuals)
        memcpy(plan->outputs->residuals + (first_row - plan->moments.rows->starts[0]),
               tile->residual, (size_t)tile->rows.count * sizeof(double));
}

static void record_deletion(pass_state *state, int64_t subject, deletion_result result)
{
    const vcf_subject_outputs *outputs = state->plan->outputs;
    state->sums[VCF_SUM_ESSENTIAL] += result.essential;
    if (outputs->leverages)
        outputs->leverages[subject] = result.leverage;
    if (outputs->distances)
        outputs->distances[subject] = result.essential ? (double)NAN : fabs(result.distance);
}

static void record_scores(pass_state *state, int64_t first_subject, int count)
{
    const vcf_subject_plan *plan = state->plan;
    const vcf_subject_outputs *outputs = plan->outputs;
    int64_t size = plan->n_coefficients;
    size_t bytes = (size_t)size * sizeof(double);
    for (int64_t i = 0, at = first_subject * size; i < count; i++, at += size) {
        if (outputs->scores)
            memcpy(outputs->scores + at, state->scores + i * plan->width, bytes);
        if (outputs->adjoints)
            memcpy(outputs->adjoints + at, state->adjoints + i * plan->width, bytes);
    }
}

static void add_products(pass_state *state, int count)
{
    const int64_t width = state->plan->width;
    double *sum = state->sums + VCF_SUM_MEAT;
    if (state->plan->outputs->expansion) {
        queue_scores(&state->queue, count, state->adjoints, state->scores);
        for (int64_t i = 0; i < count; i++)
            vcf_add_multiple(width, 1, state->adjoints + i * width, sum + width * width);
    } else if (state->queue.sum) {
        queue_scores(&state->queue, count, state->scores, state->scores);
    } else if (state->plan->outputs->meat) {
        add_outer_products(state->scores, count, width, 1, sum);
    }
}

static double bound_for_series(const pass_state *state, const subject_group *group, int only_loss)
{
    return state->has_series ? series_bound(state->plan, group, only_loss, &state->series) : -1;
}

static void delete_exactly(pass_state *state, subject_group *group)
{
    const vcf_subject_plan *plan = state->plan;
    const double bound = bound_for_series(state, group, 0);
    if (bound >= 0) {
        delete_by_series(plan, group, bound, &state->series, state->scores);
        return;
    }
    double *root = state->correlation.whitening.root;
    if (plan->inverse && !plan->packed_inverse && group->count == group->tile.rows.count)
        prepare_single_rows(plan, &group->tile, &state->small);
    else
        prepare_small_deletions(plan, &group->tile, &state->small);
    for (int i = 0; i < group->count; i++) {
        if (root && !vcf_correlation_root(plan->moments.rows, group->subjects[i], root)) {
            state->correlation.indefinite = 1;
            return;
        }
        record_deletion(state, group->subjects[i],
                        delete_small(plan, &group->tile, group->starts[i], rows_of(group, i),
                                     &state->small, root, group->score_values,
                                     state->adjoint_values));
    }
}

/* The group of only the subjects at these positions. */
static subject_group *narrowed(pass_state *state, const int *positions, int count)
{
    pick_subjects(state->plan, &state->group, positions, count, &state->picked);
    return &state->picked;
}

static void delete_approximately(pass_state *state)
{
    subject_group *all = &state->group;
    leverage_classes rest;
    delete_slight(state->plan, all, &rest);
    if (rest.n_moderate > 0) {
        subject_group *some =
            rest.n_moderate == all->count ? all : narrowed(state, rest.moderate, rest.n_moderate);
        delete_to_first_order(state->plan, some, &rest, &state->series, &state->correlation,
                              state->scores);
        if (some != all)
            put_back(some, rest.moderate, all);
    }
    if (rest.n_high > 0) {
        delete_exactly(state, narrowed(state, rest.high, rest.n_high));
        put_back(&state->picked, rest.high, all);
    }
}

static void pass_group(pass_state *state, int64_t first_subject, int count)
{
    const vcf_subject_plan *plan = state->plan;
    const vcf_rows *rows = plan->moments.rows;
    const vcf_subject_outputs *outputs = plan->outputs;
    subject_group *group = &state->group;

    load_group(group, plan, first_subject, count);
    const int wants_scores = outputs->meat || outputs->scores || outputs->expansion;
    const int only_loss = !wants_scores && !outputs->residuals && !outputs->distances;
    const double bound = only_loss ? bound_for_series(state, group, 1) : -1;
    if (bound >= 0) {
        state->sums[VCF_SUM_LOSS] +=
            loss_by_series(plan, group, bound, &state->series, state->scores);
        return;
    }
    if (plan->cell_inverses)
        delete_approximately(state);
    else if (plan->deletion)
        delete_exactly(state, group);
    else if (rows->correlation && wants_scores)
        decorrelate_group(&state->correlation, group, group->tile.residual, group->score_values);
    record_residuals(state, rows->starts[first_subject]);

    size_t bytes = (size_t)(count * plan->width) * sizeof(double);
    if (wants_scores)
        add_scores(&group->tile, plan, group->score_values, memset(state->scores, 0, bytes));
    if (state->adjoints)
        add_scores(&group->tile, plan, state->adjoint_values, memset(state->adjoints, 0, bytes));
    if (state->rough.scores)
        add_rough_meat(plan, state->scores, count,
                       sqrt(weighted_squares(&group->tile, group->score_values)), &state->rough,
                       state->sums + VCF_SUM_MEAT);
    else
        add_products(state, count);
    record_scores(state, first_subject, count);
}

static void load_alone(pass_state *state, int64_t subject, int64_t row, const double *coefficients)
{
    const vcf_rows *rows = state->plan->moments.rows;
    design_tile *tile = &state->group.tile;
    int count = (int)vcf_min(VCF_TILE_ROWS, rows->starts[subject + 1] - row);
    load_design_tile(tile, state->plan, row, count, coefficients);
    assign_rows(&tile->rows, 0, count, subject_weight(rows, subject), 0);
    weigh_rows(&tile->rows);
}

/* The score of one subject under `coefficients`, a tile at a time. With a working correlation,
 * the score under independence is left in `plain_score`. */
static void sweep(pass_state *state, int64_t subject, const double *coefficients, int record,
                  double *score_out)
{
    const vcf_subject_plan *plan = state->plan;
    const vcf_rows *rows = plan->moments.rows;
    const design_tile *tile = &state->group.tile;
    const int64_t first = rows->starts[subject], end = rows->starts[subject + 1];
    double *values = state->long_values, *roots = state->correlation.root_weights;
    size_t bytes = (size_t)plan->width * sizeof(double);
    double *plain = memset(rows->correlation ? state->plain_score : score_out, 0, bytes);
    for (int64_t row = first; row < end; row += VCF_TILE_ROWS) {
        load_alone(state, subject, row, coefficients);
        add_scores(tile, plan, tile->residual, plain);
        if (record)
            record_residuals(state, row);
        for (int j = 0; rows->correlation && j < tile->rows.count; j++) {
            roots[row - first + j] = sqrt(tile->rows.weight[j]);
            values[row - first + j] = tile->residual[j] * roots[row - first + j];
        }
    }
    if (!rows->correlation)
        return;
    solve_correlation(&state->correlation, subject, values);
    for (int64_t j = 0; j < end - first; j++)
        values[j] /= roots[j];
    memset(score_out, 0, bytes);
    for (int64_t row = first; row < end; row += VCF_TILE_ROWS) {
        load_alone(state, subject, row, NULL);
        add_scores(tile, plan, values + (row - first), score_out);
    }
}

/* The adjoint is g + G v, where g is the deleted score under independence, G the subject's Gram
 * matrix and v = (A - G)^-1 g. Moving the coefficients by -v adds G v to the score. */
static void find_adjoint(pass_state *state, int64_t subject)
{
    const vcf_subject_plan *plan = state->plan;
    const double *plain = state->plain_score ? state->plain_score : state->scores;
    double *moved_score = state->scores + plan->width;
    step_without(plan, plain, &state->large);
    for (int c = 0; c < plan->n_coefficients; c++)
        state->adjoints[c] = plain[c] - state->scores[c];
    sweep(state, subject, state->large.coefficients, 0, moved_score);
    for (int c = 0; c < plan->n_coefficients; c++)
        state->adjoints[c] += moved_score[c];
}

static vcf_status pass_alone(pass_state *state, int64_t subject)
{
    const vcf_subject_plan *plan = state->plan;
    sweep(state, subject, plan->coefficients, !plan->deletion, state->scores);
    if (plan->deletion) {
        const large_scratch *large = &state->large;
        deletion_result result;
        vcf_status status = factor_without(plan, subject, large, &result);
        if (status != VCF_OK)
            return status;
        if (!result.essential) {
            step_without(plan, state->scores, large);
            sweep(state, subject, large->coefficients, 1, state->scores);
            for (int c = 0; c < plan->n_coefficients; c++)
                result.distance +=
                    (plan->coefficients[c] - large->coefficients[c]) * state->scores[c];
        }
        if (!result.essential && state->adjoints)
            find_adjoint(state, subject);
        record_deletion(state, subject, result);
    }
    add_products(state, 1);
    record_scores(state, subject, 1);
    return VCF_OK;
}

static void allocate_for_correlation(pass_state *state, int64_t largest, vcf_arena *arena)
{
    const vcf_rows *rows = state->plan->moments.rows;
    const int64_t held_rows = vcf_max(largest, VCF_TILE_ROWS);
    state->correlation =
        (decorrelator){.rows = rows,
                       .whitening = vcf_new_whitening(rows->correlation, largest, arena),
                       .root_weights = VCF_NEW(arena, double, held_rows)};
    state->long_values = VCF_NEW(arena, double, held_rows);
    state->plain_score = VCF_NEW(arena, double, state->plan->width + VCF_QUAD);
}

vcf_status KERNEL(subject_pass)(const vcf_subject_plan *plan, int64_t first_subject,
                                int64_t end_subject, double *sums)
{
    int64_t row_limit = plan->deletion ? plan->deletion->row_limit : VCF_TILE_ROWS;
    int64_t largest = vcf_largest_subject(plan->moments.rows, first_subject, end_subject);

    vcf_arena arena = {0};
    pass_state state = {.plan = plan, .sums = sums, .group = new_group(plan, &arena)};
    const int64_t n_held = vcf_min(MAX_TILE_SUBJECTS, end_subject - first_subject + HELD_ROWS);
    const int64_t batch_size = n_held * plan->width + VCF_QUAD;
    state.scores = VCF_NEW(&arena, double, batch_size);
    if (vcf_wants_adjoints(plan->outputs)) {
        state.adjoints = VCF_NEW(&arena, double, batch_size);
        state.adjoint_values = VCF_NEW(&arena, double, VCF_TILE_ROWS);
    }
    if (plan->moments.rows->correlation)
        allocate_for_correlation(&state, largest, &arena);
    if (plan->deletion)
        state.small = new_small_scratch(plan, vcf_min(largest, row_limit), &arena);
    state.has_series = plan->inverse && !plan->moments.rows->correlation &&
                       !vcf_wants_adjoints(plan->outputs) && !plan->outputs->leverages;
    if (state.has_series || plan->cell_inverses)
        state.series = new_series_scratch(plan, n_held, &arena);
    if (plan->cell_inverses)
        state.picked = new_group(plan, &arena);
    if (plan->cell_inverses && plan->rough_inverse && plan->outputs->meat)
        state.rough.scores = VCF_NEW(&arena, float, ROUGH_MEAT_ROWS * plan->rough_width);
    else if (plan->outputs->expansion || (plan->outputs->meat && plan->width >= LEAST_QUEUED_WIDTH))
        state.queue =
            new_score_queue(plan->width, !plan->outputs->expansion, sums + VCF_SUM_MEAT, &arena);
    if (plan->deletion && largest > row_limit)
        state.large = new_large_scratch(plan, &arena);

    vcf_status status = arena.failed ? VCF_OUT_OF_MEMORY : VCF_OK;
    for (int64_t subject = first_subject; status == VCF_OK && subject < end_subject;) {
        int count = subjects_in_tile(plan->moments.rows, subject, end_subject, row_limit);
        if (count > 0)
            pass_group(&state, subject, count);
        else
            status = pass_alone(&state, subject);
        subject += vcf_max(count, 1);
    }
    if (status == VCF_OK && state.rough.scores)
        flush_rough_meat(plan, &state.rough, sums + VCF_SUM_MEAT);
    if (status == VCF_OK)
        flush_scores(&state.queue);
    return vcf_finish(&arena, state.correlation.indefinite ? VCF_SINGULAR : status);
}
