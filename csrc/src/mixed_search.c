#include "mixed_search.h"

#include <math.h>

#include "gee.h"
#include "matrices.h"

enum { MOST_ENTRIES = VCF_MAX_RANDOM * VCF_MAX_RANDOM, MOST_HALVINGS = 20, N_POINTS = 4 };
/* The noise keeps this share of the residuals' variance, so the covariance stays invertible. */
static const double LEAST_NOISE = 1e-9;
/* A variance that starts at exactly zero would stay there. This is in units of its estimate's. */
static const double LEAST_START = 1e-3;
/* As a multiple of the variance that a random intercept and slope give. */
static const double WILD_VARIANCE = 3;
/* In deviance: enough to compare sizes, and a gain that may be lost in rounding. */
static const double ROUGH_TOLERANCE = 0.05, SLIGHT_GAIN = 0.01;

double vcf_mixed_point_at(const vcf_likelihood *likelihood, int size, const double *root,
                          double *sums, vcf_mixed_point *point_out)
{
    const vcf_mixed_totals totals = likelihood->totals;
    const double scale = likelihood->count / totals.n_subjects, n_rows = scale * totals.n_rows;
    double total = 0;
    for (int64_t i = 0, count = vcf_mixed_sum_count(size); i < count; i++)
        total += sums[i] *= scale;
    const double noise = (sums[1] + LEAST_NOISE * scale * totals.squares) / n_rows;
    *point_out = (vcf_mixed_point){size, root, sums + 2, noise, n_rows, likelihood->count};
    return noise > 0 && isfinite(total) ? sums[0] + n_rows * log(noise) : (double)INFINITY;
}

typedef struct {
    vcf_mixed_point view;
    double deviance, root[MOST_ENTRIES], sums[VCF_MOST_MIXED_SUMS];
} point;

typedef struct {
    const vcf_likelihood *likelihood;
    const vcf_covariance_search *search;
    point *current, *trial, *moved, *best;
    int converged;
} climb;

static void swap(point **one, point **other)
{
    point *held = *one;
    *one = *other;
    *other = held;
}

static vcf_status evaluate(const climb *state, int size, const double *root, point *out)
{
    const vcf_likelihood *likelihood = state->likelihood;
    for (int i = 0; i < size * size; i++)
        out->root[i] = root[i];
    VCF_TRY(likelihood->find_sums(likelihood->user, size, out->root, out->sums));
    out->deviance = vcf_mixed_point_at(likelihood, size, out->root, out->sums, &out->view);
    return VCF_OK;
}

/* Leaves in `moved` the first of ever shorter steps that gains, or else the shortest. */
static vcf_status shorten(const climb *state, const double *step)
{
    const point *from = state->current;
    const int size = from->view.size;
    for (int halvings = 0; halvings < MOST_HALVINGS; halvings++) {
        double root[MOST_ENTRIES];
        for (int i = 0; i < size * size; i++)
            root[i] = from->root[i] + ldexp(step[i], -halvings);
        VCF_TRY(evaluate(state, size, root, state->moved));
        if (state->moved->deviance < from->deviance)
            break;
    }
    return VCF_OK;
}

/* Moves the current point until under `tolerance` is left to gain. */
static vcf_status maximize(climb *state, double tolerance)
{
    const int size = state->current->view.size;
    double roots[2 * MOST_ENTRIES], step[MOST_ENTRIES], gain;
    state->converged = 0;
    vcf_mixed_starts(&state->current->view, LEAST_START, roots);
    VCF_TRY(evaluate(state, size, roots, state->trial));
    if (!(state->trial->deviance < state->current->deviance))
        VCF_TRY(evaluate(state, size, roots + size * size, state->trial));
    if (isinf(state->trial->deviance))
        return VCF_OK;
    swap(&state->current, &state->trial);
    for (int steps = 0; steps < state->search->most_steps; steps++) {
        VCF_TRY(vcf_mixed_step(&state->current->view, step, &gain));
        if ((state->converged = gain < tolerance))
            break;
        VCF_TRY(shorten(state, step));
        if (!(state->moved->deviance < state->current->deviance)) {
            state->converged = gain < SLIGHT_GAIN; /* or else the step is at fault */
            break;
        }
        swap(&state->current, &state->moved);
    }
    return VCF_OK;
}

/* The greater of a row's variances at the two ends of time. */
static double variance_at_ends(const vcf_covariance_search *search, const point *at)
{
    const int size = at->view.size;
    double greatest = 0;
    for (int end = 0; end < 2; end++) {
        double variance = 0;
        for (int k = 0; k < size; k++) {
            double loading = 0;
            for (int a = 0; a < size; a++)
                loading += search->at_ends[end * search->most_size + a] * at->root[a * size + k];
            variance += loading * loading;
        }
        greatest = fmax(greatest, variance);
    }
    return at->view.noise * (1 + greatest);
}

/* Leaves as the current point roughly the maximum for the size with the least AIC. Each size starts
 * from the one before, and the search ends after two that are no better.
 *
 * Few rows check the variance at the ends of time, so waves can buy a better fit elsewhere with a
 * wild variance there. A size that does so is passed over. */
static vcf_status choose_size(climb *state)
{
    double least = INFINITY, allowed = INFINITY, start[MOST_ENTRIES] = {0};
    for (int size = 1, chosen = 0; size <= state->search->most_size; size++) {
        VCF_TRY(evaluate(state, size, start, state->current));
        VCF_TRY(maximize(state, ROUGH_TOLERANCE));
        const point *found = state->current;
        for (int a = 0; size < VCF_MAX_RANDOM && a <= size; a++)
            for (int b = 0; b <= size; b++)
                start[a * (size + 1) + b] = a < size && b < size ? found->root[a * size + b] : 0;
        const double criterion = found->deviance + size * (size + 1);
        const double variance = variance_at_ends(state->search, found);
        allowed = size == 2 ? WILD_VARIANCE * variance : allowed;
        if (size >= state->search->least_size &&
            (!chosen || (criterion < least && variance <= allowed))) {
            chosen = size;
            least = criterion;
            swap(&state->best, &state->current);
        } else if (chosen && size >= chosen + 2)
            break;
    }
    swap(&state->best, &state->current);
    return VCF_OK;
}

static vcf_status run(climb *state, vcf_covariance *out)
{
    const vcf_covariance_search *search = state->search;
    VCF_TRY(search->start ? evaluate(state, search->most_size, search->start, state->current)
                          : choose_size(state));
    const double at_start = state->current->deviance;
    VCF_TRY(maximize(state, search->tolerance));
    const point *found = state->current;
    const double gain = at_start - found->deviance;
    *out = (vcf_covariance){.size = found->view.size,
                            .converged = state->converged,
                            .noise = found->view.noise,
                            .gain = gain < 0 ? 0 : gain};
    for (int i = 0; i < out->size * out->size; i++)
        out->root[i] = found->root[i];
    return VCF_OK;
}

vcf_status vcf_search_covariance(const vcf_likelihood *likelihood,
                                 const vcf_covariance_search *search, vcf_covariance *found_out)
{
    if (search->least_size < 1 || search->least_size > search->most_size ||
        search->most_size > VCF_MAX_RANDOM)
        return VCF_INVALID_ARGUMENT;
    vcf_arena arena = {0};
    point *points = VCF_NEW(&arena, point, N_POINTS);
    if (!points)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);
    climb state = {likelihood, search, points, points + 1, points + 2, points + 3, 0};
    return vcf_finish(&arena, run(&state, found_out));
}
