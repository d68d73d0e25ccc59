/* What each subject contributes to local fits, with one time in each vector lane.
 *
 * If a subject's own sums are A_i and b_i, leaving it out lowers the solution x by
 * (A - A_i)^-1 (b_i - A_i x). Most windows hold none of its rows or a few light ones, and those
 * are taken out of A^-1 one at a time by Sherman and Morrison's formula. */
#include "kernels.h"
#include "local_system.h"

/* Within these limits a sound fit without the subject is certain to be regular. */
enum { MOST_UPDATES = 5 };
static const double MOST_UPDATED_LEVERAGE = 0.5;

typedef struct {
    window_lanes own;
    system_lanes system;
    vector *totals, *remaining;  /* sums */
    vector *solutions, *changes; /* [response][unknown] */
    vector *inverse;             /* of the totals' matrix */
    vector *directions;          /* [update][unknown] */
    vector *work;                /* [2 + response][unknown] */
    /* The task's subjects, each with its records together, and with its first near the windows. */
    double *records;
    double *times; /* a copy, with a vector of infinities after each subject's */
    int64_t *starts, *cursors, *n_near;
    int64_t *by_count; /* [rows near the windows, up to one more than is updated][subject] */
    double earliest;   /* that the cursors were last moved to */
} change_state;

/* A record has at least a quad of fields, and too few to repay a call. */
static inline void copy_record(const double *record, int64_t size, double *copy_out)
{
    for (int64_t field = 0; field + 4 < size; field += 4)
        *(quad *)(copy_out + field) = *(const quad *)(record + field);
    *(quad *)(copy_out + size - 4) = *(const quad *)(record + size - 4);
}

static void gather_subjects(change_state *state, const int64_t *subjects, int64_t count,
                            vcf_arena *arena)
{
    const vcf_smoother *smoother = state->own.smoother;
    const int64_t n_rows = smoother->n_rows, size = vcf_record_size(smoother);
    const int64_t *after = smoother->links + n_rows;
    int64_t *rows = VCF_NEW(arena, int64_t, count), *open = VCF_NEW(arena, int64_t, count);
    int64_t *starts = state->starts = VCF_NEW(arena, int64_t, count + 1);
    int64_t *places = state->cursors = VCF_NEW(arena, int64_t, count);
    /* One sweep counts and the next copies. All subjects step together, so their waits overlap. */
    for (int copying = 0; copying < 2 && !arena->failed; copying++) {
        int64_t n_open = 0;
        for (int64_t i = 0; i < count; i++) {
            rows[i] = smoother->firsts[subjects[i]];
            places[i] = starts[i];
            open[n_open] = i;
            n_open += rows[i] < n_rows;
        }
        for (int64_t n_left; n_open > 0; n_open = n_left) {
            n_left = 0;
            for (int64_t j = 0; j < n_open; j++) {
                const int64_t i = open[j], place = places[i]++;
                const double *record = smoother->by_time + rows[i] * size;
                if (copying) {
                    copy_record(record, size, state->records + place * size);
                    state->times[place + i * LANES] = record[VCF_RECORD_TIME];
                } else {
                    __builtin_prefetch(record, 0, 2);
                }
                rows[i] = after[rows[i]];
                __builtin_prefetch(after + rows[i]);
                open[n_left] = i;
                n_left += rows[i] < n_rows;
            }
        }
        for (int64_t i = 0; !copying && i < count; i++)
            starts[i + 1] = starts[i] + places[i];
        if (!copying) {
            state->records = VCF_NEW(arena, double, starts[count] * size);
            state->times = VCF_NEW(arena, double, starts[count] + count * LANES);
        }
    }
    for (int64_t i = 0; !arena->failed && i < count; i++)
        *(vector *)(state->times + starts[i + 1] + i * LANES) = broadcast(HUGE_VAL);
    state->earliest = HUGE_VAL;
}

/* No lane reaches these times or any beyond them. */
typedef struct {
    double low, high;
} time_bounds;

