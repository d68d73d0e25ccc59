#include "arguments.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "../deboor.h"

enum { LARGEST_STRUCTURE = 4096, MOST_THREADS = 1 << 16 };

int vcf_api_version(void) { return VCF_API_VERSION; }

const char *vcf_status_message(vcf_status status)
{
    switch (status) {
    case VCF_OK: return "The call succeeded.";
    case VCF_INVALID_ARGUMENT: return "A pointer is null, or a size or setting is out of range.";
    case VCF_OUT_OF_MEMORY: return "There is not enough memory.";
    case VCF_INTERRUPTED: return "The call was interrupted.";
    case VCF_SINGULAR: return "The data do not determine the fit, or not without some subject.";
    case VCF_NOT_FINITE: return "A value is NaN or infinite.";
    case VCF_BAD_KNOTS: return "The knots must rise between the ends, and not repeat too often.";
    case VCF_OUT_OF_RANGE: return "A time lies beyond the ends, or a weight is not positive.";
    case VCF_UNSUPPORTED: return "A setting needs a later version of vcfast.";
    case VCF_NOT_IMPORTED: return "vcf_import() has not been called.";
    }
    return "The status is not one that this version knows.";
}

vcf_status vcf_check_size(const void *structure, size_t known)
{
    if (!structure)
        return VCF_INVALID_ARGUMENT;
    size_t size = *(const size_t *)structure;
    if (size < known || size > LARGEST_STRUCTURE || size % sizeof(size_t) != 0)
        return VCF_INVALID_ARGUMENT;
    for (size_t i = known; i < size; i++)
        if (((const char *)structure)[i] != 0)
            return VCF_UNSUPPORTED;
    return VCF_OK;
}

static vcf_status choose_isa(vcf_isa *isa_out)
{
    static const char *const names[] = {"baseline", "avx2", "avx512"};
    const char *wanted = getenv("VCFAST_ISA");
    for (int isa = VCF_ISA_AVX512; isa >= VCF_ISA_BASELINE; isa--)
        if (vcf_isa_available((vcf_isa)isa) &&
            (!wanted || !*wanted || !strcmp(wanted, names[isa]))) {
            *isa_out = (vcf_isa)isa;
            return VCF_OK;
        }
    return VCF_INVALID_ARGUMENT;
}

vcf_status vcf_read_options(const vcf_options *options, vcf_context *context_out)
{
    *context_out = (vcf_context){.n_threads = 1};
    if (options) {
        VCF_TRY(vcf_check_size(options, sizeof *options));
        if (options->n_threads < 0)
            return VCF_INVALID_ARGUMENT;
        context_out->n_threads = (int)vcf_max(1, vcf_min(options->n_threads, MOST_THREADS));
        context_out->parallel_for = options->parallel_for;
        context_out->interrupted = options->interrupted;
        context_out->user = options->user;
    }
    return choose_isa(&context_out->isa);
}

static int starts_rise(const vcf_data *data)
{
    for (int64_t i = 0; i < data->n_subjects; i++)
        if (data->starts[i] >= data->starts[i + 1])
            return 0;
    return data->starts[0] >= 0;
}

static vcf_status check_values(const vcf_rows *rows, const vcf_context *context, double start,
                               double end, vcf_arena *arena)
{
    const int count = rows->n_columns + 2;
    const int64_t first = rows->starts[0], n_rows = rows->starts[rows->n_subjects] - first;
    vcf_column *columns = VCF_NEW(arena, vcf_column, count);
    vcf_column_summary *found = VCF_NEW(arena, vcf_column_summary, count);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    for (int c = 0; c < count; c++) {
        columns[c] = c == 0 ? rows->time : c == 1 ? rows->weight : rows->columns[c - 2];
        if (columns[c].values)
            columns[c].values += first;
    }
    VCF_TRY(vcf_summarize(context, n_rows, count, columns, found));
    for (int c = 0; c < count; c++)
        if (!found[c].finite)
            return VCF_NOT_FINITE;
    int inside = found[0].least >= start && found[0].greatest <= end && found[1].least > 0;
    return inside ? VCF_OK : VCF_OUT_OF_RANGE;
}

