#include "candidate.h"

#include <math.h>

#include "../envelope.h"

/* Stands for an infinite strength: curvature falls below rounding, and nothing overflows. */
static const double STRAIGHT = 1e24;

/* For each fold the sum of all the others, since subtracting would blur their exact zeros. */
static void add_folds(int count, int64_t size, const double *held, double *training, double *total)
{
    for (int fold = 0; fold < count; fold++)
        for (int64_t i = 0; i < size; i++) {
            training[fold * size + i] = total[i];
            total[i] += held[fold * size + i];
        }
    for (int64_t i = 0; i < size; i++) {
        double later = 0;
        for (int fold = count - 1; fold >= 0; fold--) {
            training[fold * size + i] += later;
            later += held[fold * size + i];
        }
    }
}

static vcf_status assemble(vcf_candidate *candidate, vcf_arena *arena)
{
    const vcf_study *study = candidate->study;
    const vcf_design *design = &candidate->model.design;
    const int64_t size = design->envelope.size, n_entries = vcf_entry_count(&design->envelope);
    const int count = study->folds.count;
    double *squares = VCF_NEW(arena, double, count);
    candidate->held_grams = VCF_NEW(arena, double, count *n_entries);
    candidate->training_grams = VCF_NEW(arena, double, count *n_entries);
    candidate->held_rhs = VCF_NEW(arena, double, count *size);
    candidate->training_rhs = VCF_NEW(arena, double, count *size);
    candidate->gram = VCF_NEW(arena, double, n_entries);
    candidate->rhs = VCF_NEW(arena, double, size);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    VCF_TRY(vcf_assemble(study->context, design, &study->mesh, 3, count, study->moments,
                         candidate->held_grams, candidate->held_rhs, squares));
    add_folds(count, n_entries, candidate->held_grams, candidate->training_grams, candidate->gram);
    add_folds(count, size, candidate->held_rhs, candidate->training_rhs, candidate->rhs);
    for (int fold = 0; fold < count; fold++)
        candidate->squares += squares[fold];
    return VCF_OK;
}

vcf_status vcf_candidate_init(vcf_candidate *candidate, const vcf_study *study,
                              const vcf_spline *curve, vcf_arena *arena)
{
    const int n_terms = study->rows->n_columns - 1;
    vcf_model *model = &candidate->model;
    vcf_spline *splines = VCF_NEW(arena, vcf_spline, n_terms);
    if (!splines)
        return VCF_OUT_OF_MEMORY;
    for (int term = 0; term < n_terms; term++) {
        splines[term] = *curve;
        if (study->curve_of_term[term] < 0)
            splines[term].degree = splines[term].n_knots = 0;
        if (splines[term].degree == 3)
            splines[term].penalty = study->units[term];
    }
    *candidate = (vcf_candidate){.study = study};
    VCF_TRY(vcf_model_init(model, n_terms, splines, arena));
    VCF_TRY(vcf_model_split_lines(model, arena));
    candidate->roughness = VCF_NEW(arena, double, vcf_entry_count(&model->design.envelope));
    candidate->penalty = VCF_NEW(arena, double, vcf_entry_count(&model->design.envelope));
    candidate->curve_of = VCF_NEW(arena, int32_t, model->size);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    vcf_add_penalties(model, candidate->roughness);
    for (int term = 0, c = 0; term < n_terms; term++)
        for (int end = c + model->design.bases[term].size; c < end; c++)
            candidate->curve_of[model->design.link_unknown[c * model->design.links]] =
                study->curve_of_term[term];
    return assemble(candidate, arena);
}

static void set_penalty(vcf_candidate *candidate, const double *strengths)
{
    const vcf_envelope *envelope = &candidate->model.design.envelope;
    for (int i = 0; i < envelope->size; i++) {
        const int curve = candidate->curve_of[i];
        const double strength = curve < 0 ? 0 : fmin(strengths[curve], STRAIGHT);
        for (int64_t at = envelope->row_starts[i]; at < envelope->row_starts[i + 1]; at++)
            candidate->penalty[at] = strength * candidate->roughness[at];
    }
}

vcf_status vcf_candidate_score(void *user, const double *strengths, vcf_detail detail,
                               double *score)
{
    vcf_candidate *candidate = user;
    const vcf_study *study = candidate->study;
    const vcf_context *context = study->context;
    const vcf_model *model = &candidate->model;
    if (context->interrupted && context->interrupted(context->user))
        return VCF_INTERRUPTED;
    set_penalty(candidate, strengths);
    if (study->folds.count == 1)
        return vcf_score_subjects(context, study->rows, &model->design, &model->mesh,
                                  candidate->gram, candidate->rhs, candidate->penalty, detail,
                                  score);
    const vcf_folds folds = {.count = study->folds.count,
                             .training_grams = candidate->training_grams,
                             .training_rhs = candidate->training_rhs,
                             .held_grams = candidate->held_grams,
                             .held_rhs = candidate->held_rhs,
                             .penalty = candidate->penalty};
    return vcf_score_all_folds(context, &model->design.envelope, &folds, candidate->gram,
                               candidate->rhs, candidate->squares, detail, score);
}

vcf_status vcf_candidate_freedom(vcf_candidate *candidate, const double *strengths,
                                 double *freedom_out, vcf_arena *arena)
{
    const vcf_envelope *envelope = &candidate->model.design.envelope;
    double *factor = candidate->penalty,
           *inverse = VCF_NEW(arena, double, vcf_entry_count(envelope));
    if (!inverse)
        return VCF_OUT_OF_MEMORY;
    set_penalty(candidate, strengths);
    for (int64_t at = 0; at < vcf_entry_count(envelope); at++)
        factor[at] += candidate->gram[at];
    if (!vcf_cholesky(envelope, factor))
        return VCF_SINGULAR;
    VCF_TRY(vcf_invert_within(envelope, factor, inverse));
    *freedom_out = vcf_trace_of_product(envelope, inverse, candidate->gram);
    return VCF_OK;
}
