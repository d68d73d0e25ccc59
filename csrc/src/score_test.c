#include "score_test.h"

#include <math.h>
#include <string.h>

#include "matrices.h"

enum { N_RATES = 80 };
static const double LEAST_LOG_RATE = -6, RATE_STEP = 0.25;

void vcf_keep_free(int count, double *variance, const double *floors, int32_t *kept_out)
{
    for (int64_t k = 0; k < count; k++) {
        const double *row = variance + k * count;
        kept_out[k] = row[k] > floors[k];
        for (int64_t i = k + 1; kept_out[k] && i < count; i++)
            for (int64_t j = i; j < count; j++)
                variance[i * count + j] -= row[i] * row[j] / row[k];
    }
}

/* Copies a block of each matrix, as [matrix][row][width]. */
static void copy_blocks(int64_t count, int size, const double *matrices, int first, int df,
                        int64_t width, double *blocks_out)
{
    for (int64_t m = 0; m < count; m++)
        for (int i = 0; i < df; i++) {
            const double *row = matrices + (m * size + first + i) * size + first;
            for (int j = 0; j < df; j++)
                blocks_out[(m * df + i) * width + j] = row[j];
        }
}

static double form(int df, int64_t width, const double *matrix, const double *direction)
{
    double sum = 0;
    for (int i = 0; i < df; i++) {
        double along = 0;
        for (int j = 0; j < df; j++)
            along += matrix[i * width + j] * direction[j];
        sum += direction[i] * along;
    }
    return sum;
}

/* The factor by which a few units lower the statistic's variance less than equal units with the
 * same sum of squared shares would.
 *
 * One unit with half the information, beside many small ones, leaves the statistic a long tail. The
 * exact sum of E[w^2], where w is a unit's part in the sum of squares, is an integral over rates.
 * The units that are not dominant are taken as equal. */
static double relief(int64_t n_dominant, const double *dominant, double squares)
{
    double rest = 1, rest_squares = squares, exact = 0;
    for (int64_t unit = 0; unit < n_dominant; unit++) {
        rest -= dominant[unit];
        rest_squares -= dominant[unit] * dominant[unit];
    }
    rest = fmax(rest, 1e-9);
    const double typical = fmin(fmax(rest_squares / rest, 1e-9), rest);
    for (int point = 0; point < N_RATES; point++) {
        const double rate = exp(LEAST_LOG_RATE + point * RATE_STEP);
        double log_density = 0, weights = 0;
        for (int64_t unit = 0; unit <= n_dominant; unit++) {
            const double share = unit < n_dominant ? dominant[unit] : typical;
            const double count = unit < n_dominant ? 1 : rest / typical, growth = 2 * rate * share;
            log_density -= count * log1p(growth) / 2;
            weights += count * share * share / ((1 + growth) * (1 + growth));
        }
        exact += RATE_STEP * rate * rate * exp(log_density) * weights;
    }
    /* A level of a few equal units beside many has 0.88, and holds its size without any relief. Far
     * below that, the power brings the factor back to the ratio itself. */
    const double ratio = exact * (1 + 2 * squares) / fmax(squares, 1e-300);
    return pow(ratio / 0.88 > 1 ? 1 : ratio / 0.88, 1.3);
}

typedef struct {
    const vcf_test_design *design;
    int first, df;
    int64_t width;
    double *shares; /* [unit][df][width] */
    double *damped; /* the same */
    double *dominant;
} test_work;

static vcf_status find_relief(const vcf_context *context, const test_work *work,
                              const double *directions, double *reliefs_out, vcf_arena *arena)
{
    const vcf_test_design *design = work->design;
    const int64_t df = work->df, width = work->width, size = design->size;
    double *columns = VCF_NEW(arena, double, df *width), *squares = VCF_NEW(arena, double, df);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    for (int64_t k = 0; k < df; k++)
        for (int64_t i = 0; i < df; i++)
            columns[i * width + k] = directions[k * df + i];
    VCF_TRY(vcf_multiply_dense(
        context, design->n_units * df,
        (vcf_product){work->shares, columns, width, 1, df, width, 0, work->damped}));
    for (int64_t unit = 0; unit < design->n_units; unit++)
        for (int64_t k = 0; k < df; k++) {
            double share = 0;
            for (int64_t i = 0; i < df; i++)
                share += directions[k * df + i] * work->damped[(unit * df + i) * width + k];
            squares[k] += share * share;
        }
    for (int64_t k = 0; k < df; k++) {
        for (int64_t unit = 0; unit < design->n_dominant; unit++)
            work->dominant[unit] = form(
                work->df, size, design->dominant + unit * size * size + work->first * (size + 1),
                directions + k * df);
        reliefs_out[k] = relief(design->n_dominant, work->dominant, squares[k]);
    }
    return VCF_OK;
}