vcf_status vcf_read_data(const vcf_data *data, const vcf_context *context, double start, double end,
                         vcf_arena *arena, vcf_rows *rows_out)
{
    VCF_TRY(vcf_check_size(data, sizeof *data));
    if (data->n_subjects < 0 || data->n_terms < 1 || data->n_terms > VCF_MAX_TERMS ||
        !data->starts || !data->covariates || !data->time || !data->response || !starts_rise(data))
        return VCF_INVALID_ARGUMENT;
    int n_terms = (int)data->n_terms;
    vcf_column *columns = VCF_NEW(arena, vcf_column, n_terms + 1);
    if (!columns)
        return VCF_OUT_OF_MEMORY;
    for (int c = 0; c <= n_terms; c++)
        columns[c] = (vcf_column){c < n_terms ? data->covariates[c] : data->response, 1, 0, 1};
    *rows_out = (vcf_rows){.n_subjects = data->n_subjects,
                           .starts = data->starts,
                           .time = {data->time, 1, 0, 1},
                           .weight = {data->weight, 1, 0, 1},
                           .divide_by_visits = data->divide_by_visits != 0,
                           .n_columns = n_terms + 1,
                           .columns = columns};
    return data->n_subjects ? check_values(rows_out, context, start, end, arena) : VCF_OK;
}

vcf_status vcf_read_spline(const vcf_spline *spline, vcf_arena *arena, vcf_basis *basis_out)
{
    VCF_TRY(vcf_check_size(spline, sizeof *spline));
    if (spline->degree < 0 || spline->degree > VCF_MAX_DEGREE || spline->n_knots < 0 ||
        spline->n_knots > VCF_MAX_KNOTS || (spline->n_knots && !spline->knots) ||
        spline->penalty < 0 || (spline->penalty > 0 && spline->degree != 3))
        return VCF_INVALID_ARGUMENT;
    if (!isfinite(spline->end - spline->start) || !isfinite(spline->penalty))
        return VCF_NOT_FINITE;
    const int order = (int)spline->degree + 1, size = order + (int)spline->n_knots;
    double *knots = VCF_NEW(arena, double, size + order);
    if (!knots)
        return VCF_OUT_OF_MEMORY;
    for (int i = 0; i < size + order; i++) {
        knots[i] = i < order ? spline->start : i < size ? spline->knots[i - order] : spline->end;
        if (!isfinite(knots[i]))
            return VCF_NOT_FINITE;
    }
    *basis_out = (vcf_basis){order - 1, size, knots};
    return vcf_basis_is_valid(basis_out) ? VCF_OK : VCF_BAD_KNOTS;
}

vcf_status vcf_check_range(int64_t count, const double *values, double start, double end)
{
    if (count < 0 || (count > 0 && !values))
        return VCF_INVALID_ARGUMENT;
    for (int64_t j = 0; j < count; j++)
        if (!isfinite(values[j]) || values[j] < start || values[j] > end)
            return isfinite(values[j]) ? VCF_OUT_OF_RANGE : VCF_NOT_FINITE;
    return VCF_OK;
}

vcf_status vcf_spline_evaluate(const vcf_spline *spline, int derivative, int64_t n_times,
                               const double *times, int64_t *first_out, double *values_out)
{
    vcf_arena arena = {0};
    vcf_basis basis;
    vcf_status status =
        first_out && values_out ? vcf_read_spline(spline, &arena, &basis) : VCF_INVALID_ARGUMENT;
    if (status == VCF_OK)
        status = vcf_check_range(n_times, times, spline->start, spline->end);
    if (status == VCF_OK)
        status = vcf_basis_evaluate(&basis, derivative, n_times, times, first_out, values_out);
    return vcf_finish(&arena, status);
}