static time_bounds bound_times(const window_lanes *lanes)
{
    time_bounds bounds = {HUGE_VAL, -HUGE_VAL};
    for (int lane = 0; lane < LANES; lane++) {
        const double reach = 1.000001 * lanes->reach[lane];
        bounds.low = fmin(bounds.low, nextafter(lanes->time[lane] - reach, -HUGE_VAL));
        bounds.high = fmax(bounds.high, nextafter(lanes->time[lane] + reach, HUGE_VAL));
    }
    return bounds;
}

/* How many of some rising times, which end in infinities, are less than a limit. */
static inline int64_t count_before(const double *times, double limit)
{
    int64_t count = 0;
    for (int n = LANES; n == LANES; count += n)
        n = __builtin_ctz(~lane_bits((bit_vector)(*(const vector *)(times + count) < limit)));
    return count;
}

/* Moves each subject's cursor to its first record within the bounds, and lists the subjects by how
 * many of those they have. Taken in that order, their branches are predictable. */
static void seek_rows(change_state *state, int64_t n_subjects, time_bounds bounds,
                      int64_t *n_listed)
{
    if (!(bounds.low >= state->earliest))
        memcpy(state->cursors, state->starts, (size_t)n_subjects * sizeof(int64_t));
    state->earliest = bounds.low;
    for (int64_t subject = 0; subject < n_subjects; subject++) {
        const double *times = state->times + subject * LANES + state->cursors[subject];
        const int64_t passed = count_before(times, bounds.low);
        const int64_t count = vcf_max(count_before(times, bounds.high) - passed, 0);
        const int64_t list = vcf_min(count, MOST_UPDATES + 1);
        state->cursors[subject] += passed;
        state->n_near[subject] = count;
        state->by_count[list * n_subjects + n_listed[list]++] = subject;
    }
}

static void invert_totals(change_state *state)
{
    const int size = state->system.size;
    for (int column = 0; column < size; column++) {
        for (int i = 0; i < size; i++)
            state->system.values[i] = broadcast(i == column);
        solve_lanes(&state->system);
        memcpy(state->inverse + column * size, state->system.values, (size_t)size * sizeof(vector));
    }
}

SPECIALIZED vector dot_lanes(int size, const vector *a, const vector *b)
{
    vector sums[2] = {{0}};
    UNROLLED_FOR (int i = 0; i < size; i++)
        sums[i % 2] += a[i] * b[i];
    return sums[0] + sums[1];
}

/* Finds the changes from taking out some records. Returns 0 if one has too much leverage. */
SPECIALIZED int update_sized(int n_terms, int degree, int n_responses, const change_state *state,
                             const double *record, int count, vector *restrict design,
                             vector *restrict direction, vector *restrict changes)
{
    const window_lanes *lanes = &state->own;
    const int size = n_terms * (degree + 1);
    const vector *inverse = state->inverse;
    vector gains[MOST_UPDATES];
    UNROLLED_FOR (int i = 0; i < n_responses * size; i++)
        changes[i] = (vector){0};
    for (int j = 0; j < count; j++, record += VCF_RECORD_VALUES + n_terms + n_responses) {
        const double *values = record + VCF_RECORD_VALUES;
        const vector distance = record[VCF_RECORD_TIME] - lanes->time;
        const bit_vector reached = within_reach(lanes, distance);
        const vector u = WHERE(reached, distance * lanes->inverse_bandwidth);
        vector weight;
        fill_factors_of(lanes->smoother->window, 1, lanes, distance, reached, &weight);
        weight *= record[VCF_RECORD_WEIGHT];
        UNROLLED_FOR (int i = 0; i < n_terms; i++)
            design[i] = broadcast(values[i]);
        UNROLLED_FOR (int i = n_terms; i < size; i++)
            design[i] = design[i - n_terms] * u;
        UNROLLED_FOR (int i = 0; i < size; i++)
            direction[i] = dot_lanes(size, inverse + i * size, design);
        for (int earlier = 0; earlier < j; earlier++) {
            const vector *other = state->directions + earlier * size;
            const vector overlap = gains[earlier] * dot_lanes(size, other, design);
            UNROLLED_FOR (int i = 0; i < size; i++)
                direction[i] += overlap * other[i];
        }
        const vector leverage = weight * dot_lanes(size, direction, design);
        if (any_lane((bit_vector)(leverage > MOST_UPDATED_LEVERAGE)))
            return 0;
        gains[j] = weight / (1 - leverage);
        for (int response = 0; response < n_responses; response++) {
            vector *change = changes + response * size;
            const vector residual = values[n_terms + response] -
                                    dot_lanes(size, state->solutions + response * size, design) +
                                    dot_lanes(size, change, design);
            UNROLLED_FOR (int i = 0; i < size; i++)
                change[i] += gains[j] * residual * direction[i];
        }
        const int n_kept = j + 1 < count ? size : 0;
        UNROLLED_FOR (int i = 0; i < n_kept; i++)
            state->directions[j * size + i] = direction[i];
    }
    UNROLLED_FOR (int i = 0; i < n_responses * size; i++)
        state->changes[i] = changes[i];
    return 1;
}

