/* Choosing the penalties by restricted marginal likelihood.
 *
 * The penalty is a prior on each curve's curvature. With the other penalties held, the curve's
 * independent directions give the likelihood's slope along its whole range of strengths. Where the
 * units' scores show that the working covariance misjudges the variance of a curve's bends, that
 * curve's likelihood is given the factor as its dispersion. */
#include <math.h>
#include <string.h>

#include "bends.h"
#include "envelope.h"

enum { MOST_ROUNDS = 30, FEW_CURVES = 4 };
/* The search ends when a round of the curves moves none by this many degrees of freedom. */
static const double SETTLED = 0.02;
/* A curve's level and trend keep at least this share of the variance that they would have with this
 * many more degrees of freedom. Only slow bends are tied to them. */
static const double KEPT_BY_LINE = 0.75, SLOW_BENDS = 4;

typedef struct {
    vcf_bends bends;
    const vcf_marginal *marginal;
    double *meat;                     /* as a triangle */
    double *robust, *assumed, *leaks; /* [direction] */
    int n_points;
    double logs[VCF_PROFILE_POINTS];
} ascent;

static double freedom(const vcf_bends *bends, double strength)
{
    double sum = 0;
    for (int k = 0; k < bends->count; k++)
        sum += bends->information[k] / (bends->information[k] + strength);
    return sum;
}

/* Of a function that is given at points which do not fall. */
static double interpolate(double at, int count, const double *points, const double *values)
{
    int next = 0;
    while (next < count && points[next] <= at)
        next++;
    if (next == 0 || next == count)
        return values[next ? count - 1 : 0];
    const double share = (at - points[next - 1]) / (points[next] - points[next - 1]);
    return values[next - 1] + share * (values[next] - values[next - 1]);
}

/* One, for a ratio of variances that is within two standard errors of one. Further out it soon
 * comes to the ratio itself. */
static double beyond_chance(double ratio, double n_units)
{
    const double log_ratio = log(ratio), chance = 8 / n_units, square = log_ratio * log_ratio;
    return square > chance ? exp(log_ratio * (1 - chance / square)) : 1;
}

static void find_slopes(const ascent *state, double *slopes_out, double *dispersions_out)
{
    const vcf_bends *bends = &state->bends;
    const vcf_marginal *marginal = state->marginal;
    const double squares = bends->penalties->squares;
    const double floor = VCF_ROUNDING * (squares != 0 ? squares : 1);
    for (int point = 0; point < state->n_points; point++) {
        const double strength = exp(state->logs[point]);
        double loss = bends->loss, freedoms = 0, roughness = 0, found = 0, expected = 0;
        for (int k = 0; k < bends->count; k++) {
            const double variance = 1 / (bends->information[k] + strength);
            const double weight = strength * variance * variance;
            const double square = bends->scores[k] * bends->scores[k];
            loss += (bends->variances[k] - variance) * square;
            freedoms += variance * bends->information[k];
            roughness += weight * square;
            found += weight * fabs(state->robust[k]);
            expected += weight * fabs(state->assumed[k]);
        }
        double dispersion = (fmax(loss, 0) + floor) / marginal->n_contrasts;
        if (marginal->meat)
            dispersion *=
                beyond_chance((found + floor) / (expected * dispersion + floor), marginal->n_units);
        slopes_out[point] = (freedoms - roughness / dispersion) / 2;
        dispersions_out[point] = dispersion;
    }
}

/* The log strength of the maximum, which is infinite for the straight line. */
static double find_peak(const ascent *state, const double *slopes)
{
    int at = 0;
    double value = 0, greatest = 0;
    for (int point = 1; point < state->n_points; point++) {
        value -= (slopes[point] + slopes[point - 1]) * VCF_PROFILE_STEP / 2;
        if (value > greatest) {
            greatest = value;
            at = point;
        }
    }
    if (at == 0)
        return INFINITY;
    at += slopes[at] < 0;
    if (at == state->n_points)
        return state->logs[at - 1];
    return interpolate(0, 2, slopes + at - 1, state->logs + at - 1);
}

/* The greatest log strength that spares the variance of the two lines. */
static double find_ceiling(ascent *state, const double *lines, double peak)
{
    vcf_bends *bends = &state->bends;
    double own = 0, kept[VCF_PROFILE_POINTS] = {0}, freedoms[VCF_PROFILE_POINTS] = {0};
    memset(state->leaks, 0, (size_t)bends->count * sizeof(double));
    for (const double *line = lines; line < lines + 2 * bends->size; line += bends->size) {
        own += vcf_bends_variance(bends, line);
        for (int k = 0; k < bends->count; k++) {
            double along = 0;
            for (int i = 0; i < bends->size; i++)
                along += line[i] * bends->directions[i * bends->stride + k];
            state->leaks[k] += along * along;
            own -= along * along * bends->variances[k];
        }
    }
    for (int point = 0; point < state->n_points; point++) {
        const double strength = exp(state->logs[point]);
        kept[point] = own;
        for (int k = 0; k < bends->count; k++) {
            const double precision = bends->information[k] + strength;
            kept[point] += state->leaks[k] * bends->information[k] / (precision * precision);
        }
        kept[point] = fmax(kept[point], kept[point ? point - 1 : 0]);
        freedoms[point] = freedom(bends, strength);
    }
    const double roughest = freedom(bends, exp(peak)) + SLOW_BENDS;
    const double least = KEPT_BY_LINE * interpolate(roughest, state->n_points, freedoms, kept);
    return kept[0] >= least ? (double)INFINITY
                            : interpolate(least, state->n_points, kept, state->logs);
}

