#include "score_test.h"

#include <math.h>
#include <string.h>

#include "envelope.h"
#include "matrices.h"

/* The units' matrices are held in batches, as [row][column][unit], so that one product serves all
 * the units of a batch. */
enum { BATCH = 32, N_RATES = 80 };
static const double LEAST_LOG_RATE = -6, RATE_STEP = 0.25;
/* A shape that adds under this share of its curve's variance is one that the fit cannot take. */
static const double LEAST_VARIANCE = 1e-7;

/* Lists the projections that have enough variance left, given those listed before. */
static int list_free(const vcf_test_design *design, int first_shape, double *left, int *used_out)
{
    const int64_t size = design->size, n_shapes = design->n_shapes;
    int count = 0;
    memcpy(left, design->variance, (size_t)(size * size) * sizeof(double));
    for (int shape = first_shape; shape < n_shapes; shape++)
        for (int64_t curve = 0; curve < size; curve += n_shapes) {
            const int64_t k = curve + shape;
            const double *row = left + k * size;
            double whole = 0;
            for (int64_t i = curve; i < curve + n_shapes; i++)
                whole += design->variance[i * (size + 1)];
            if (!(row[k] > LEAST_VARIANCE * whole))
                continue;
            used_out[count++] = (int)k;
            for (int64_t i = 0; i < size; i++)
                for (int64_t j = 0; i != k && j < size; j++)
                    left[i * size + j] -= row[i] / row[k] * row[j];
        }
    return count;
}

static vcf_status find_basis(const vcf_test_design *design, int first_shape, vcf_test_basis *basis,
                             int32_t *shapes_out, vcf_arena *arena)
{
    const int64_t size = design->size;
    double *root = VCF_NEW(arena, double, size *size);
    int *used = VCF_NEW(arena, int, size);
    vcf_envelope triangle = vcf_full_envelope(design->size, arena);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    const int count = basis->count = triangle.size = list_free(design, first_shape, root, used);
    /* The sums are the rows of the inverse of the root, with the projections taken last first. */
    for (int i = 0, at = 0; i < count; i++)
        for (int j = 0; j <= i; j++)
            root[at++] = design->variance[used[count - 1 - i] * size + used[count - 1 - j]];
    if (!vcf_cholesky(&triangle, root)) /* they are dependent to within rounding after all */
        basis->count = 0;
    for (int i = 0; i < basis->count; i++) {
        const double *row = root + triangle.row_starts[i];
        const int sum = count - 1 - i;
        double *own = memset(basis->weights + sum * size, 0, (size_t)size * sizeof(double));
        own[used[sum]] = row[i];
        for (int j = 0; j < i; j++)
            for (int64_t k = 0; k < size; k++)
                own[k] -= row[i] * row[j] * basis->weights[(count - 1 - j) * size + k];
        shapes_out[sum] = used[sum] % design->n_shapes;
    }
    return VCF_OK;
}

vcf_status vcf_efficient_basis(const vcf_test_design *design, int first_shape,
                               vcf_test_basis *basis_out, int32_t *shapes_out)
{
    vcf_arena arena = {0};
    return vcf_finish(&arena, find_basis(design, first_shape, basis_out, shapes_out, &arena));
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
    double rate = exp(LEAST_LOG_RATE), term = 1;
    for (int point = 0; point < N_RATES && term > 1e-17 * exact; point++) {
        const double growth = 2 * rate * typical;
        double growths = 1, weights = rest * typical / ((1 + growth) * (1 + growth));
        for (int64_t unit = 0; unit < n_dominant; unit++) {
            const double own = 1 + 2 * rate * dominant[unit];
            growths *= own;
            weights += dominant[unit] * dominant[unit] / (own * own);
        }
        const double density = exp(-rest / typical * log1p(growth) / 2) / sqrt(growths);
        exact += term = RATE_STEP * rate * rate * density * weights;
        rate *= exp(RATE_STEP);
    }
    /* A level of a few equal units beside many has 0.88, and holds its size without any relief. Far
     * below that, the power brings the factor back to the ratio itself. */
    const double ratio = exact * (1 + 2 * squares) / fmax(squares, 1e-300);
    return pow(ratio / 0.88 > 1 ? 1 : ratio / 0.88, 1.3);
}

/* Some units' matrices in the basis. A last batch is filled up with zeros. */
typedef struct {
    int64_t n_units, n_batches;
    double *entries;
} unit_matrices;

typedef struct {
    const vcf_context *context;
    const vcf_test_design *design;
    const vcf_test_basis *basis;
    unit_matrices shares, dominant, absorbed;
    double *given, *product;                /* a batch each */
    double *along;                          /* [direction][unit], for every batch */
    double *directions, *damping, *scratch; /* small squares */
    double *values, *reliefs;               /* [direction] */
} test_work;

