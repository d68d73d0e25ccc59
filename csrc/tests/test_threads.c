/* No way of running the work changes a bit, and callers may share a fit. Run it under
 * ThreadSanitizer. */
#include <pthread.h>

#include "study.h"

enum { CALLERS = 2 };

static vcf_data data;
static vcf_fit *shared;
static double loss_alone; /* which has a shorter series than the loss beside a covariance */
static analysis expected, results[CALLERS];

static void *call(void *result)
{
    vcf_options options = {.size = sizeof options, .n_threads = 2 + ((analysis *)result - results)};
    double loss = 0;
    CHECK(analyse(&data, &options, result) == VCF_OK);
    CHECK(vcf_fit_leave_out(shared, &data, &options, NULL, &loss, NULL) == VCF_OK);
    CHECK(loss == loss_alone);
    return NULL;
}

static void run_backwards(void *calls, int n_threads, int64_t count, vcf_task task, void *work)
{
    (void)n_threads;
    ++*(int *)calls;
    while (count-- > 0)
        task(work, count);
}

static int always(void *user) { return user == NULL; }

static void test_an_interrupt(void)
{
    vcf_options options = {.size = sizeof options, .interrupted = always};
    vcf_local *local;
    CHECK(vcf_local_create(&data, VCF_GAUSSIAN, 3, NULL, &local) == VCF_OK);
    CHECK(vcf_local_residuals(local, 0.1, 1, &options, results->residuals) == VCF_INTERRUPTED);
    vcf_local_destroy(local);
}

int main(void)
{
    vcf_sums *sums;
    data = simulate(3500, 1);
    CHECK(analyse(&data, NULL, &expected) == VCF_OK);
    CHECK(vcf_sums_create(TERMS, splines, &sums) == VCF_OK);
    CHECK(vcf_sums_add(sums, &data, NULL) == VCF_OK && vcf_fit_solve(sums, &shared) == VCF_OK);
    CHECK(vcf_fit_leave_out(shared, &data, NULL, NULL, &loss_alone, NULL) == VCF_OK);
    CHECK(fabs(loss_alone / expected.deleted_loss - 1) < 1e-9);

    pthread_t callers[CALLERS];
    for (int i = 0; i < CALLERS; i++)
        CHECK(pthread_create(&callers[i], NULL, call, &results[i]) == 0);
    for (int i = 0; i < CALLERS; i++)
        CHECK(!pthread_join(callers[i], NULL) && !memcmp(&results[i], &expected, sizeof expected));

    int calls = 0;
    vcf_options replaced = {sizeof replaced, run_backwards, NULL, &calls, 4};
    CHECK(analyse(&data, &replaced, results) == VCF_OK && calls > 0);
    CHECK(memcmp(results, &expected, sizeof expected) == 0);
    test_an_interrupt();
    vcf_sums_destroy(sums);
    vcf_fit_destroy(shared);
    return 0;
}