static vcf_status profile(ascent *state, int curve, const vcf_profiles *out)
{
    vcf_bends *bends = &state->bends;
    const vcf_marginal *marginal = state->marginal;
    VCF_TRY(vcf_bends_focus(bends, curve));
    if (marginal->meat || marginal->lines)
        vcf_bends_directions(bends);
    if (marginal->meat) {
        vcf_bends_forms(bends, &bends->triangle, state->meat, state->robust);
        vcf_bends_forms(bends, &bends->penalties->envelope, bends->penalties->gram, state->assumed);
    }
    const double lower = bends->penalties->lower[curve];
    const double n_steps = ceil((vcf_bends_top(bends) - lower) / VCF_PROFILE_STEP);
    out->n_points[curve] = state->n_points = (int)fmin(fmax(n_steps, 2), VCF_PROFILE_POINTS);
    for (int point = 0; point < state->n_points; point++)
        state->logs[point] = lower + (state->n_points - 1 - point) * VCF_PROFILE_STEP;

    double *slopes = out->slopes + curve * VCF_PROFILE_POINTS;
    find_slopes(state, slopes, out->dispersions + curve * VCF_PROFILE_POINTS);
    out->peaks[curve] = find_peak(state, slopes);
    out->ceilings[curve] = INFINITY;
    if (marginal->lines)
        out->ceilings[curve] =
            find_ceiling(state, marginal->lines + 2 * curve * bends->size, out->peaks[curve]);
    for (int k = 0; k < bends->count; k++) {
        out->information[bends->firsts[curve] + k] = bends->information[k];
        out->squares[bends->firsts[curve] + k] = bends->scores[k] * bends->scores[k];
    }
    return VCF_OK;
}

static vcf_status ascend(const vcf_context *context, const vcf_penalties *penalties,
                         const vcf_marginal *marginal, double *strengths, const vcf_profiles *out,
                         vcf_arena *arena)
{
    ascent state = {.marginal = marginal};
    vcf_bends *bends = &state.bends;
    const int is_alone = penalties->n_curves == 1;
    VCF_TRY(vcf_bends_init(bends, context, penalties, is_alone ? NULL : strengths, arena));
    state.meat = VCF_NEW(arena, double, marginal->meat ? vcf_entry_count(&bends->triangle) : 0);
    state.robust = VCF_NEW(arena, double, vcf_pad(bends->most_bends));
    state.assumed = VCF_NEW(arena, double, vcf_pad(bends->most_bends));
    state.leaks = VCF_NEW(arena, double, bends->most_bends);
    double *moves = VCF_NEW(arena, double, penalties->n_curves);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    if (marginal->meat)
        vcf_bends_fold(bends, marginal->meat, state.meat);
    /* The curves that still move have rounds to themselves, and then all have one again. */
    for (int round = 0, is_full = 1; round < MOST_ROUNDS; round++) {
        double moved = 0;
        for (int curve = 0; curve < penalties->n_curves; curve++) {
            if (!is_full && moves[curve] < SETTLED / 4)
                continue;
            VCF_TRY(profile(&state, curve, out));
            const double before = freedom(bends, strengths[curve]);
            strengths[curve] = exp(fmin(out->peaks[curve], out->ceilings[curve]));
            if (is_alone)
                return VCF_OK;
            moves[curve] = fabs(freedom(bends, strengths[curve]) - before);
            moved = fmax(moved, moves[curve]);
            VCF_TRY(vcf_bends_move(bends, strengths[curve]));
        }
        if (is_full && moved < SETTLED)
            break;
        is_full = penalties->n_curves <= FEW_CURVES || round == 0 || moved < SETTLED ||
                  round + 2 == MOST_ROUNDS;
    }
    return VCF_OK;
}

vcf_status vcf_maximize_marginal(const vcf_context *context, const vcf_penalties *penalties,
                                 const vcf_marginal *marginal, double *strengths,
                                 const vcf_profiles *profiles_out)
{
    vcf_arena arena = {0};
    return vcf_finish(&arena,
                      ascend(context, penalties, marginal, strengths, profiles_out, &arena));
}
