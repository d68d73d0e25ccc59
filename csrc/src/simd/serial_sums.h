/* The sums of residuals from which a serial correlation is estimated. */
#pragma once

#include "../column.h"
#include "../sizes.h"
#include "elementary.h"
#include "kernels.h"

/* Each row meets running sums of the earlier ones, which decay with the time that has passed. So
 * the cost is linear in the rows. */
void KERNEL(sum_pairs)(const vcf_pairs *pairs, int64_t first_subject, int64_t end_subject,
                       vcf_pair_sums *sums_out)
{
    const int64_t *starts = pairs->starts, end_row = starts[end_subject];
    double times[VCF_TILE_ROWS + 1] = {0}, gaps[VCF_TILE_ROWS], carried[VCF_TILE_ROWS];
    double own_weights[VCF_TILE_ROWS], own_values[VCF_TILE_ROWS];
    double values = 0, lagged_values = 0, weights = 0, squared = 0, lagged_squared = 0;
    vcf_pair_sums sums = {0};
    int64_t subject = first_subject;
    for (int64_t row = starts[first_subject]; row < end_row; row += VCF_TILE_ROWS) {
        const int count = (int)vcf_min(VCF_TILE_ROWS, end_row - row);
        times[0] = times[VCF_TILE_ROWS];
        vcf_read(&pairs->time, row, count, times + 1);
        vcf_read(&pairs->weight, row, count, own_weights);
        vcf_read(&pairs->value, row, count, own_values);
        for (int j = 0; j < count; j += LANES) {
            const vector gap = *(vector *)(times + j + 1) - *(vector *)(times + j);
            *(vector *)(gaps + j) = gap;
            *(vector *)(carried + j) = broadcast(1);
            if (pairs->decay != 0) { /* far below rounding, it must not become subnormal */
                const vector exponent = -pairs->decay * absolute(gap);
                *(vector *)(carried + j) = WHERE(exponent > -100, exponential(exponent));
            }
        }
        for (; subject < end_subject && starts[subject] < row + count; subject++)
            carried[starts[subject] - row] = 0;
        for (int j = 0; j < count; j++) {
            const double once = carried[j], twice = once * once;
            const double weight = own_weights[j], value = weight * own_values[j];
            lagged_values = once * (lagged_values + gaps[j] * values);
            lagged_squared = twice * (lagged_squared + gaps[j] * squared);
            sums.zc += value * once * values;
            sums.dzc += value * lagged_values;
            sums.c += weight * once * weights;
            sums.cc += weight * twice * squared;
            sums.dcc += weight * lagged_squared;
            values = once * values + value;
            weights = once * weights + weight;
            squared = twice * squared + weight;
        }
    }
    *sums_out = sums;
}

/* The Kalman filter of whitening.c, with one correlation in each lane. */
void KERNEL(sum_innovations)(const vcf_rows *rows, int count, const double *models,
                             int64_t first_subject, int64_t end_subject, double *sums_out)
{
    for (int done = 0; done < count; done += LANES) {
        vector noise = {0}, intercept = {0}, serial = {0}, decay = {0};
        vector log_variances = {0}, squares = {0};
        for (int lane = 0; lane < LANES; lane++) {
            const double *model = models + 4 * vcf_min(done + lane, count - 1);
            noise[lane] = model[0], intercept[lane] = model[1];
            serial[lane] = model[2], decay[lane] = model[3];
        }
        for (int64_t subject = first_subject; subject < end_subject; subject++) {
            vector constant = intercept, shared = {0},
                   process = serial; /* the states' covariance */
            vector constant_mean = {0}, process_mean = {0};
            double before = vcf_value(&rows->time, rows->starts[subject]);
            for (int64_t row = rows->starts[subject]; row < rows->starts[subject + 1]; row++) {
                const double time = vcf_value(&rows->time, row);
                const vector exponent = decay * (before - time);
                const vector carried = WHERE(exponent > -100, exponential(exponent));
                before = time;
                shared *= carried;
                process = carried * carried * process + serial * (1 - carried * carried);
                process_mean *= carried;

                const vector with_constant = constant + shared, with_process = shared + process;
                const vector variance = with_constant + with_process + noise,
                             inverse = 1 / variance;
                const vector innovation = vcf_value(&rows->columns[rows->n_columns - 1], row) -
                                          constant_mean - process_mean;
                const double weight = vcf_value(&rows->weight, row);
                log_variances += weight * logarithm(variance);
                squares += weight * innovation * innovation * inverse;
                constant_mean += with_constant * innovation * inverse;
                process_mean += with_process * innovation * inverse;
                constant -= with_constant * with_constant * inverse;
                shared -= with_constant * with_process * inverse;
                process -= with_process * with_process * inverse;
            }
        }
        for (int lane = 0; lane < LANES && done + lane < count; lane++) {
            sums_out[2 * (done + lane)] = log_variances[lane];
            sums_out[2 * (done + lane) + 1] = squares[lane];
        }
    }
}