/* Constant sizes unroll the usual cases, and keep their work in registers. */
static int update(const change_state *state, const double *records, int count)
{
    const vcf_smoother *smoother = state->own.smoother;
    vector design[8], direction[8], changes[8];
    const int size = state->system.size;
    switch (smoother->degree == 1 && smoother->n_responses == 1 ? smoother->n_terms : 0) {
    case 2: return update_sized(2, 1, 1, state, records, count, design, direction, changes);
    case 3: return update_sized(3, 1, 1, state, records, count, design, direction, changes);
    case 4: return update_sized(4, 1, 1, state, records, count, design, direction, changes);
    default:
        return update_sized(smoother->n_terms, smoother->degree, smoother->n_responses, state,
                            records, count, state->work, state->work + size,
                            state->work + 2 * size);
    }
}

static void subtract_own_fit(const change_state *state, const vector *solution)
{
    const window_lanes *own = &state->own;
    const int n_terms = own->smoother->n_terms, degree = own->smoother->degree;
    for (int power = 0; power <= degree; power++)
        for (int term = 0; term < n_terms; term++) {
            vector fitted = {0};
            for (int other = 0; other <= degree; other++)
                for (int b = 0; b < n_terms; b++)
                    fitted += own->sums[(power + other) * own->width + vcf_pair_index(term, b)] *
                              solution[other * n_terms + b];
            state->system.values[power * n_terms + term] -= fitted;
        }
}

/* Finds the changes from the sums of some records, unless no window reaches one. */
static int solve_afresh(change_state *state, const double *records, int64_t count,
                        copy_range copies, int is_deleted)
{
    window_lanes *own = &state->own;
    const vcf_smoother *smoother = own->smoother;
    const int64_t size = state->system.size, record_size = vcf_record_size(smoother);
    const vector time = own->time;
    int found = 0;
    for (int copy = copies.first; copy <= copies.last; copy++) {
        face_copy(own, time, copy);
        for (int64_t j = 0; j < count; j++)
            found |= add_record(own, records + j * record_size, NULL, ~(bit_vector){0});
    }
    own->time = time;
    if (!found)
        return 0;
    flush_sources(own);
    if (is_deleted) {
        for (int64_t i = 0; i < own->n_powers * own->width; i++)
            state->remaining[i] = state->totals[i] - own->sums[i];
        factor_lanes(&state->system, own, state->remaining, state->totals);
    }
    for (int response = 0; response < smoother->n_responses; response++) {
        load_response(&state->system, own, own->sums, response);
        if (is_deleted)
            subtract_own_fit(state, state->solutions + response * size);
        solve_lanes(&state->system);
        memcpy(state->changes + response * size, state->system.values,
               (size_t)size * sizeof(vector));
    }
    clear_sums(own);
    return 1;
}

