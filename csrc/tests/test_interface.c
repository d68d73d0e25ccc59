/* The public interface: its answers, and the status of each kind of misuse. */
#include "study.h"

static analysis result;

static vcf_data subjects(vcf_data data, int64_t first, int64_t end)
{
    data.starts += first;
    data.n_subjects = end - first;
    return data;
}

static void test_an_exact_model_is_recovered(void)
{
    vcf_data data = simulate(200, 0);
    CHECK(analyse(&data, NULL, &result) == VCF_OK && result.deleted_loss < 1e-20);
    for (int j = 0; j < TIMES; j++) {
        const double truth[TERMS] = {1 + asked[j], asked[j] * asked[j], 2};
        for (int term = 0; term < TERMS; term++) {
            CHECK(fabs(result.curves[j * TERMS + term] - truth[term]) < 1e-11);
            CHECK(fabs(result.local[j * TERMS + term] - truth[term]) < 1e-10);
        }
    }
    for (int j = 0; j < starts[200]; j++)
        CHECK(fabs(result.local_residuals[j]) < 1e-9);
}

static void test_the_update_equals_merging_the_others(void)
{
    vcf_data data = simulate(40, 1);
    CHECK(analyse(&data, NULL, &result) == VCF_OK);
    for (int out = 0; out < 40; out++) {
        vcf_data before = subjects(data, 0, out), after = subjects(data, out + 1, 40);
        vcf_data own = subjects(data, out, out + 1);
        vcf_sums *sums, *more;
        vcf_fit *fit;
        double residuals[300];
        CHECK(vcf_sums_create(TERMS, splines, &sums) == VCF_OK);
        CHECK(vcf_sums_create(TERMS, splines, &more) == VCF_OK);
        CHECK(vcf_sums_add(sums, &before, NULL) == VCF_OK);
        CHECK(vcf_sums_add(more, &after, NULL) == VCF_OK);
        CHECK(vcf_sums_merge(sums, more) == VCF_OK && vcf_fit_solve(sums, &fit) == VCF_OK);
        CHECK(vcf_fit_sandwich(fit, &own, NULL, NULL, NULL, residuals) == VCF_OK);
        for (int64_t row = starts[out]; row < starts[out + 1]; row++)
            CHECK(fabs(residuals[row - starts[out]] - result.residuals[row]) < 1e-11);
        vcf_sums_destroy(sums);
        vcf_sums_destroy(more);
        vcf_fit_destroy(fit);
    }
}

#define WITH(type, original, change, call, expected) \
    do {                                             \
        type it = original;                          \
        change;                                      \
        CHECK((call) == (expected));                 \
    } while (0)

static vcf_status create(const vcf_spline *spline)
{
    vcf_sums *sums = (vcf_sums *)&result;
    int64_t first;
    double values[8];
    vcf_status status = vcf_sums_create(1, spline, &sums);
    CHECK((status == VCF_OK) == (sums != NULL));
    CHECK(vcf_spline_evaluate(spline, 0, 1, &asked[1], &first, values) == status);
    vcf_sums_destroy(sums);
    return status;
}

static void test_bad_splines(void)
{
#define SPLINE(change, expected) WITH(vcf_spline, splines[0], change, create(&it), expected)
    SPLINE(it.size -= 8, VCF_INVALID_ARGUMENT);
    SPLINE(it.degree = 6, VCF_INVALID_ARGUMENT);
    SPLINE(it.degree = 2, VCF_INVALID_ARGUMENT);
    SPLINE(it.n_knots = -1, VCF_INVALID_ARGUMENT);
    SPLINE(it.n_knots = INT64_MAX, VCF_INVALID_ARGUMENT);
    SPLINE(it.knots = NULL, VCF_INVALID_ARGUMENT);
    SPLINE(it.penalty = -1, VCF_INVALID_ARGUMENT);
    SPLINE(it.penalty = NAN, VCF_NOT_FINITE);
    SPLINE(it.end = INFINITY, VCF_NOT_FINITE);
    SPLINE(it.end = 0.6, VCF_BAD_KNOTS);
    SPLINE(it.start = 2, VCF_BAD_KNOTS);
    const double falling[] = {0.6, 0.3}, missing[] = {0.3, NAN}, same[] = {.5, .5, .5, .5, .5};
    SPLINE(it.knots = falling, VCF_BAD_KNOTS);
    SPLINE(it.knots = missing, VCF_NOT_FINITE);
    SPLINE((it.knots = same, it.n_knots = 5), VCF_BAD_KNOTS);
    SPLINE((it.knots = same, it.n_knots = 4), VCF_OK);
    CHECK(create(NULL) == VCF_INVALID_ARGUMENT);
}

