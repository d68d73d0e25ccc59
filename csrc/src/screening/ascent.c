/* The search of marginal.c, with an outcome in each lane. A lane that has settled waits for the
 * others. The tests hold the two searches to the same strengths. */
#include <math.h>

#include "lane_bends.h"

/* marginal.c explains these. */
enum { MOST_ROUNDS = 30, FEW_CURVES = 4 };
static const double SETTLED = 0.02, KEPT_BY_LINE = 0.75, SLOW_BENDS = 4;

/* The grid of log strengths rises from the least, and each lane has its own number of points. */
typedef struct {
    lane_bends bends;
    lane_matrix root, meat, gram;
    vector floor, has_lines;
    vector *robust, *assumed, *leaks; /* [direction] */
    vector *strengths, *moves;        /* [curve] */
    vector *logs, *slopes, *dispersions, *kept, *freedoms;
    vector n_points;
    int most_points;
} ascent;

static vector freedom(const lane_bends *bends, vector strength)
{
    vector sum = {0};
    for (int k = 0; k < bends->count; k++)
        sum += bends->information[k] / (bends->information[k] + strength);
    return sum;
}

static vector strength_of(vector log_strength)
{
    return SELECT(log_strength == (double)INFINITY, log_strength, exponential(log_strength));
}

/* One lane's function, which is given at points that do not fall from the `top` one down. */
static double interpolate(double at, int lane, int top, int bottom, const vector *points,
                          const vector *values)
{
    int next = top;
    while (next >= bottom && points[next][lane] <= at)
        next--;
    if (next == top || next < bottom)
        return values[next == top ? top : bottom][lane];
    const double from = points[next + 1][lane], start = values[next + 1][lane];
    return start + (at - from) / (points[next][lane] - from) * (values[next][lane] - start);
}

static vector beyond_chance(vector ratio, double n_units)
{
    const double chance = 8 / n_units;
    const vector log_ratio = logarithm(ratio), square = log_ratio * log_ratio;
    return SELECT(square > chance, exponential(log_ratio * (1 - chance / square)), broadcast(1));
}

static void lay_grid(ascent *state)
{
    const double lower = state->bends.given->lower[state->bends.curve];
    const vector top = top_of(&state->bends);
    state->most_points = 0;
    for (int lane = 0; lane < LANES; lane++) {
        const double n_steps = ceil((top[lane] - lower) / VCF_PROFILE_STEP);
        state->n_points[lane] = n_steps > 2 ? fmin(n_steps, VCF_PROFILE_POINTS) : 2;
        state->most_points = (int)fmax(state->most_points, state->n_points[lane]);
    }
    for (int point = 0; point < state->most_points; point++)
        state->logs[point] = broadcast(lower + point * VCF_PROFILE_STEP);
}

SPECIALIZED void find_slopes(int has_meat, ascent *state)
{
    const lane_bends *bends = &state->bends;
    const double per_contrast = 1 / bends->given->n_contrasts;
    for (int point = state->most_points - 1; point >= 0; point--) {
        const vector strength = exponential(state->logs[point]);
        vector loss = bends->loss, freedoms = {0}, roughness = {0}, found = {0}, expected = {0};
        for (int k = 0; k < bends->count; k++) {
            const vector variance = 1 / (bends->information[k] + strength);
            const vector weight = strength * variance * variance;
            const vector square = bends->scores[k] * bends->scores[k];
            loss += (bends->variances[k] - variance) * square;
            freedoms += variance * bends->information[k];
            roughness += weight * square;
            if (has_meat) {
                found += weight * absolute(state->robust[k]);
                expected += weight * absolute(state->assumed[k]);
            }
        }
        vector dispersion = (greater(loss, broadcast(0)) + state->floor) * per_contrast;
        if (has_meat)
            dispersion *=
                beyond_chance((found + state->floor) / (expected * dispersion + state->floor),
                              bends->given->n_units);
        state->slopes[point] = (freedoms - roughness / dispersion) / 2;
        state->freedoms[point] = freedoms;
        state->dispersions[point] = dispersion;
    }
}

