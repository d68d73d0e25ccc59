#include "whitening.h"

#include <math.h>
#include <string.h>

#include "column.h"
#include "deboor.h"
#include "plan.h"
#include "random_curves.h"

/* A row that the earlier ones predict this well makes the correlation singular. */
static const double LEAST_INNOVATION = 1e-12;

vcf_whitening vcf_new_whitening(const vcf_correlation *model, int64_t most_rows, vcf_arena *arena)
{
    vcf_whitening room = {0};
    if (!model)
        return room;
    int64_t root_rows = vcf_min(most_rows, VCF_TILE_ROWS);
    room.root = VCF_NEW(arena, double, root_rows *root_rows);
    if (model->polynomials)
        room.factors = VCF_NEW(arena, double, most_rows *VCF_MAX_RANDOM);
    else if (model->variances)
        room.surface_steps = VCF_NEW(arena, double, most_rows *(2 * model->rank + 1));
    else if (!model->table)
        room.steps = VCF_NEW(arena, vcf_filter_step, most_rows);
    return room;
}

/* The share of the process that fades between a row and the one before. */
static inline double lost_before(const vcf_rows *rows, int64_t row)
{
    return -expm1(rows->correlation->decay *
                  (vcf_value(&rows->time, row - 1) - vcf_value(&rows->time, row)));
}

/* With nothing but the process each row reveals it, so no step waits for the one before. */
static int markov_steps(const vcf_rows *rows, int64_t subject, vcf_filter_step *steps_out)
{
    const int64_t first = rows->starts[subject];
    for (int64_t row = first; row < rows->starts[subject + 1]; row++) {
        const double lost = row > first ? lost_before(rows, row) : 1;
        const double variance = rows->correlation->serial * lost * (2 - lost);
        if (!(variance > LEAST_INNOVATION))
            return 0;
        steps_out[row - first] = (vcf_filter_step){1 - lost, {0, 1}, 1 / sqrt(variance)};
    }
    return 1;
}

int vcf_filter_steps(const vcf_rows *rows, int64_t subject, vcf_filter_step *steps_out)
{
    const vcf_correlation *model = rows->correlation;
    if (model->noise == 0 && model->intercept == 0)
        return markov_steps(rows, subject, steps_out);
    double constant = model->intercept, shared = 0, process = model->serial; /* their covariance */
    int64_t first = rows->starts[subject];
    for (int64_t row = first; row < rows->starts[subject + 1]; row++) {
        double lost = row > first && model->serial != 0 ? lost_before(rows, row) : 0;
        double carried = 1 - lost;
        shared *= carried;
        process = carried * carried * process + model->serial * lost * (2 - lost);

        double with_constant = constant + shared, with_process = shared + process;
        double variance = with_constant + with_process + model->noise;
        if (!(variance > LEAST_INNOVATION) || lost < 0)
            return 0;
        double inverse = 1 / variance;
        steps_out[row - first] = (vcf_filter_step){
            carried, {with_constant * inverse, with_process * inverse}, sqrt(inverse)};
        constant -= with_constant * with_constant * inverse;
        shared -= with_constant * with_process * inverse;
        process -= with_process * with_process * inverse;
    }
    return 1;
}

/* Replaces `values` by their innovations. */
static void innovate(const vcf_filter_step *steps, int64_t n, double *values)
{
    double constant = 0, process = 0;
    for (int64_t j = 0; j < n; j++) {
        process *= steps[j].carried;
        values[j] -= constant + process;
        constant += steps[j].gains[0] * values[j];
        process += steps[j].gains[1] * values[j];
    }
}

static void filter_solve(const vcf_filter_step *steps, int64_t n, double *values)
{
    innovate(steps, n, values);
    /* Divide by the variances, and then apply the transpose of that sweep. */
    double constant = 0, process = 0;
    for (int64_t j = n - 1; j >= 0; j--) {
        values[j] *= steps[j].inverse_root * steps[j].inverse_root;
        values[j] += steps[j].gains[0] * constant + steps[j].gains[1] * process;
        constant -= values[j];
        process = (process - values[j]) * steps[j].carried;
    }
}

static double dot(int n, const double *a, const double *b)
{
    double sum = 0;
    for (int i = 0; i < n; i++)
        sum += a[i] * b[i];
    return sum;
}