static void test_the_structures_of_a_later_header(void)
{
    struct {
        vcf_spline known;
        int64_t added;
    } later[2] = {{splines[0], 0}, {splines[1], 0}};
    vcf_sums *sums;
    later[0].known.size = later[1].known.size = sizeof later[0];
    CHECK(vcf_sums_create(2, &later[0].known, &sums) == VCF_OK);
    vcf_sums_destroy(sums);
    later[1].added = 1;
    CHECK(vcf_sums_create(2, &later[0].known, &sums) == VCF_UNSUPPORTED);
}

static void test_bad_data(void)
{
#define DATA(change, expected) WITH(vcf_data, data, change, analyse(&it, NULL, &result), expected)
    const vcf_data data = simulate(20, 1);
    const int64_t falling[] = {0, 5, 5}, negative[] = {-1, 4, 9};
    const double *const twice[TERMS] = {NULL, x1, x1};
    DATA(it.size = 0, VCF_INVALID_ARGUMENT);
    DATA(it.n_subjects = -1, VCF_INVALID_ARGUMENT);
    DATA(it.n_terms = 2, VCF_INVALID_ARGUMENT);
    DATA(it.n_terms = INT64_MAX, VCF_INVALID_ARGUMENT);
    DATA(it.starts = NULL, VCF_INVALID_ARGUMENT);
    DATA(it.covariates = NULL, VCF_INVALID_ARGUMENT);
    DATA(it.time = NULL, VCF_INVALID_ARGUMENT);
    DATA(it.response = NULL, VCF_INVALID_ARGUMENT);
    DATA((it.starts = falling, it.n_subjects = 2), VCF_INVALID_ARGUMENT);
    DATA((it.starts = negative, it.n_subjects = 2), VCF_INVALID_ARGUMENT);
    DATA(it.time = x1, VCF_OUT_OF_RANGE);
    DATA(it.weight = x1, VCF_OUT_OF_RANGE);
    DATA(it.covariates = twice, VCF_SINGULAR);
    DATA(it.n_subjects = 0, VCF_SINGULAR);
    DATA(it.n_subjects = 1, VCF_SINGULAR);
    double *const arrays[] = {times, x2, response};
    for (int i = 0; i < 3; i++) {
        vcf_local *local;
        double kept = arrays[i][310];
        DATA(arrays[i][310] = i == 1 ? INFINITY : NAN, VCF_NOT_FINITE);
        CHECK(vcf_local_create(&data, VCF_UNIFORM, 0, NULL, &local) == VCF_NOT_FINITE && !local);
        arrays[i][310] = kept;
    }
    DATA(x2[310] = 1e200, VCF_NOT_FINITE);
    CHECK(analyse(NULL, NULL, &result) == VCF_INVALID_ARGUMENT);
    CHECK(analyse(&data, &(vcf_options){0}, &result) == VCF_INVALID_ARGUMENT);
    vcf_options options = {.size = sizeof options, .n_threads = -1};
    CHECK(analyse(&data, &options, &result) == VCF_INVALID_ARGUMENT);
}