/* The log strength of the maximum, which is infinite for the straight line. */
static vector find_peak(const ascent *state)
{
    const vector *slopes = state->slopes;
    vector value = {0}, greatest = {0}, best = broadcast(-1), peak = broadcast(INFINITY);
    for (int point = state->most_points - 2; point >= 0; point--) {
        value -= WHERE(state->n_points > (double)(point + 1),
                       (slopes[point] + slopes[point + 1]) * (VCF_PROFILE_STEP / 2));
        best = SELECT(value > greatest, broadcast(point), best);
        greatest = greater(value, greatest);
    }
    for (int lane = 0; lane < LANES; lane++) {
        if (best[lane] < 0)
            continue;
        const int at = (int)best[lane] - (slopes[(int)best[lane]][lane] < 0);
        peak[lane] =
            at < 0 ? state->logs[0][lane] : interpolate(0, lane, at + 1, at, slopes, state->logs);
    }
    return peak;
}

/* The greatest log strength that spares the variance of the two lines. */
static vector find_ceiling(ascent *state, const double *lines, vector peak)
{
    const lane_bends *bends = &state->bends;
    vector own = {0}, ceiling = broadcast(INFINITY);
    clear((double *)state->leaks, bends->count * LANES);
    for (const double *line = lines; line < lines + 2 * bends->size; line += bends->size) {
        own += variance_of(bends, line);
        for (int k = 0; k < bends->count; k++) {
            vector along = {0};
            for (int c = 0; c < bends->size; c++)
                along += line[c] * *entry(bends->rows, k, c);
            state->leaks[k] += along * along;
            own -= along * along * bends->variances[k];
        }
    }
    for (int point = state->most_points - 1; point >= 0; point--) {
        const vector strength = exponential(state->logs[point]);
        vector kept = own;
        for (int k = 0; k < bends->count; k++) {
            const vector precision = bends->information[k] + strength;
            kept += state->leaks[k] * bends->information[k] / (precision * precision);
        }
        state->kept[point] = SELECT(state->n_points > (double)(point + 1),
                                    greater(state->kept[point + 1], kept), kept);
    }
    const vector roughest = freedom(bends, strength_of(peak)) + SLOW_BENDS;
    for (int lane = 0; lane < LANES; lane++) {
        const int top = (int)state->n_points[lane] - 1;
        const double least =
            KEPT_BY_LINE * interpolate(roughest[lane], lane, top, 0, state->freedoms, state->kept);
        if (state->has_lines[lane] != 0 && state->kept[top][lane] < least)
            ceiling[lane] = interpolate(least, lane, top, 0, state->kept, state->logs);
    }
    return ceiling;
}

static vector best_strength(ascent *state, int curve)
{
    lane_bends *bends = &state->bends;
    const vcf_ascents *given = bends->given;
    focus(bends, curve);
    lay_grid(state);
    if (given->meats) {
        find_forms(bends, state->meat, state->robust);
        find_forms(bends, state->gram, state->assumed);
        find_slopes(1, state);
    } else
        find_slopes(0, state);
    vector best = find_peak(state);
    if (any_lane((bit_vector)(state->has_lines != 0)))
        best = lesser(find_ceiling(state, given->lines + 2 * curve * bends->size, best), best);
    return strength_of(best);
}

static void record(const ascent *state, int64_t outcome, int lane, const vcf_summits *out)
{
    const lane_bends *bends = &state->bends;
    const int n_curves = bends->given->n_curves;
    const int64_t first = outcome * bends->given->firsts[n_curves] + bends->first;
    const int64_t at = outcome * n_curves + bends->curve;
    const int64_t n_points = out->n_points[at] = (int64_t)state->n_points[lane];
    out->strengths[at] = state->strengths[bends->curve][lane];
    for (int64_t point = 0; point < n_points; point++)
        out->dispersions[at * VCF_PROFILE_POINTS + point] =
            state->dispersions[n_points - 1 - point][lane];
    for (int k = 0; k < bends->count; k++) {
        out->information[first + k] = bends->information[k][lane];
        out->squares[first + k] = bends->scores[k][lane] * bends->scores[k][lane];
    }
}

static void gather_form(const vcf_matrices *matrices, int64_t first, lane_matrix out)
{
    gather_lower(matrices, first, out);
    for (int i = 0; i < matrices->size; i++)
        *entry(out, i, i) /= 2;
}

