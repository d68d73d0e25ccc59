/* The automatic choice of knots and penalties, in the steps of vc.fit's smoothing_search.py. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "../design.h"
#include "../envelope.h"
#include "../moments.h"
#include "candidate.h"
#include "folds.h"
#include "knots.h"

enum { DEFAULT_FOLDS = 10, EXACT_MOST_ROWS = 20000, EXACT_ANY_ROWS_SUBJECTS = 50 };
/* The weakest penalty has a bandwidth of this share of the mean distance between knots. */
static const double LEAST_BANDWIDTH = 0.02;

struct vcf_choice {
    int n_terms;
    vcf_spline *splines;
    vcf_arena arena;
};

typedef struct {
    vcf_study study;
    vcf_timeline timeline;
    int n_measurements;
    vcf_column *measurements;                       /* as vcf_deal_folds takes them */
    double *units;                                  /* [term] */
    double *own_shares, *lower, *start, *strengths; /* [curve] */
    vcf_spline spline, finer;
} chooser;

/* Scales each covariate by a power of two, and notes the columns that vary. */
static vcf_status standardize(chooser *state, vcf_rows *rows, vcf_arena *arena)
{
    const int n_terms = rows->n_columns - 1, count = n_terms + 3;
    vcf_column *given = VCF_NEW(arena, vcf_column, count),
               *scaled = VCF_NEW(arena, vcf_column, count);
    vcf_column_summary *found = VCF_NEW(arena, vcf_column_summary, count);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    given[0] = rows->time;
    given[1] = rows->weight;
    memcpy(given + 2, rows->columns, (size_t)rows->n_columns * sizeof *given);
    for (int c = 0; c < count; c++) {
        scaled[c] = given[c];
        if (scaled[c].values)
            scaled[c].values += rows->starts[0];
    }
    VCF_TRY(vcf_summarize(state->study.context, state->study.n_rows, count, scaled, found));
    if (!(found[0].least < found[0].greatest))
        return VCF_SINGULAR;
    if (!isfinite(found[0].greatest - found[0].least))
        return VCF_NOT_FINITE;
    for (int c = 0; c <= n_terms; c++) {
        const vcf_column_summary own = found[c + 2];
        int exponent = 0;
        frexp(fmax(-own.least, own.greatest), &exponent);
        scaled[c] = rows->columns[c];
        scaled[c].scale = scaled[c].values ? ldexp(1, -exponent) : 1;
    }
    rows->columns = scaled;
    state->measurements = given;
    for (int c = 0; c < count; c++)
        if (found[c].least < found[c].greatest)
            given[state->n_measurements++] = (vcf_column){given[c].values, 1, found[c].least,
                                                          1 / (found[c].greatest - found[c].least)};
    return vcf_timeline_init(&state->timeline, state->study.context, rows, found[0].least,
                             found[0].greatest, arena);
}

