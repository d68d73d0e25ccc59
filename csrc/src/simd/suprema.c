/* The largest size that each simulated path reaches. A path is a matrix of low rank times a draw.
 */
#include "../arena.h"
#include "dense.h"
#include "kernels.h"

vcf_status supremum_kernel(const vcf_paths *paths, const double *draws, double *suprema_out)
{
    const int64_t width = paths->block_draws, n_points = paths->n_points, rank = paths->rank;
    vcf_arena arena = {0};
    double *parts = VCF_NEW(&arena, double, vcf_pad(rank) * width);
    double *values = VCF_NEW(&arena, double, HELD_ROWS *width);
    if (!arena.failed)
        multiply_rows(
            (block_product){paths->right, draws, n_points, 1, n_points, width, 0, parts, 0},
            (int)rank);
    for (int64_t point = 0; !arena.failed && point < n_points; point += HELD_ROWS) {
        const int count = (int)vcf_min(HELD_ROWS, n_points - point);
        multiply_rows(
            (block_product){paths->left + point * rank, parts, rank, 1, rank, width, 0, values, 0},
            count);
        for (int64_t draw = 0; draw < width; draw += LANES) {
            vector largest = point ? *(vector *)(suprema_out + draw) : (vector){0};
            for (int i = 0; i < count; i++) {
                const vector size = absolute(*(const vector *)(values + i * width + draw));
                largest = SELECT(size > largest, size, largest);
            }
            *(vector *)(suprema_out + draw) = largest;
        }
    }
    vcf_release(&arena);
    return arena.failed ? VCF_OUT_OF_MEMORY : VCF_OK;
}