/* Writes the factors at a time, and returns the noise there. */
static double surface_at(const vcf_correlation *model, double time, double *factors_out)
{
    if (model->polynomials) {
        vcf_random_functions(model, time, factors_out);
        return model->noise;
    }
    double values[VCF_MAX_ORDER];
    const int first = vcf_basis_at(&model->basis, 0, time, values), order = model->basis.degree + 1;
    for (int k = 0; k < model->rank; k++) {
        factors_out[k] = 0;
        for (int i = 0; i < order; i++)
            factors_out[k] += values[i] * model->loadings[(first + i) * model->rank + k];
    }
    double variance = fmax(dot(order, values, model->variances + first), 2 * model->noise);
    double shared = dot(model->rank, factors_out, factors_out), most = variance - model->noise;
    for (int k = 0; shared > most && k < model->rank; k++)
        factors_out[k] *= sqrt(most / shared);
    return variance - fmin(shared, most);
}

int vcf_surface_steps(const vcf_rows *rows, int64_t subject, double *steps_out)
{
    const int rank = rows->correlation->rank;
    double unknown[VCF_MAX_RANK * VCF_MAX_RANK]; /* the factors' covariance, given earlier rows */
    for (int i = 0; i < rank * rank; i++)
        unknown[i] = i % (rank + 1) == 0;
    for (int64_t row = rows->starts[subject]; row < rows->starts[subject + 1]; row++) {
        double *factors = steps_out, *gains = factors + rank, shared[VCF_MAX_RANK];
        double variance = surface_at(rows->correlation, vcf_value(&rows->time, row), factors);
        for (int k = 0; k < rank; k++)
            variance += factors[k] * (shared[k] = dot(rank, unknown + k * rank, factors));
        if (!(variance > LEAST_INNOVATION))
            return 0;
        for (int k = 0; k < rank; k++) {
            gains[k] = shared[k] / variance;
            for (int i = 0; i < rank; i++)
                unknown[k * rank + i] -= gains[k] * shared[i];
        }
        gains[rank] = 1 / sqrt(variance);
        steps_out += 2 * rank + 1;
    }
    return 1;
}

static void surface_solve(int rank, const double *steps, int64_t n, double *values)
{
    double forward[VCF_MAX_RANK] = {0}, backward[VCF_MAX_RANK] = {0};
    for (int64_t j = 0; j < n; j++) {
        const double *factors = steps + j * (2 * rank + 1), *gains = factors + rank;
        values[j] -= dot(rank, factors, forward);
        for (int k = 0; k < rank; k++)
            forward[k] += gains[k] * values[j];
    }
    for (int64_t j = n - 1; j >= 0; j--) {
        const double *factors = steps + j * (2 * rank + 1), *gains = factors + rank;
        values[j] = values[j] * gains[rank] * gains[rank] + dot(rank, gains, backward);
        for (int k = 0; k < rank; k++)
            backward[k] -= factors[k] * values[j];
    }
}

static void fill_from_surface(const vcf_rows *rows, int64_t first, int n, double *matrix_out)
{
    const int rank = rows->correlation->rank;
    double factors[VCF_TILE_ROWS][VCF_MAX_RANK];
    for (int j = 0; j < n; j++) {
        double noise = surface_at(rows->correlation, vcf_value(&rows->time, first + j), factors[j]);
        for (int k = 0; k <= j; k++)
            matrix_out[j * n + k] = dot(rank, factors[j], factors[k]) + (k == j ? noise : 0);
    }
}

/* The position of a time in the table's schedule, or -1. */
static int visit_of(const vcf_correlation *model, double time)
{
    int visit = vcf_count_up_to(model->times, model->n_times, time) - 1;
    return visit >= 0 && model->times[visit] == time ? visit : -1;
}

static int fill_correlation(const vcf_rows *rows, int64_t first, int n, double *matrix_out)
{
    const vcf_correlation *model = rows->correlation;
    if (model->variances || model->polynomials) {
        fill_from_surface(rows, first, n, matrix_out);
        return 1;
    }
    int visits[VCF_TILE_ROWS];
    for (int j = 0; j < n; j++) {
        double time = vcf_value(&rows->time, first + j), *row = matrix_out + j * n;
        if ((visits[j] = visit_of(model, time)) < 0)
            return 0;
        for (int k = 0; k <= j; k++)
            row[k] = model->table[visits[j] * model->n_times + visits[k]];
    }
    return 1;
}

static void solve_leading(const double *root, int n, int count, double *values)
{
    for (int j = 0; j < count; j++) {
        double rest = values[j];
        for (int k = 0; k < j; k++)
            rest -= root[j * n + k] * values[k];
        values[j] = rest * (1 / root[j * n + j]); /* which need not wait for the rest */
    }
}

/* Column k is what the filter learns from innovation k, as it fades. */
static int filter_root(const vcf_rows *rows, int64_t subject, int n, double *root_out)
{
    vcf_filter_step steps[VCF_TILE_ROWS];
    double constant[VCF_TILE_ROWS], process[VCF_TILE_ROWS];
    if (!vcf_filter_steps(rows, subject, steps))
        return 0;
    for (int j = 0; j < n; j++) {
        double *row = root_out + j * n;
        for (int k = 0; k < j; k++)
            row[k] = constant[k] + (process[k] *= steps[j].carried);
        row[j] = 1 / steps[j].inverse_root;
        constant[j] = steps[j].gains[0] * row[j];
        process[j] = steps[j].gains[1] * row[j];
    }
    return 1;
}

