#include <math.h>
#include <stdlib.h>

#include "../column.h"
#include "../ordering.h"
#include "../tree.h"
#include "arguments.h"

enum { MAX_UNKNOWNS = 160 };

struct vcf_local {
    vcf_tree *tree;
    int64_t *source_rows; /* of the records in order of time, counted from the data's first */
    vcf_arena arena;
};

static vcf_status lay_out(vcf_local *local, const vcf_context *context, const vcf_rows *rows,
                          vcf_smoother *smoother, vcf_arena *scratch)
{
    const int64_t n_rows = smoother->n_rows, size = vcf_record_size(smoother);
    double *times = VCF_NEW(scratch, double, n_rows), *unused = VCF_NEW(scratch, double, n_rows);
    double *records = VCF_NEW(&local->arena, double, n_rows *size);
    int64_t *links = VCF_NEW(&local->arena, int64_t, 2 * n_rows);
    int64_t *firsts = VCF_NEW(&local->arena, int64_t, rows->n_subjects);
    local->source_rows = VCF_NEW(&local->arena, int64_t, n_rows);
    if (scratch->failed || local->arena.failed)
        return VCF_OUT_OF_MEMORY;
    for (int64_t j = 0; j < n_rows; j++)
        times[j] = vcf_value(&rows->time, rows->starts[0] + j);
    VCF_TRY(vcf_order_by_time(context, n_rows, times, local->source_rows, unused));
    smoother->by_time = records;
    smoother->links = links;
    smoother->firsts = firsts;
    return vcf_lay_out_records(context, rows, local->source_rows, records, links, firsts, unused);
}

static vcf_status fill(vcf_local *local, const vcf_data *data, vcf_window window, int degree,
                       const vcf_options *options, vcf_arena *scratch)
{
    vcf_context context;
    vcf_rows rows;
    VCF_TRY(vcf_read_options(options, &context));
    VCF_TRY(vcf_read_data(data, &context, -HUGE_VAL, HUGE_VAL, scratch, &rows));
    vcf_smoother smoother = {.window = window,
                             .degree = degree,
                             .n_terms = rows.n_columns - 1,
                             .n_responses = 1,
                             .n_rows = rows.starts[rows.n_subjects] - rows.starts[0],
                             .n_subjects = rows.n_subjects};
    if (!vcf_smoother_is_valid(&smoother) || smoother.n_terms * (degree + 1) > MAX_UNKNOWNS)
        return VCF_INVALID_ARGUMENT;
    VCF_TRY(lay_out(local, &context, &rows, &smoother, scratch));
    return vcf_tree_create(&context, &smoother, NULL, &local->tree);
}

vcf_status vcf_local_create(const vcf_data *data, vcf_window window, int degree,
                            const vcf_options *options, vcf_local **local_out)
{
    if (!local_out)
        return VCF_INVALID_ARGUMENT;
    vcf_arena scratch = {0};
    vcf_local *local = calloc(1, sizeof *local);
    vcf_status status =
        local ? fill(local, data, window, degree, options, &scratch) : VCF_OUT_OF_MEMORY;
    vcf_release(&scratch);
    *local_out = status == VCF_OK ? local : NULL;
    if (status != VCF_OK)
        vcf_local_destroy(local);
    return status;
}

void vcf_local_destroy(vcf_local *local)
{
    if (!local)
        return;
    vcf_tree_destroy(local->tree);
    vcf_release(&local->arena);
    free(local);
}

static vcf_status solve(const vcf_local *local, double bandwidth, vcf_queries queries,
                        const vcf_options *options, vcf_local_outputs outputs, vcf_arena *arena)
{
    vcf_context context;
    VCF_TRY(vcf_read_options(options, &context));
    if (!isfinite(bandwidth) || bandwidth <= 0)
        return isfinite(bandwidth) ? VCF_INVALID_ARGUMENT : VCF_NOT_FINITE;
    double *bandwidths = VCF_NEW(arena, double, queries.count);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    for (int64_t j = 0; j < queries.count; j++)
        bandwidths[j] = bandwidth;
    queries.bandwidths = bandwidths;
    return queries.count ? vcf_local_solve(&context, local->tree, &queries, &outputs) : VCF_OK;
}

vcf_status vcf_local_curves(const vcf_local *local, double bandwidth, int64_t n_times,
                            const double *times, const vcf_options *options, double *estimates_out)
{
    if (!local || !estimates_out)
        return VCF_INVALID_ARGUMENT;
    VCF_TRY(vcf_check_range(n_times, times, -HUGE_VAL, HUGE_VAL));
    const int64_t n_terms = local->tree->smoother.n_terms;
    const int64_t size = n_terms * (local->tree->smoother.degree + 1);
    vcf_arena arena = {0};
    double *solutions = VCF_NEW(&arena, double, n_times *size);
    vcf_status status = solve(local, bandwidth, (vcf_queries){.count = n_times, .times = times},
                              options, (vcf_local_outputs){.solutions = solutions}, &arena);
    for (int64_t i = 0; status == VCF_OK && i < n_times * n_terms; i++)
        estimates_out[i] = solutions[i / n_terms * size + i % n_terms];
    return vcf_finish(&arena, status);
}

vcf_status vcf_local_residuals(const vcf_local *local, double bandwidth, int leave_out,
                               const vcf_options *options, double *residuals_out)
{
    if (!local || !residuals_out)
        return VCF_INVALID_ARGUMENT;
    const int64_t n_rows = local->tree->smoother.n_rows;
    vcf_arena arena = {0};
    int64_t *rows = VCF_NEW(&arena, int64_t, n_rows);
    double *residuals = VCF_NEW(&arena, double, n_rows);
    for (int64_t j = 0; rows && j < n_rows; j++)
        rows[j] = j;
    vcf_queries queries = {.count = n_rows, .rows = rows, .leave_out = leave_out != 0};
    vcf_status status = solve(local, bandwidth, queries, options,
                              (vcf_local_outputs){.residuals = residuals}, &arena);
    for (int64_t j = 0; status == VCF_OK && j < n_rows; j++)
        residuals_out[local->source_rows[j]] = residuals[j];
    return vcf_finish(&arena, status);
}
