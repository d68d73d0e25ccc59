/* Descending the cross-validation score by way of its expansion, which reads no rows.
 *
 * Let one exact score give the sum a of the units' adjoints, and the sum M of their scores times
 * their adjoints. If other strengths then move the fit by d and the inverse of the equations by V,
 * the loss changes by about d'Gd - 2 a'd + 2 tr(VM). This is the first-order criterion of Xu and
 * Huang (2012), but it has the exact score's gradient. So minimising it again and again, each time
 * about the last minimum, ends at a minimum of the exact score. */
#include <math.h>
#include <string.h>

#include "bends.h"
#include "validation.h"

enum { MOST_EXPANSIONS = 20, MOST_ROUNDS = 4, MOST_SETBACKS = 5, REFINEMENTS = 5 };
static const double STRIDE = 0.25; /* of the walk downhill, in log strength */
/* In units of the objective: a step that promises less is the last, and one that promises less than
 * the second is near enough to a minimum to scan from. */
static const double SETTLED = 4e-3, NEARLY_SETTLED = 2;

typedef struct {
    vcf_search *search;
    vcf_bends bends;
    double *logs;              /* [curve]: where the bends are */
    double *centre, *previous; /* [curve]: where this expansion is, and where the last one was */
    double *adjoints;          /* a - Gd */
    double *meat;              /* M, as a triangle */
    /* Of the curve in focus, by direction: */
    double *pulls, *meats, *shifts, *grams;
} expansion;

static vcf_status focus(expansion *state, int curve)
{
    vcf_bends *bends = &state->bends;
    VCF_TRY(vcf_bends_focus(bends, curve));
    vcf_bends_directions(bends);
    const int64_t size = bends->size, stride = bends->stride;
    vcf_bends_forms(bends, &bends->triangle, state->meat, state->meats);
    vcf_bends_times_gram(bends);
    VCF_TRY(vcf_multiply_dense(
        bends->context, 1,
        (vcf_product){state->adjoints, bends->directions, 0, 1, size, stride, 0, state->pulls}));
    return vcf_multiply_dense(
        bends->context, bends->count,
        (vcf_product){bends->directions, bends->scratch, 1, stride, size, stride, 0, state->grams});
}

/* In the objective. It leaves the fit's move along each direction in the shifts. */
static double change_at(expansion *state, double log_strength)
{
    const vcf_bends *bends = &state->bends;
    const double strength = exp(log_strength);
    double change = 0;
    for (int k = 0; k < bends->count; k++) {
        const double widening = vcf_bends_widening(bends, k, strength);
        const double *gram = state->grams + k * bends->stride;
        const double shift = state->shifts[k] = widening * bends->scores[k];
        double crossed = gram[k] * shift / 2 - state->pulls[k];
        for (int j = 0; j < k; j++)
            crossed += gram[j] * state->shifts[j];
        change += 2 * (shift * crossed + widening * state->meats[k]);
    }
    return state->search->slope * change;
}

/* The nearest minimum. */
static double walk_downhill(expansion *state, double at)
{
    const double lower = state->bends.penalties->lower[state->bends.curve];
    double value = change_at(state, at), stride = STRIDE;
    for (int refinement = 0; refinement < REFINEMENTS; refinement++, stride /= 4)
        for (int sign = -1; sign <= 1; sign += 2)
            for (;;) {
                const double next = fmin(fmax(at + sign * stride, lower), state->search->upper);
                const double found = change_at(state, next);
                if (!(found < value))
                    break;
                at = next;
                value = found;
            }
    return at;
}

/* About proportional to a curve's degrees of freedom. */
static double freedom(double log_strength) { return exp(-log_strength / 4); }

/* An expansion that curves too little overshoots. A step that turns back is therefore shortened, by
 * the secant rule. */
static double damped(const expansion *state, int curve, double proposed)
{
    const double centre = freedom(state->centre[curve]), step = freedom(proposed) - centre;
    const double last = centre - freedom(state->previous[curve]);
    return step * last < 0 ? -4 * log(centre + step * last / (last - step)) : proposed;
}

static double scan(expansion *state, double at)
{
    double grid[VCF_MOST_SCANNED], values[VCF_MOST_SCANNED];
    const int count = vcf_scan_grid(state->search, state->bends.curve, at, grid);
    for (int i = 0; i < count; i++)
        values[i] = change_at(state, grid[i]);
    const int best = vcf_first_best(count, values);
    return best > 1 ? walk_downhill(state, grid[best]) : grid[best];
}