/* Returns the lanes that are positive definite. */
static bit_vector start(ascent *state, int64_t first, const double *strengths)
{
    lane_bends *bends = &state->bends;
    const vcf_ascents *given = bends->given;
    const int64_t count = given->matrices.count;
    const lane_places each = places_from(first, count, 1);
    const lane_places curves = places_from(first, count, given->n_curves);
    const vector squares = gather(given->squares, &each);
    state->floor = VCF_ROUNDING * SELECT(squares != 0, squares, broadcast(1));
    for (int lane = 0; lane < LANES; lane++)
        state->has_lines[lane] = given->lines && given->has_lines[each.at[lane]];
    if (given->meats) {
        gather_form(&(vcf_matrices){count, bends->size, 0, given->meats}, first, state->meat);
        gather_form(&(vcf_matrices){count, bends->size, 1, given->gram}, first, state->gram);
    }
    const int is_alone = given->n_curves == 1;
    for (int curve = 0; curve < given->n_curves; curve++) {
        const vector middle = broadcast(middle_strength(given, curve));
        state->strengths[curve] = is_alone ? middle : gather(strengths + curve, &curves);
        bends->strengths[curve] = lesser(state->strengths[curve], middle);
    }
    const bit_vector is_regular = solve_lanes(bends, first, state->root);
    for (int curve = 0; curve < given->n_curves; curve++) {
        const bit_vector is_stiffer =
            (bit_vector)(state->strengths[curve] > bends->strengths[curve]);
        if (any_lane(is_stiffer)) {
            focus(bends, curve);
            move(bends, state->strengths[curve], is_stiffer);
        }
    }
    return is_regular;
}

static void climb(ascent *state, int64_t first, int64_t count, const vcf_summits *out)
{
    lane_bends *bends = &state->bends;
    const int n_curves = bends->given->n_curves;
    bit_vector is_active = start(state, first, out->strengths), is_full = ~(bit_vector){0};
    for (int lane = 0; lane < count; lane++)
        out->is_regular[first + lane] = is_active[lane] != 0;
    for (int round = 0; round < MOST_ROUNDS && any_lane(is_active); round++) {
        vector moved = {0};
        for (int curve = 0; curve < n_curves; curve++) {
            const bit_vector moves =
                is_active & (is_full | (bit_vector)(state->moves[curve] >= SETTLED / 4));
            if (!any_lane(moves))
                continue;
            const vector best = best_strength(state, curve);
            const vector change =
                absolute(freedom(bends, best) - freedom(bends, state->strengths[curve]));
            state->strengths[curve] = SELECT(moves, best, state->strengths[curve]);
            for (int lane = 0; lane < count; lane++)
                if (moves[lane])
                    record(state, first + lane, lane, out);
            if (n_curves == 1)
                return;
            state->moves[curve] = SELECT(moves, change, state->moves[curve]);
            moved = greater(WHERE(moves, change), moved);
            move(bends, best, moves);
        }
        const bit_vector is_settled = (bit_vector)(moved < SETTLED);
        is_active &= ~(is_full & is_settled);
        const int are_all_full = n_curves <= FEW_CURVES || round == 0 || round + 2 == MOST_ROUNDS;
        is_full = are_all_full ? ~(bit_vector){0} : is_settled;
    }
}

vcf_status SCREENING(ascend)(const vcf_ascents *given, int64_t first, int64_t end,
                             const vcf_summits *summits)
{
    const int size = given->matrices.size;
    vcf_arena arena = {0};
    ascent state = {.bends = new_lane_bends(given, &arena)};
    state.root = new_lane_matrix(size, size, &arena);
    state.meat = new_lane_matrix(given->meats ? size : 0, size, &arena);
    state.gram = new_lane_matrix(given->meats ? size : 0, size, &arena);
    state.robust = VCF_NEW(&arena, vector, size);
    state.assumed = VCF_NEW(&arena, vector, size);
    state.leaks = VCF_NEW(&arena, vector, size);
    state.strengths = VCF_NEW(&arena, vector, given->n_curves);
    state.moves = VCF_NEW(&arena, vector, given->n_curves);
    state.logs = VCF_NEW(&arena, vector, VCF_PROFILE_POINTS);
    state.slopes = VCF_NEW(&arena, vector, VCF_PROFILE_POINTS);
    state.dispersions = VCF_NEW(&arena, vector, VCF_PROFILE_POINTS);
    state.kept = VCF_NEW(&arena, vector, VCF_PROFILE_POINTS + 1);
    state.freedoms = VCF_NEW(&arena, vector, VCF_PROFILE_POINTS);
    for (; !arena.failed && first < end; first += LANES)
        climb(&state, first, vcf_min(LANES, end - first), summits);
    return vcf_finish(&arena, VCF_OK);
}
