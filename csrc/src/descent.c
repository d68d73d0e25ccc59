/* A quasi-Newton descent of the exact cross-validation score, within bounds.
 *
 * In log strengths the score flattens out toward the straight line, which a descent would take many
 * steps to reach. So it moves in each curve's flexibility, (1 + c / strength)^(1/8), where c is the
 * information on the slowest bend. The score has about the same curvature in that everywhere. */
#include <math.h>
#include <string.h>

#include "envelope.h"
#include "validation.h"

enum { MOST_STEPS = 100, MOST_TRIALS = 12, MOST_POLISHING_STEPS = 4 };
static const double SLOWEST_BEND = 2e-3; /* for evenly spread times and a covariate of its own */
static const double TYPICAL_CURVATURE = 60;
static const double LONGEST_STEP = 0.25; /* as a share of the flexibility */
/* Gains that the next step promises. Below the first, only a few more steps are taken. */
static const double NEARLY_SETTLED = 1e-5, SETTLED = 1e-9;

typedef struct {
    double *logs, *flexibilities, *gradient;
    double value;
} point;

typedef struct {
    vcf_search *search;
    int n;
    point here, trial;
    double *least, *greatest; /* flexibilities */
    double *hessian, *factor, *step, *pushed;
    vcf_envelope triangle;
} descent;

static double slowest_bend(const descent *state, int curve)
{
    return SLOWEST_BEND * state->search->validation->own_shares[curve];
}

/* Less one, which keeps its digits near the straight line. */
static double flexibility(const descent *state, int curve, double log_strength)
{
    return expm1(log1p(slowest_bend(state, curve) * exp(-log_strength)) / 8);
}

static vcf_status evaluate(descent *state, point *at)
{
    vcf_search *search = state->search;
    VCF_TRY(vcf_evaluate(search, at->logs, VCF_WITH_GRADIENT, &at->value));
    memset(at->gradient, 0, (size_t)state->n * sizeof(double));
    for (int unknown = 0; unknown < search->penalties->envelope.size; unknown++)
        if (search->penalties->curve_of[unknown] >= 0)
            at->gradient[search->penalties->curve_of[unknown]] += search->score[1 + unknown];
    for (int i = 0; i < state->n; i++)
        at->gradient[i] *= -8 * search->slope * (1 + exp(at->logs[i]) / slowest_bend(state, i)) /
                           (1 + at->flexibilities[i]);
    return VCF_OK;
}

static void reset_hessian(descent *state, double curvature)
{
    for (int i = 0; i < state->n; i++)
        for (int j = 0; j < state->n; j++)
            state->hessian[i * state->n + j] = i == j ? curvature : 0;
}

static int pushes_out(const descent *state, int i, double move)
{
    const double own = state->here.flexibilities[i];
    return move < 0 ? own <= state->least[i] : move > 0 && own >= state->greatest[i];
}

/* Newton's step for the curves that no bound holds. Returns the gain that it promises. */
static double find_step(descent *state)
{
    const int n = state->n;
    const double *gradient = state->here.gradient;
    double *is_held = state->pushed, *step = state->step, gain = 0;
    for (int i = 0; i < n; i++)
        is_held[i] = pushes_out(state, i, -gradient[i]);
    for (int holds_more = 1; holds_more;) {
        for (int i = 0, at = 0; i < n; i++) {
            step[i] = is_held[i] != 0 ? 0 : -gradient[i];
            for (int j = 0; j <= i; j++)
                state->factor[at++] =
                    is_held[i] + is_held[j] != 0 ? i == j : state->hessian[i * n + j];
        }
        if (!vcf_cholesky(&state->triangle, state->factor)) {
            reset_hessian(state, TYPICAL_CURVATURE);
            continue;
        }
        vcf_solve_one(&state->triangle, state->factor, step);
        holds_more = 0;
        for (int i = 0; i < n; i++)
            if (is_held[i] == 0 && pushes_out(state, i, step[i]))
                is_held[i] = holds_more = 1;
    }
    for (int i = 0; i < n; i++)
        gain -= step[i] * gradient[i] / 2;
    return gain;
}

/* Returns the change that the gradient predicts. */
static double place_trial(descent *state, double length)
{
    const vcf_search *search = state->search;
    double predicted = 0;
    for (int i = 0; i < state->n; i++) {
        const double from = state->here.flexibilities[i];
        const double to =
            fmin(fmax(from + length * state->step[i], state->least[i]), state->greatest[i]);
        state->trial.flexibilities[i] = to;
        state->trial.logs[i] = to == state->least[i] ? search->upper
                               : to == state->greatest[i]
                                   ? search->penalties->lower[i]
                                   : log(slowest_bend(state, i) / expm1(8 * log1p(to)));
        predicted += (to - from) * state->here.gradient[i];
    }
    return predicted;
}