/* Moves each curve in turn, and adds to the gain that this promises. Later rounds pass over the
 * straight lines, which the next expansion looks at again. */
static vcf_status sweep(expansion *state, int is_first, int scans, double *gain)
{
    vcf_bends *bends = &state->bends;
    for (int curve = 0; curve < bends->penalties->n_curves; curve++) {
        if (!is_first && state->logs[curve] == state->search->upper)
            continue;
        VCF_TRY(focus(state, curve));
        double best = walk_downhill(state, state->logs[curve]);
        const double scanned = scans ? scan(state, best) : best;
        if (scanned != best)
            state->previous[curve] = state->centre[curve] = scanned;
        best = damped(state, curve, scanned);
        if (best == state->logs[curve])
            continue;
        *gain -= change_at(state, best);
        for (int64_t i = 0; i < bends->size; i++)
            state->adjoints[i] -=
                vcf_dot(bends->count, bends->scratch + i * bends->stride, state->shifts);
        VCF_TRY(vcf_bends_move(bends, exp(state->logs[curve] = best)));
    }
    return VCF_OK;
}

static vcf_status minimize(expansion *state, int scans, double *gain_out)
{
    memcpy(state->adjoints, state->search->score + 1, (size_t)state->bends.size * sizeof(double));
    vcf_bends_fold(&state->bends, state->search->score + 1 + state->bends.size, state->meat);
    *gain_out = 0;
    for (int round = 0; round < MOST_ROUNDS; round++) {
        const double before = *gain_out;
        VCF_TRY(sweep(state, round == 0, scans && round == 0, gain_out));
        if (*gain_out - before < fmax(0.1 * before, 10 * SETTLED) ||
            state->bends.penalties->n_curves == 1)
            break;
    }
    return VCF_OK;
}

static vcf_status descend(expansion *state, int *has_settled_out)
{
    vcf_search *search = state->search;
    const size_t bytes = (size_t)search->penalties->n_curves * sizeof(double);
    double gain = INFINITY, value;
    int n_setbacks = 0, has_scanned = 0;
    memcpy(state->centre, memcpy(state->logs, search->logs, bytes), bytes);
    for (int count = 0; count < MOST_EXPANSIONS && !*has_settled_out; count++) {
        VCF_TRY(vcf_evaluate(search, state->logs, VCF_WITH_EXPANSION, &value));
        n_setbacks += value > search->value + SETTLED;
        if (isinf(value) || n_setbacks > MOST_SETBACKS)
            break;
        if (value < search->value) {
            memcpy(search->logs, state->logs, bytes);
            search->value = value;
        }
        memcpy(state->previous, state->centre, bytes);
        memcpy(state->centre, state->logs, bytes);
        const int scans = !has_scanned && (gain < NEARLY_SETTLED || count > 1);
        VCF_TRY(minimize(state, scans, &gain));
        has_scanned |= scans;
        *has_settled_out = has_scanned && gain < SETTLED;
        /* A scan may have led to a basin that is not the best after all. */
        if (*has_settled_out && value < search->value + SETTLED)
            memcpy(search->logs, state->logs, bytes);
    }
    return VCF_OK;
}

vcf_status vcf_descend_by_expansions(vcf_search *search, int *has_settled_out)
{
    const vcf_penalties *penalties = search->penalties;
    for (int curve = 0; curve < penalties->n_curves; curve++)
        search->strengths[curve] = exp(search->logs[curve]);
    *has_settled_out = 0;
    vcf_arena arena = {0};
    expansion state = {.search = search};
    vcf_status status =
        vcf_bends_init(&state.bends, search->context, penalties, search->strengths, &arena);
    const int64_t stride = vcf_pad(state.bends.most_bends), size = penalties->envelope.size;
    state.meat = VCF_NEW(&arena, double, size *(size + 1) / 2);
    state.logs = VCF_NEW(&arena, double, penalties->n_curves);
    state.centre = VCF_NEW(&arena, double, penalties->n_curves);
    state.previous = VCF_NEW(&arena, double, penalties->n_curves);
    state.adjoints = VCF_NEW(&arena, double, size);
    state.pulls = VCF_NEW(&arena, double, stride);
    state.meats = VCF_NEW(&arena, double, stride);
    state.shifts = VCF_NEW(&arena, double, stride);
    state.grams = VCF_NEW(&arena, double, stride *stride);
    if (status != VCF_OK || arena.failed)
        return vcf_finish(&arena, status == VCF_SINGULAR ? VCF_OK : status);
    return vcf_finish(&arena, descend(&state, has_settled_out));
}