static void change_block(change_state *state, const vcf_queries *queries,
                         const vcf_contributions *given, int64_t first, int64_t n_subjects,
                         double *changes_out)
{
    const vcf_smoother *smoother = state->own.smoother;
    const int count = (int)vcf_min(LANES, queries->count - first), n_terms = smoother->n_terms;
    const int64_t n_sums = vcf_window_size(smoother), size = state->system.size;
    const int64_t n_solutions = smoother->n_responses * size;
    const int is_deleted = given->solutions != NULL;
    for (int64_t i = 0; i < n_sums; i++)
        state->totals[i] = load_lanes(given->sums + first * n_sums + i, n_sums, count);
    for (int64_t i = 0; is_deleted && i < n_solutions; i++)
        state->solutions[i] =
            load_lanes(given->solutions + first * n_solutions + i, n_solutions, count);
    place_windows(&state->own, load_lanes(queries->times + first, 1, count),
                  load_lanes(queries->bandwidths + first, 1, count), GAUSSIAN_REACH);
    factor_lanes(&state->system, &state->own, state->totals, state->totals);
    const vector no_change = SELECT(state->system.regular, (vector){0}, broadcast(NAN));

    const copy_range copies = copies_in_reach(&state->own);
    const int wraps = copies.first < copies.last;
    const time_bounds bounds =
        wraps ? (time_bounds){-HUGE_VAL, HUGE_VAL} : bound_times(&state->own);
    const bit_vector is_sound =
        state->system.regular & (bit_vector)(state->system.condition < SOUND_CONDITION);
    const int may_update = is_deleted && !wraps && smoother->window != VCF_GAUSSIAN4 &&
                           n_subjects >= size && !any_lane(~is_sound);
    if (may_update)
        invert_totals(state);

    int64_t n_listed[MOST_UPDATES + 2] = {0};
    seek_rows(state, n_subjects, bounds, n_listed);
    const int64_t n_times = queries->count, n_outputs = smoother->n_responses * n_terms * n_times;
    for (int list = 0; list <= MOST_UPDATES + 1; list++)
        for (int64_t i = 0; i < n_listed[list]; i++) {
            const int64_t subject = state->by_count[list * n_subjects + i];
            const double *near =
                state->records + state->cursors[subject] * vcf_record_size(smoother);
            const int found =
                list > 0 && ((may_update && list <= MOST_UPDATES && update(state, near, list)) ||
                             solve_afresh(state, near, state->n_near[subject], copies, is_deleted));
            double *out = changes_out + subject * n_outputs + first;
            const int64_t ahead =
                state->by_count[list * n_subjects + vcf_min(i + 4, n_listed[list] - 1)];
            __builtin_prefetch(state->records + state->cursors[ahead] * vcf_record_size(smoother));
            for (int64_t at = count - 1; at < n_outputs; at += n_times)
                __builtin_prefetch(changes_out + ahead * n_outputs + first + at, 1);
            for (int response = 0; response < smoother->n_responses; response++) {
                const vector *changes = state->changes + response * size + given->power * n_terms;
                for (int term = 0; term < n_terms; term++, out += n_times)
                    store_lanes(found ? changes[term] : no_change, 1, count, out);
            }
        }
}

vcf_status KERNEL(local_changes)(const vcf_smoother *smoother, const vcf_queries *queries,
                                 const vcf_contributions *contributions, int64_t first_subject,
                                 int64_t end_subject, double *changes_out)
{
    const int64_t n_subjects = end_subject - first_subject;
    vcf_arena arena = {0};
    change_state state = {.own = new_window_lanes(smoother, &arena)};
    state.system = new_system_lanes(smoother, &arena);
    const int size = state.system.size;
    state.totals = VCF_NEW(&arena, vector, vcf_window_size(smoother));
    state.remaining = VCF_NEW(&arena, vector, vcf_window_size(smoother));
    state.solutions = VCF_NEW(&arena, vector, smoother->n_responses * size);
    state.changes = VCF_NEW(&arena, vector, smoother->n_responses * size);
    state.inverse = VCF_NEW(&arena, vector, size * size);
    state.work = VCF_NEW(&arena, vector, (2 + smoother->n_responses) * size);
    state.directions = VCF_NEW(&arena, vector, MOST_UPDATES * size);
    state.n_near = VCF_NEW(&arena, int64_t, n_subjects);
    state.by_count = VCF_NEW(&arena, int64_t, (MOST_UPDATES + 2) * n_subjects);
    gather_subjects(&state, contributions->subjects + first_subject, n_subjects, &arena);
    changes_out += first_subject * smoother->n_responses * smoother->n_terms * queries->count;
    for (int64_t first = 0; !arena.failed && first < queries->count; first += LANES)
        change_block(&state, queries, contributions, first, n_subjects, changes_out);
    return vcf_finish(&arena, VCF_OK);
}
