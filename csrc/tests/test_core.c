/* A whole fit without Python. The rank update must equal refitting with one fold a subject, on
 * every instruction set, and no way of scheduling the tasks may change a bit. */
#include <math.h>
#include <string.h>

#include "check.h"
#include "core.h"

enum { SUBJECTS = 150, ROWS = 40000, SIZE = 7, ENTRIES = SIZE * (SIZE + 1) / 2, SET = 3 * 6 * 8 };

static double times[ROWS], covariate[ROWS], response[ROWS];
static int64_t starts[SUBJECTS + 1], row_starts[SIZE + 1];
static int32_t own_fold[SUBJECTS];

static const double edges[] = {0, 0.3, 0.5, 1}, cubic[] = {0, 0, 0, 0, 0.3, 0.5, 1, 1, 1, 1};
static const double ends[] = {0, 1}, ones[SIZE] = {1, 1, 1, 1, 1, 1, 1};
static const int32_t in_order[SIZE] = {0, 1, 2, 3, 4, 5, 6};
static const vcf_basis bases[] = {{3, 6, cubic}, {0, 1, ends}};
static const vcf_design design = {2, bases, 1, in_order, ones, {SIZE, row_starts}};
static const vcf_mesh mesh = {3, edges};
static const vcf_column columns[] = {{0}, {covariate, 1, 0, 1}, {response, 1, 0, 1}};
static const vcf_rows rows = {SUBJECTS, starts, {times, 1, 0, 1}, {0}, 1, 3, columns, NULL, NULL,
                              {0},      {0}};

static void simulate(void)
{
    for (int i = 0; i < SUBJECTS; i++) {
        starts[i + 1] = i + 1 == SUBJECTS ? ROWS : starts[i] + 1 + 3 * i;
        own_fold[i] = i;
    }
    for (int j = 0; j < ROWS; j++) {
        times[j] = fmod(j * sqrt(2), 1);
        covariate[j] = sin(j);
        response[j] = cos(5 * times[j]) + covariate[j] + fmod(j * sqrt(3), 1);
    }
    for (int i = 0; i < SIZE; i++)
        row_starts[i + 1] = row_starts[i] + i + 1;
}

static void solve(const vcf_context *context, double *gram, double *rhs)
{
    double margin;
    CHECK(vcf_factor(context, &design.envelope, 1, 0, gram, &margin) == VCF_OK && margin > 1e-3);
    CHECK(vcf_solve(context, &design.envelope, 1, gram, 1, rhs) == VCF_OK);
}

static double loss_by_update(const vcf_context *context)
{
    double moments[SET] = {0}, gram[ENTRIES], factor[ENTRIES], within[ENTRIES], rhs[SIZE], squares;
    CHECK(vcf_accumulate(context, &rows, &mesh, 3, &(vcf_sets){.count = 1}, moments) == VCF_OK);
    CHECK(vcf_assemble(context, &design, &mesh, 3, 1, moments, gram, rhs, &squares) == VCF_OK);
    solve(context, memcpy(factor, gram, sizeof gram), rhs);
    CHECK(vcf_invert_within(&design.envelope, factor, within) == VCF_OK);
    vcf_deletion deletion = {gram, factor, within, NULL, 40, 1e-8};
    vcf_subject_outputs outputs = {0};
    CHECK(vcf_subject_pass(context, &rows, &design, &mesh, rhs, &deletion, &outputs) == VCF_OK);
    CHECK(outputs.n_essential == 0);
    return outputs.loss;
}

static double loss_by_refitting(const vcf_context *context)
{
    static double moments[SUBJECTS * SET], grams[SUBJECTS * ENTRIES], rhs[SUBJECTS * SIZE];
    double squares[SUBJECTS], loss = 0;
    vcf_sets sets = {.count = SUBJECTS, .fold = own_fold};
    memset(moments, 0, sizeof moments);
    CHECK(vcf_accumulate(context, &rows, &mesh, 3, &sets, moments) == VCF_OK);
    CHECK(vcf_assemble(context, &design, &mesh, 3, SUBJECTS, moments, grams, rhs, squares) ==
          VCF_OK);
    for (int out = 0; out < SUBJECTS; out++) {
        double gram[ENTRIES] = {0}, solution[SIZE] = {0}, product[SIZE];
        for (int i = 0; i < SUBJECTS * ENTRIES; i++)
            gram[i % ENTRIES] += i / ENTRIES == out ? 0 : grams[i];
        for (int i = 0; i < SUBJECTS * SIZE; i++)
            solution[i % SIZE] += i / SIZE == out ? 0 : rhs[i];
        solve(context, gram, solution);
        vcf_multiply(&design.envelope, 1, 0, grams + out * ENTRIES, solution, product);
        loss += squares[out];
        for (int i = 0; i < SIZE; i++)
            loss += solution[i] * (product[i] - 2 * rhs[out * SIZE + i]);
    }
    return loss;
}

static void run_backwards(void *calls, int n_threads, int64_t count, vcf_task task, void *data)
{
    (void)n_threads;
    ++*(int *)calls;
    while (count-- > 0)
        task(data, count);
}

int main(void)
{
    simulate();
    for (int level = VCF_ISA_BASELINE; level <= VCF_ISA_AVX512; level++) {
        vcf_isa isa = (vcf_isa)level;
        if (!vcf_isa_available(isa))
            continue;
        int calls = 0;
        vcf_context serial = {.isa = isa, .n_threads = 1}, threaded = {.isa = isa, .n_threads = 3};
        vcf_context replaced = {isa, 2, run_backwards, NULL, &calls};
        double loss = loss_by_update(&serial);
        CHECK(fabs(loss / loss_by_refitting(&threaded) - 1) < 1e-12);
        CHECK(loss == loss_by_update(&threaded));
        CHECK(loss == loss_by_update(&replaced) && calls > 0);
    }
    return 0;
}