static void test_bad_calls(void)
{
    const vcf_data data = simulate(20, 1);
    const double beyond = 1.5, missing = NAN;
    vcf_sums *sums, *other;
    vcf_fit *fit, *no_fit;
    vcf_local *local, *no_local;
    double *out = result.residuals, *storage;
    int64_t count;
    CHECK(!vcf_sums_create(TERMS, splines, &sums) && !vcf_sums_create(2, splines, &other));
    CHECK(!vcf_sums_add(sums, &data, NULL) && !vcf_fit_solve(sums, &fit));
    CHECK(!vcf_local_create(&data, VCF_GAUSSIAN, 1, NULL, &local));
    const vcf_status invalid[] = {
        vcf_spline_evaluate(splines, -1, 1, asked, &count, out),
        vcf_spline_evaluate(splines, 0, -1, asked, &count, out),
        vcf_spline_evaluate(splines, 0, 1, NULL, &count, out),
        vcf_spline_evaluate(splines, 0, 1, asked, NULL, out),
        vcf_spline_evaluate(splines, 0, 1, asked, &count, NULL),
        vcf_sums_create(TERMS, splines, NULL),
        vcf_sums_add(NULL, &data, NULL),
        vcf_sums_merge(sums, other),
        vcf_sums_merge(sums, NULL),
        vcf_sums_merge(NULL, sums),
        vcf_sums_storage(NULL, &storage, &count),
        vcf_sums_storage(sums, NULL, &count),
        vcf_sums_equations(NULL, out, out),
        vcf_fit_solve(NULL, &no_fit),
        vcf_fit_solve(sums, NULL),
        vcf_fit_coefficients(NULL, out),
        vcf_fit_coefficients(fit, NULL),
        vcf_fit_sandwich(NULL, &data, NULL, NULL, NULL, NULL),
        vcf_fit_leave_out(fit, NULL, NULL, NULL, NULL, NULL),
        vcf_fit_curves(NULL, 0, 1, asked, NULL, out, NULL),
        vcf_fit_curves(fit, 0, 1, asked, NULL, NULL, NULL),
        vcf_fit_curves(fit, 0, 1, asked, NULL, out, out),
        vcf_local_create(NULL, VCF_UNIFORM, 0, NULL, &no_local),
        vcf_local_create(&data, (vcf_window)8, 0, NULL, &no_local),
        vcf_local_create(&data, VCF_UNIFORM, INT32_MAX, NULL, &no_local),
        vcf_local_create(&data, VCF_UNIFORM, 0, NULL, NULL),
        vcf_local_curves(NULL, 1, 1, asked, NULL, out),
        vcf_local_curves(local, 0, 1, asked, NULL, out),
        vcf_local_curves(local, 1, 1, NULL, NULL, out),
        vcf_local_residuals(local, -1, 0, NULL, out),
        vcf_local_residuals(local, 1, 0, NULL, NULL),
    };
    for (size_t i = 0; i < sizeof invalid / sizeof *invalid; i++)
        CHECK(invalid[i] == VCF_INVALID_ARGUMENT);
    CHECK(vcf_fit_curves(fit, 0, 1, &beyond, NULL, out, NULL) == VCF_OUT_OF_RANGE);
    CHECK(vcf_fit_curves(fit, 0, 1, &missing, NULL, out, NULL) == VCF_NOT_FINITE);
    CHECK(vcf_local_curves(local, missing, 1, asked, NULL, out) == VCF_NOT_FINITE);
    CHECK(vcf_local_curves(local, 1e-3, 1, &beyond, NULL, out) == VCF_OK && isnan(*out));
    CHECK(vcf_sums_storage(sums, &storage, &count) == VCF_OK);
    storage[count - 1] = NAN;
    CHECK(vcf_fit_solve(sums, &no_fit) == VCF_NOT_FINITE && !no_fit);
    vcf_sums_destroy(sums);
    vcf_sums_destroy(other);
    vcf_fit_destroy(fit);
    vcf_local_destroy(local);
    vcf_sums_destroy(NULL);
    vcf_fit_destroy(NULL);
    vcf_local_destroy(NULL);
}

static void test_the_automatic_choice(void)
{
    /* These sizes take exact scores, expansions of them, and folds. */
    const int sizes[] = {20, 250, 250}, folds[] = {0, 0, 4};
    for (int i = 0; i < 3; i++) {
        vcf_data data = simulate(sizes[i], 0.02);
        double penalties[TERMS];
        CHECK(choose(&data, folds[i], NULL, penalties) == VCF_OK);
        CHECK(penalties[1] > 0 && penalties[2] == 0);
    }
    vcf_data data = simulate(20, 1);
    vcf_choice *choice;
    vcf_spline spline = {.size = sizeof spline}, unsized = {0};
    CHECK(vcf_choice_create(&data, NULL, NULL, NULL) == VCF_INVALID_ARGUMENT);
    CHECK(vcf_choice_create(NULL, NULL, NULL, &choice) == VCF_INVALID_ARGUMENT && !choice);
    CHECK(vcf_choice_create(&data, &(vcf_smoothing){0}, NULL, &choice) == VCF_INVALID_ARGUMENT);
    CHECK(vcf_choice_create(&data, NULL, NULL, &choice) == VCF_OK);
    CHECK(vcf_choice_spline(choice, TERMS, &spline) == VCF_INVALID_ARGUMENT);
    CHECK(vcf_choice_spline(choice, 0, &unsized) == VCF_INVALID_ARGUMENT);
    vcf_choice_destroy(choice);
    vcf_choice_destroy(NULL);
}

int main(void)
{
    CHECK(vcf_api_version() == VCF_API_VERSION);
    for (int status = 0; status <= VCF_NOT_IMPORTED; status++)
        CHECK(strcmp(vcf_status_message((vcf_status)status),
                     vcf_status_message((vcf_status)(status + 1))) != 0);
    test_an_exact_model_is_recovered();
    test_the_update_equals_merging_the_others();
    test_bad_splines();
    test_the_structures_of_a_later_header();
    test_bad_data();
    test_bad_calls();
    test_the_automatic_choice();
    return 0;
}