static vcf_status search_line(descent *state, int *has_fallen_out)
{
    double length = 1;
    for (int i = 0; i < state->n; i++) {
        const double own = state->here.flexibilities[i], longest = LONGEST_STEP * (1 + own);
        if (state->step[i] > 0 || own - state->least[i] > longest)
            length = fmin(length, longest / fabs(state->step[i]));
    }
    *has_fallen_out = 0;
    for (int trial = 0; trial < MOST_TRIALS && !*has_fallen_out; trial++) {
        const double predicted = place_trial(state, length);
        if (predicted >= 0) { /* the bounds have turned it uphill */
            length /= 4;
            continue;
        }
        if (trial > 0 && -predicted < NEARLY_SETTLED)
            break;
        VCF_TRY(evaluate(state, &state->trial));
        const double change = state->trial.value - state->here.value;
        *has_fallen_out = change <= 1e-4 * predicted;
        length *= fmin(fmax(predicted / (2 * (predicted - change)), 0.1), 0.5);
    }
    return VCF_OK;
}

/* The BFGS update, with Powell's damping where the score is not convex. */
static void update_hessian(descent *state, int is_first)
{
    const int n = state->n;
    double *step = state->step, *turn = state->here.gradient, *pushed = state->pushed;
    double found = 0, length = 0, expected = 0;
    for (int i = 0; i < n; i++) {
        step[i] = state->trial.flexibilities[i] - state->here.flexibilities[i];
        turn[i] = state->trial.gradient[i] - turn[i];
        found += step[i] * turn[i];
        length += step[i] * step[i];
    }
    if (is_first && found > TYPICAL_CURVATURE * length)
        reset_hessian(state, found / length);
    for (int i = 0; i < n; i++) {
        pushed[i] = 0;
        for (int j = 0; j < n; j++)
            pushed[i] += state->hessian[i * n + j] * step[j];
        expected += step[i] * pushed[i];
    }
    const double share = found < 0.2 * expected ? 0.8 * expected / (expected - found) : 1;
    for (int i = 0; i < n; i++)
        turn[i] = share * turn[i] + (1 - share) * pushed[i];
    found = share * found + (1 - share) * expected;
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            state->hessian[i * n + j] +=
                turn[i] * turn[j] / found - pushed[i] * pushed[j] / expected;
}

static vcf_status descend(descent *state)
{
    vcf_search *search = state->search;
    for (int i = 0; i < state->n; i++) {
        state->least[i] = flexibility(state, i, search->upper);
        state->greatest[i] = flexibility(state, i, search->penalties->lower[i]);
        state->here.logs[i] = search->logs[i];
        state->here.flexibilities[i] = flexibility(state, i, search->logs[i]);
    }
    reset_hessian(state, TYPICAL_CURVATURE);
    VCF_TRY(evaluate(state, &state->here));
    int n_polishing = 0;
    for (int count = 0; count < MOST_STEPS && isfinite(state->here.value); count++) {
        const double gain = find_step(state);
        int has_fallen = 0;
        n_polishing += gain < NEARLY_SETTLED;
        if (gain > SETTLED && n_polishing <= MOST_POLISHING_STEPS)
            VCF_TRY(search_line(state, &has_fallen));
        if (!has_fallen)
            break;
        update_hessian(state, count == 0);
        const point left = state->here;
        state->here = state->trial;
        state->trial = left;
        memcpy(search->logs, state->here.logs, (size_t)state->n * sizeof(double));
        search->value = state->here.value;
    }
    return VCF_OK;
}

static point new_point(int n, vcf_arena *arena)
{
    return (point){VCF_NEW(arena, double, n), VCF_NEW(arena, double, n), VCF_NEW(arena, double, n),
                   0};
}

vcf_status vcf_descend(vcf_search *search)
{
    const int n = search->penalties->n_curves;
    vcf_arena arena = {0};
    descent state = {.search = search, .n = n, .triangle = vcf_full_envelope(n, &arena)};
    state.here = new_point(n, &arena);
    state.trial = new_point(n, &arena);
    state.least = VCF_NEW(&arena, double, n);
    state.greatest = VCF_NEW(&arena, double, n);
    state.step = VCF_NEW(&arena, double, n);
    state.pushed = VCF_NEW(&arena, double, n);
    state.hessian = VCF_NEW(&arena, double, n *n);
    state.factor = VCF_NEW(&arena, double, n *n);
    return vcf_finish(&arena, arena.failed ? VCF_OUT_OF_MEMORY : descend(&state));
}