static int member_root(const vcf_rows *rows, int64_t subject, double *root_out)
{
    int64_t first = rows->starts[subject], count = rows->starts[subject + 1] - first;
    const vcf_correlation *model = rows->correlation;
    if (!model->table && !model->variances && !model->polynomials)
        return filter_root(rows, subject, (int)count, root_out);
    if (!fill_correlation(rows, first, (int)count, root_out))
        return 0;
    for (int j = 0, n = (int)count; j < n; j++) {
        double *row = root_out + j * n, pivot = row[j];
        solve_leading(root_out, n, j, row);
        for (int k = 0; k < j; k++)
            pivot -= row[k] * row[k];
        if (!(pivot > LEAST_INNOVATION))
            return 0;
        row[j] = sqrt(pivot);
    }
    return 1;
}

int vcf_correlation_root(const vcf_rows *rows, int64_t subject, double *root_out)
{
    const int64_t n = rows->starts[subject + 1] - rows->starts[subject];
    if (n > VCF_TILE_ROWS)
        return 0;
    vcf_member member;
    vcf_before_members(rows, subject, &member);
    for (int64_t done = 0, m; (m = vcf_next_member(&member)) > 0; done += m) {
        double *own = root_out + done * n;
        if (!member_root(&member.rows, 0, own))
            return 0;
        /* Its rows spread out to their block of the diagonal, the last one first. */
        for (int64_t j = m - 1; m < n && j >= 0; j--) {
            memmove(own + j * n + done, own + j * m, (size_t)(j + 1) * sizeof(double));
            memset(own + j * n, 0, (size_t)done * sizeof(double));
        }
    }
    return 1;
}

void vcf_root_solve(const double *root, int n, double *values)
{
    solve_leading(root, n, n, values);
}

void vcf_root_solve_transposed(const double *root, int n, double *values)
{
    for (int j = n - 1; j >= 0; j--) {
        values[j] *= 1 / root[j * n + j];
        for (int k = 0; k < j; k++)
            values[k] -= root[j * n + k] * values[j];
    }
}

void vcf_root_multiply(const double *root, int n, double *values)
{
    for (int j = n - 1; j >= 0; j--) {
        values[j] *= root[j * n + j];
        for (int k = 0; k < j; k++)
            values[j] += root[j * n + k] * values[k];
    }
}

void vcf_root_multiply_transposed(const double *root, int n, double *values)
{
    for (int j = 0; j < n; j++) {
        for (int k = 0; k < j; k++)
            values[k] += root[j * n + k] * values[j];
        values[j] *= root[j * n + j];
    }
}

static int exchangeable_solve(const vcf_correlation *model, int64_t n, double *values)
{
    const double total = model->noise + (double)n * model->intercept;
    if (!(total > LEAST_INNOVATION))
        return 0;
    double sum = 0;
    for (int64_t j = 0; j < n; j++)
        sum += values[j];
    const double shared = sum * model->intercept / total, precision = 1 / model->noise;
    for (int64_t j = 0; j < n; j++)
        values[j] = (values[j] - shared) * precision;
    return 1;
}

static int member_solve(const vcf_rows *rows, int64_t subject, const vcf_whitening *room,
                        double *values)
{
    const vcf_correlation *model = rows->correlation;
    int64_t n = rows->starts[subject + 1] - rows->starts[subject];
    if (room->steps && model->serial == 0 && model->noise > LEAST_INNOVATION)
        return exchangeable_solve(model, n, values);
    if (room->steps && vcf_filter_steps(rows, subject, room->steps)) {
        filter_solve(room->steps, n, values);
    } else if (room->surface_steps && vcf_surface_steps(rows, subject, room->surface_steps)) {
        surface_solve(model->rank, room->surface_steps, n, values);
    } else if (model->table && vcf_correlation_root(rows, subject, room->root)) {
        vcf_root_solve(room->root, (int)n, values);
        vcf_root_solve_transposed(room->root, (int)n, values);
    } else {
        return 0;
    }
    return 1;
}

int vcf_correlation_solve(const vcf_rows *rows, int64_t subject, const vcf_whitening *room,
                          double *values)
{
    vcf_member member;
    vcf_before_members(rows, subject, &member);
    for (int64_t n; (n = vcf_next_member(&member)) > 0; values += n)
        if (!member_solve(&member.rows, 0, room, values))
            return 0;
    return 1;
}