static int compare_times(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static vcf_status accumulate(chooser *state, vcf_arena *arena)
{
    vcf_study *study = &state->study;
    const size_t n_coarse = (size_t)state->spline.n_knots, n_fine = (size_t)state->finer.n_knots;
    const int count = (int)(n_coarse + n_fine) + 1;
    double *knots = VCF_NEW(arena, double, count);
    if (!knots)
        return VCF_OUT_OF_MEMORY;
    knots[0] = state->timeline.end;
    memcpy(knots + 1, state->spline.knots, n_coarse * sizeof(double));
    memcpy(knots + 1 + n_coarse, state->finer.knots, n_fine * sizeof(double));
    qsort(knots, (size_t)count, sizeof(double), compare_times);
    VCF_TRY(vcf_mesh_init(&study->mesh, state->timeline.start, count, knots, arena));
    const int64_t set_size = study->mesh.n_spans * vcf_span_size(study->rows->n_columns, 3);
    double *moments = VCF_NEW(arena, double, study->folds.count *set_size);
    if (!(study->moments = moments))
        return VCF_OUT_OF_MEMORY;
    return vcf_accumulate(study->context, study->rows, &study->mesh, 3, &study->folds, moments);
}

/* Whether all the rows, and those outside each fold, determine straight lines. */
static vcf_status check_lines(const chooser *state, vcf_arena *arena)
{
    const vcf_study *study = &state->study;
    const vcf_spline line = {sizeof line, state->timeline.start, state->timeline.end, .degree = 1};
    const int count = study->folds.count;
    vcf_candidate lines;
    VCF_TRY(vcf_candidate_init(&lines, study, &line, arena));
    double *margins = VCF_NEW(arena, double, count);
    if (!margins)
        return VCF_OUT_OF_MEMORY;
    VCF_TRY(vcf_factor(study->context, &lines.model.design.envelope, count, VCF_VANISHING_DIAGONAL,
                       count > 1 ? lines.training_grams : lines.gram, margins));
    for (int fold = 0; fold < count; fold++)
        if (!(margins[fold] > VCF_LEAST_MARGIN))
            return VCF_SINGULAR;
    return VCF_OK;
}

/* What a covariate tells beyond the others sets the scale at which it gets rough. */
static vcf_status find_scales(chooser *state, vcf_arena *arena)
{
    const vcf_study *study = &state->study;
    const vcf_spline flat = {sizeof flat, state->timeline.start, state->timeline.end, .degree = 0};
    vcf_candidate constants;
    VCF_TRY(vcf_candidate_init(&constants, study, &flat, arena));
    const vcf_design *design = &constants.model.design;
    const vcf_envelope *envelope = &design->envelope;
    double *factor = constants.penalty, *inverse = constants.roughness;
    memcpy(factor, constants.gram, (size_t)vcf_entry_count(envelope) * sizeof(double));
    if (!vcf_cholesky(envelope, factor))
        return VCF_SINGULAR;
    VCF_TRY(vcf_invert_within(envelope, factor, inverse));
    for (int term = 0; term < design->n_terms; term++) {
        const int curve = study->curve_of_term[term];
        const int unknown = design->link_unknown[term * design->links];
        const int64_t diagonal = vcf_symmetric_index(envelope, unknown, unknown);
        state->units[term] = constants.gram[diagonal] * pow(flat.end - flat.start, 3);
        if (curve < 0)
            continue;
        state->own_shares[curve] = 1 / inverse[diagonal] / constants.gram[diagonal];
        state->lower[curve] = log(state->own_shares[curve] *
                                  pow(LEAST_BANDWIDTH / (double)(state->spline.n_knots + 1), 4));
    }
    return VCF_OK;
}

/* Searches the penalties, and finds whether the finer knots clearly lower the score. */
static vcf_status search(chooser *state, const double *start, int *needs_more_out, vcf_arena *arena)
{
    const vcf_study *study = &state->study;
    const int by_folds = study->folds.count > 1;
    vcf_candidate coarse, fine;
    VCF_TRY(accumulate(state, arena));
    VCF_TRY(check_lines(state, arena));
    VCF_TRY(find_scales(state, arena));
    VCF_TRY(vcf_candidate_init(&coarse, study, &state->spline, arena));
    const vcf_penalties penalties = {.envelope = coarse.model.design.envelope,
                                     .matrix = coarse.gram,
                                     .rhs = coarse.rhs,
                                     .squares = coarse.squares,
                                     .gram = coarse.gram,
                                     .roughness = coarse.roughness,
                                     .curve_of = coarse.curve_of,
                                     .n_curves = study->n_curves,
                                     .lower = state->lower};
    const vcf_cross_validation validation = {.score = vcf_candidate_score,
                                             .user = &coarse,
                                             .n_rows = study->n_rows,
                                             .n_units = by_folds ? study->folds.count
                                                                 : study->rows->n_subjects,
                                             .by_folds = by_folds,
                                             .own_shares = state->own_shares};
    double loss, finer_loss = 0, freedom;
    VCF_TRY(vcf_search_penalties(study->context, &penalties, &validation, start, state->strengths,
                                 &loss));
    *needs_more_out = 0;
    if (!isfinite(loss) || state->finer.n_knots == state->spline.n_knots)
        return isfinite(loss) ? VCF_OK : VCF_SINGULAR;

    VCF_TRY(vcf_candidate_init(&fine, study, &state->finer, arena));
    VCF_TRY(vcf_candidate_score(&fine, state->strengths, VCF_LOSS_ONLY, &finer_loss));
    VCF_TRY(vcf_candidate_freedom(&coarse, state->strengths, &freedom, arena));
    /* In units of the error variance, what the finer knots gain is the coarser ones' bias. */
    const double gain = (double)study->n_rows * (loss - finer_loss);
    *needs_more_out = gain > (4 + 0.2 * freedom) * (loss + 1e-12 * coarse.squares);
    return VCF_OK;
}

static vcf_status search_growing(chooser *state, int n_folds, vcf_arena *arena)
{
    vcf_study *study = &state->study;
    int32_t *folds = n_folds > 1 ? VCF_NEW(arena, int32_t, study->rows->n_subjects) : NULL;
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    if (folds)
        VCF_TRY(vcf_deal_folds(study->context, study->rows, state->n_measurements,
                               state->measurements, n_folds, folds, arena));
    study->folds = (vcf_sets){.count = n_folds, .fold = folds};
    const double *start = NULL;
    for (int count = vcf_first_knot_count(study->n_rows), needs_more;; count = 2 * count + 1) {
        VCF_TRY(vcf_place_knots(&state->timeline, count, arena, &state->spline));
        VCF_TRY(vcf_place_knots(&state->timeline, 2 * count + 1, arena, &state->finer));
        vcf_arena temporary = {0};
        VCF_TRY(vcf_finish(&temporary, search(state, start, &needs_more, &temporary)));
        if (!needs_more || 2 * count + 1 > VCF_MOST_AUTO_KNOTS)
            return VCF_OK;
        start = memcpy(state->start, state->strengths, (size_t)study->n_curves * sizeof(double));
    }
}

static vcf_status record(const chooser *state, vcf_choice *choice)
{
    const vcf_study *study = &state->study;
    choice->n_terms = study->rows->n_columns - 1;
    choice->splines = VCF_NEW(&choice->arena, vcf_spline, choice->n_terms);
    double *knots = VCF_NEW(&choice->arena, double, state->spline.n_knots);
    if (choice->arena.failed)
        return VCF_OUT_OF_MEMORY;
    memcpy(knots, state->spline.knots, (size_t)state->spline.n_knots * sizeof(double));
    for (int term = 0; term < choice->n_terms; term++) {
        const int curve = study->curve_of_term[term];
        const double scale = study->rows->columns[term].scale;
        vcf_spline *spline = &choice->splines[term];
        *spline = state->spline;
        spline->knots = knots;
        if (curve >= 0 && isfinite(state->strengths[curve])) {
            spline->penalty = state->strengths[curve] * state->units[term] / scale / scale;
        } else {
            spline->degree = curve >= 0;
            spline->n_knots = 0;
        }
    }
    return VCF_OK;
}

static vcf_status choose(vcf_choice *choice, const vcf_data *data, const vcf_smoothing *smoothing,
                         const vcf_options *options, vcf_arena *arena)
{
    vcf_context context;
    vcf_rows rows;
    VCF_TRY(vcf_check_size(smoothing, sizeof *smoothing));
    VCF_TRY(vcf_read_options(options, &context));
    VCF_TRY(vcf_read_data(data, &context, -HUGE_VAL, HUGE_VAL, arena, &rows));
    const int n_terms = rows.n_columns - 1;
    chooser state = {.study = {.context = &context, .rows = &rows}};
    vcf_study *study = &state.study;
    int32_t *curve_of_term = VCF_NEW(arena, int32_t, n_terms);
    study->curve_of_term = curve_of_term;
    study->units = state.units = VCF_NEW(arena, double, n_terms);
    state.own_shares = VCF_NEW(arena, double, n_terms);
    state.lower = VCF_NEW(arena, double, n_terms);
    state.start = VCF_NEW(arena, double, n_terms);
    state.strengths = VCF_NEW(arena, double, n_terms);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    for (int term = 0; term < n_terms; term++)
        curve_of_term[term] =
            smoothing->is_constant && smoothing->is_constant[term] ? -1 : study->n_curves++;
    if (!study->n_curves || rows.n_subjects < 2 || smoothing->n_folds < 0 ||
        smoothing->n_folds > vcf_min(rows.n_subjects, INT32_MAX))
        return VCF_INVALID_ARGUMENT;
    study->n_rows = rows.starts[rows.n_subjects] - rows.starts[0];
    VCF_TRY(standardize(&state, &rows, arena));

    const int is_small =
        study->n_rows <= EXACT_MOST_ROWS || rows.n_subjects <= EXACT_ANY_ROWS_SUBJECTS;
    const int n_folds = smoothing->n_folds ? (int)smoothing->n_folds : is_small ? 1 : DEFAULT_FOLDS;
    vcf_status status = search_growing(&state, n_folds, arena);
    /* A fold may hold all of the few subjects that identify a term. */
    if (status == VCF_SINGULAR && !smoothing->n_folds && n_folds > 1)
        status = search_growing(&state, 1, arena);
    return status == VCF_OK ? record(&state, choice) : status;
}

vcf_status vcf_choice_create(const vcf_data *data, const vcf_smoothing *smoothing,
                             const vcf_options *options, vcf_choice **choice_out)
{
    if (!choice_out)
        return VCF_INVALID_ARGUMENT;
    const vcf_smoothing defaults = {.size = sizeof defaults};
    vcf_arena own = {0}, temporary = {0};
    vcf_choice *choice = *choice_out = VCF_NEW(&own, vcf_choice, 1);
    if (!choice)
        return VCF_OUT_OF_MEMORY;
    choice->arena = own;
    const vcf_status status = vcf_finish(
        &temporary, choose(choice, data, smoothing ? smoothing : &defaults, options, &temporary));
    if (status != VCF_OK) {
        vcf_choice_destroy(choice);
        *choice_out = NULL;
    }
    return status;
}

vcf_status vcf_choice_spline(const vcf_choice *choice, int64_t term, vcf_spline *spline_out)
{
    if (!choice || term < 0 || term >= choice->n_terms)
        return VCF_INVALID_ARGUMENT;
    VCF_TRY(vcf_check_size(spline_out, sizeof *spline_out));
    const size_t size = spline_out->size;
    *spline_out = choice->splines[term];
    spline_out->size = size;
    return VCF_OK;
}

void vcf_choice_destroy(vcf_choice *choice)
{
    if (choice)
        vcf_release(&(vcf_arena){.newest = choice->arena.newest});
}
