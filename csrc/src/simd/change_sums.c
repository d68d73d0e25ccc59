/* Sums of products of the changes that subjects make to local fits. */
#include <string.h>

#include "../arena.h"
#include "dense.h"
#include "kernels.h"

enum { BLOCK_SUBJECTS = 32 };

vcf_status KERNEL(square_changes)(const vcf_changes *changes, int term, int64_t first_subject,
                                  int64_t end_subject, double *products)
{
    const int64_t n_times = changes->n_times, width = vcf_pad(n_times);
    const int64_t step = changes->n_terms * n_times;
    vcf_arena arena = {0};
    double *block = VCF_NEW(&arena, double, BLOCK_SUBJECTS *width);
    for (int64_t first = first_subject; block && first < end_subject; first += BLOCK_SUBJECTS) {
        const int count = (int)vcf_min(BLOCK_SUBJECTS, end_subject - first);
        const double *own = changes->values + first * step + term * n_times;
        for (int i = 0; i < count; i++)
            memcpy(block + i * width, own + i * step, (size_t)n_times * sizeof(double));
        add_outer_products(block, count, width, 1, products);
    }
    return vcf_finish(&arena, VCF_OK);
}

void KERNEL(weigh_changes)(const vcf_changes *changes, const double *grams, int64_t first_subject,
                           int64_t end_subject, double *distances_out)
{
    const int64_t n_terms = changes->n_terms, n_times = changes->n_times;
    const int64_t n_whole = n_times / LANES * LANES;
    for (int64_t subject = first_subject; subject < end_subject; subject++) {
        const double *own = changes->values + subject * n_terms * n_times;
        vector sums = {0};
        double distance = 0;
        for (int64_t a = 0; a < n_terms; a++)
            for (int64_t b = 0; b <= a; b++) {
                const double *left = own + a * n_times, *right = own + b * n_times;
                const double *gram = grams + (a * n_terms + b) * n_times, copies = 1 + (b < a);
                vector sum = {0};
                for (int64_t t = 0; t < n_whole; t += LANES)
                    sum += *(const vector *)(left + t) * *(const vector *)(gram + t) *
                           *(const vector *)(right + t);
                sums += copies * sum;
                for (int64_t t = n_whole; t < n_times; t++)
                    distance += copies * left[t] * gram[t] * right[t];
            }
        UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
            distance += sums[lane];
        distances_out[subject] = distance;
    }
}