static vcf_status find_moments(const vcf_context *context, const vcf_test_design *design, int first,
                               int df, double *scale_out, double *fourth_out, vcf_arena *arena)
{
    const int64_t width = vcf_pad(df), n_rows = design->n_units * df;
    const test_work work = {design,
                            first,
                            df,
                            width,
                            VCF_NEW(arena, double, n_rows *width),
                            VCF_NEW(arena, double, n_rows *width),
                            VCF_NEW(arena, double, design->n_dominant)};
    double *squares = VCF_NEW(arena, double, df *width),
           *damping = VCF_NEW(arena, double, df *width);
    double *directions = VCF_NEW(arena, double, df *df), *values = VCF_NEW(arena, double, 2 * df);
    double *scratch = VCF_NEW(arena, double, df *(df + 2));
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    copy_blocks(design->n_units, design->size, design->shares, first, df, width, work.shares);
    VCF_TRY(vcf_multiply_dense(
        context, df, (vcf_product){work.shares, work.shares, 1, width, n_rows, width, 0, squares}));
    double lost = 0, *reliefs = values + df;
    for (int i = 0; i < df; i++) {
        lost += design->absorbed[(first + i) * (design->size + 1)] - squares[i * width + i];
        memcpy(directions + i * df, squares + i * width, (size_t)df * sizeof(double));
        reliefs[i] = 1;
    }
    const double scale = *scale_out = fmin(fmax(1 - lost / df, 0.05), 1);

    /* A unit's contribution is divided by a sum that includes it, so it counts for less than its
     * share would suggest. */
    vcf_eigen(df, directions, values, scratch);
    if (design->n_dominant)
        VCF_TRY(find_relief(context, &work, directions, reliefs, arena));
    for (int k = 0; k < df; k++) {
        const double factor = sqrt(reliefs[k] / (scale + 2 * values[k]));
        for (int i = 0; i < df; i++)
            for (int j = 0; j < df; j++)
                damping[i * width + j] += factor * directions[k * df + i] * directions[k * df + j];
    }
    VCF_TRY(vcf_multiply_dense(
        context, n_rows, (vcf_product){work.shares, damping, width, 1, df, width, 0, work.damped}));
    double fourth = 0;
    for (const double *own = work.damped; own < work.damped + n_rows * width; own += df * width) {
        double trace = 0, squared = 0;
        for (int i = 0; i < df; i++) {
            double crossed = 0;
            for (int j = 0; j < i; j++)
                crossed += own[i * width + j] * own[j * width + i];
            trace += own[i * width + i];
            squared += 2 * crossed + own[i * width + i] * own[i * width + i];
        }
        fourth += trace * trace + 2 * squared;
    }
    *fourth_out = fourth;
    return VCF_OK;
}

vcf_status vcf_test_moments(const vcf_context *context, const vcf_test_design *design, int first,
                            int end, double *scale_out, double *fourth_out)
{
    vcf_arena arena = {0};
    return vcf_finish(
        &arena, find_moments(context, design, first, end - first, scale_out, fourth_out, &arena));
}

vcf_status vcf_pseudo_inverses(int64_t count, int size, const double *matrices, int first, int end,
                               double *inverses_out)
{
    const int df = end - first;
    vcf_arena arena = {0};
    double *vectors = VCF_NEW(&arena, double, df *df), *values = VCF_NEW(&arena, double, df);
    double *scratch = VCF_NEW(&arena, double, df *(df + 2));
    for (int64_t m = 0; !arena.failed && m < count; m++) {
        double *inverse = memset(inverses_out + m * df * df, 0, (size_t)(df * df) * sizeof(double));
        copy_blocks(1, size, matrices + m * size * size, first, df, df, vectors);
        vcf_eigen(df, vectors, values, scratch);
        const double least = 1e-10 * fmax(fabs(values[0]), fabs(values[df - 1]));
        for (int k = 0; k < df; k++)
            for (int i = 0; i < df && !(fabs(values[k]) <= least); i++)
                for (int j = 0; j < df; j++)
                    inverse[i * df + j] += vectors[k * df + i] / values[k] * vectors[k * df + j];
    }
    return vcf_finish(&arena, VCF_OK);
}
