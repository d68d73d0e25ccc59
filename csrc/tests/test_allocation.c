/* Each allocation of a whole analysis fails in turn. LeakSanitizer checks what is left. */
#include "study.h"

static long countdown;

void *__real_calloc(size_t count, size_t size);
void *__real_malloc(size_t size);

void *__wrap_calloc(size_t count, size_t size)
{
    return --countdown == 0 ? NULL : __real_calloc(count, size);
}

void *__wrap_malloc(size_t size) { return --countdown == 0 ? NULL : __real_malloc(size); }

int main(void)
{
    static analysis result;
    vcf_data data = simulate(30, 1);
    for (long failing = 1;; failing++) {
        countdown = failing;
        vcf_status status = analyse(&data, NULL, &result);
        if (countdown > 0) {
            CHECK(status == VCF_OK && failing > 100);
            return 0;
        }
        CHECK(status == VCF_OUT_OF_MEMORY);
    }
}