static vcf_status turn(const test_work *work, int64_t n_units, const double *matrices,
                       unit_matrices *turned_out, vcf_arena *arena)
{
    const int64_t size = work->design->size, count = work->basis->count;
    const int64_t n_batches = vcf_divide_up(n_units, BATCH);
    double *out = VCF_NEW(arena, double, n_batches * count * count * BATCH);
    if (!out)
        return VCF_OUT_OF_MEMORY;
    *turned_out = (unit_matrices){n_units, n_batches, out};
    const double *weights = work->basis->weights;
    for (int64_t first = 0; first < n_units; first += BATCH) {
        if (first + BATCH > n_units)
            memset(work->given, 0, (size_t)(size * size * BATCH) * sizeof(double));
        for (int64_t unit = 0; unit < vcf_min(BATCH, n_units - first); unit++)
            for (int64_t at = 0; at < size * size; at++)
                work->given[at * BATCH + unit] = *matrices++;
        VCF_TRY(vcf_multiply_dense(
            work->context, count,
            (vcf_product){weights, work->given, size, 1, size, size * BATCH, 0, work->product}));
        for (int64_t row = 0; row < count; row++, out += count * BATCH)
            VCF_TRY(vcf_multiply_dense(work->context, count,
                                       (vcf_product){weights, work->product + row * size * BATCH,
                                                     size, 1, size, BATCH, 0, out}));
    }
    return VCF_OK;
}

/* The batch's entries from this row and column on. */
static const double *entry(const test_work *work, const double *batch, int row, int column)
{
    return batch + ((int64_t)row * work->basis->count + column) * BATCH;
}

static const double *batch_of(const test_work *work, const unit_matrices *matrices, int64_t batch)
{
    return matrices->entries + batch * work->basis->count * work->basis->count * BATCH;
}

/* Leaves a small square times the test's rows of a batch in the work's product. */
static vcf_status premultiply(const test_work *work, vcf_subtest test, const double *square,
                              const double *batch)
{
    const int df = test.end - test.first;
    return vcf_multiply_dense(work->context, df,
                              (vcf_product){square, entry(work, batch, test.first, 0), df, 1, df,
                                            work->basis->count * BATCH, 0, work->product});
}

/* Leaves each unit's share along each direction in the work. */
static vcf_status share_along(const test_work *work, vcf_subtest test, const unit_matrices *units)
{
    const int df = test.end - test.first;
    memset(work->along, 0, (size_t)(df * units->n_batches * BATCH) * sizeof(double));
    for (int64_t batch = 0; batch < units->n_batches; batch++) {
        VCF_TRY(premultiply(work, test, work->directions, batch_of(work, units, batch)));
        for (int k = 0; k < df; k++)
            for (int j = 0; j < df; j++)
                vcf_add_multiple(BATCH, work->directions[k * df + j],
                                 entry(work, work->product, k, test.first + j),
                                 work->along + (k * units->n_batches + batch) * BATCH);
    }
    return VCF_OK;
}

static vcf_status find_reliefs(const test_work *work, vcf_subtest test)
{
    const int df = test.end - test.first;
    int64_t length = work->shares.n_batches * BATCH;
    VCF_TRY(share_along(work, test, &work->shares));
    for (int k = 0; k < df; k++)
        work->reliefs[k] = vcf_dot(length, work->along + k * length, work->along + k * length);
    length = work->dominant.n_batches * BATCH;
    VCF_TRY(share_along(work, test, &work->dominant));
    for (int k = 0; k < df; k++)
        work->reliefs[k] =
            relief(work->dominant.n_units, work->along + k * length, work->reliefs[k]);
    return VCF_OK;
}

static void sum_squares(const test_work *work, vcf_subtest test, double *squares_out)
{
    const int df = test.end - test.first;
    memset(squares_out, 0, (size_t)(df * df) * sizeof(double));
    for (int64_t batch = 0; batch < work->shares.n_batches; batch++) {
        const double *own =
            entry(work, batch_of(work, &work->shares, batch), test.first, test.first);
        for (int i = 0; i < df; i++)
            for (int j = 0; j <= i; j++)
                squares_out[j * df + i] = squares_out[i * df + j] +=
                    vcf_dot(df * BATCH, entry(work, own, i, 0), entry(work, own, j, 0));
    }
}

static vcf_status sum_fourth(const test_work *work, vcf_subtest test, double *fourth_out)
{
    const double *damped = entry(work, work->product, 0, test.first);
    *fourth_out = 0;
    for (int64_t batch = 0; batch < work->shares.n_batches; batch++) {
        VCF_TRY(premultiply(work, test, work->damping, batch_of(work, &work->shares, batch)));
        double traces[BATCH] = {0};
        for (int i = 0; i < test.end - test.first; i++) {
            vcf_add_multiple(BATCH, 1, entry(work, damped, i, i), traces);
            for (int j = 0; j <= i; j++)
                *fourth_out += (j < i ? 4 : 2) *
                               vcf_dot(BATCH, entry(work, damped, i, j), entry(work, damped, j, i));
        }
        *fourth_out += vcf_dot(BATCH, traces, traces);
    }
    return VCF_OK;
}

static vcf_status find_moments(const test_work *work, vcf_subtest test, double *moments_out)
{
    const int df = test.end - test.first;
    double *directions = work->directions, lost = 0;
    sum_squares(work, test, directions);
    for (int i = 0; i < df; i++) {
        lost += *entry(work, work->absorbed.entries, test.first + i, test.first + i) -
                directions[i * df + i];
        work->reliefs[i] = 1;
    }
    const double scale = moments_out[0] = fmin(fmax(1 - lost / df, 0.05), 1);

    /* A unit's contribution is divided by a sum that includes it, so it counts for less than its
     * share would suggest. */
    vcf_eigen(df, directions, work->values, work->scratch);
    if (work->dominant.n_units)
        VCF_TRY(find_reliefs(work, test));
    memset(work->damping, 0, (size_t)(df * df) * sizeof(double));
    for (int k = 0; k < df; k++) {
        const double factor = sqrt(work->reliefs[k] / (scale + 2 * work->values[k]));
        for (int i = 0; i < df; i++)
            vcf_add_multiple(df, factor * directions[k * df + i], directions + k * df,
                             work->damping + i * df);
    }
    return sum_fourth(work, test, moments_out + 1);
}

static vcf_status prepare(test_work *work, vcf_arena *arena)
{
    const vcf_test_design *design = work->design;
    const int64_t size = design->size, count = work->basis->count;
    const int64_t most_units = vcf_max(design->n_units, design->n_dominant) + BATCH;
    work->given = VCF_NEW(arena, double, size * size * BATCH);
    work->product = VCF_NEW(arena, double, count * size * BATCH);
    work->along = VCF_NEW(arena, double, design->n_dominant ? count * most_units : 0);
    work->directions = VCF_NEW(arena, double, count *count);
    work->damping = VCF_NEW(arena, double, count *count);
    work->scratch = VCF_NEW(arena, double, count *(count + 2));
    work->values = VCF_NEW(arena, double, count);
    work->reliefs = VCF_NEW(arena, double, count);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    VCF_TRY(turn(work, design->n_units, design->shares, &work->shares, arena));
    VCF_TRY(turn(work, design->n_dominant, design->dominant, &work->dominant, arena));
    return turn(work, 1, design->absorbed, &work->absorbed, arena);
}

vcf_status vcf_test_moments(const vcf_context *context, const vcf_test_design *design,
                            const vcf_test_basis *basis, int n_tests, const vcf_subtest *tests,
                            double *moments_out)
{
    vcf_arena arena = {0};
    test_work work = {.context = context, .design = design, .basis = basis};
    vcf_status status = prepare(&work, &arena);
    for (int test = 0; status == VCF_OK && test < n_tests; test++)
        status = find_moments(&work, tests[test], moments_out + 2 * test);
    return vcf_finish(&arena, status);
}

/* The scratch has 2 * df * (df + 2) entries. */
static double form(const vcf_forms *forms, int64_t index, vcf_subtest test, double *scratch)
{
    const int df = test.end - test.first;
    const int64_t size = forms->size, first = index * size + test.first;
    double *vectors = scratch, *values = vectors + df * df, sum = 0;
    for (int i = 0; i < df; i++)
        memcpy(vectors + i * df, forms->variances + (first + i) * size + test.first,
               (size_t)df * sizeof(double));
    vcf_eigen(df, vectors, values, values + df);
    const double least = 1e-10 * fmax(fabs(values[0]), fabs(values[df - 1]));
    for (int k = 0; k < df; k++) {
        const double along = vcf_dot(df, vectors + k * df, forms->values + first);
        sum += fabs(values[k]) <= least ? 0 * along : along * along / values[k];
    }
    return sum;
}

vcf_status vcf_test_forms(const vcf_forms *forms, int n_tests, const vcf_subtest *tests,
                          double *forms_out)
{
    vcf_arena arena = {0};
    double *scratch = VCF_NEW(&arena, double, 2 * forms->size * (forms->size + 2));
    for (int test = 0; scratch && test < n_tests; test++)
        for (int64_t index = 0; index < forms->count; index++)
            *forms_out++ = form(forms, index, tests[test], scratch);
    return vcf_finish(&arena, VCF_OK);
}
