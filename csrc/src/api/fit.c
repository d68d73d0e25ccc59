#include <math.h>
#include <string.h>

#include "../deboor.h"
#include "../envelope.h"
#include "../leave_out.h"
#include "model.h"

struct vcf_fit {
    vcf_model model;
    double *coefficients, *matrix, *factor;
    double margin;
    vcf_arena arena;
};

/* Judges the matrix with each term in units of its own, as if its covariate were standardised. */
static vcf_status find_margin(vcf_fit *fit, const vcf_context *context, vcf_arena *scratch)
{
    const vcf_design *design = &fit->model.design;
    const vcf_envelope *envelope = &design->envelope;
    double *scales = VCF_NEW(scratch, double, envelope->size);
    if (!scales)
        return VCF_OUT_OF_MEMORY;
    const int32_t *unknowns = design->link_unknown;
    for (int term = 0; term < design->n_terms; unknowns += design->bases[term++].size) {
        double greatest = 0;
        for (int k = 0; k < design->bases[term].size; k++)
            greatest = fmax(greatest,
                            fit->matrix[vcf_symmetric_index(envelope, unknowns[k], unknowns[k])]);
        for (int k = 0; k < design->bases[term].size; k++)
            scales[unknowns[k]] = greatest > 0 ? 1 / sqrt(greatest) : 0;
    }
    for (int row = 0; row < envelope->size; row++)
        for (int column = vcf_first_column(envelope, row); column <= row; column++) {
            int64_t at = vcf_row_offset(envelope, row) + column;
            fit->factor[at] = fit->matrix[at] * scales[row] * scales[column];
        }
    VCF_TRY(vcf_factor(context, envelope, 1, VCF_VANISHING_DIAGONAL, fit->factor, &fit->margin));
    return fit->margin > VCF_LEAST_MARGIN ? VCF_OK : VCF_SINGULAR;
}

static vcf_status solve(vcf_fit *fit, const vcf_sums *sums, vcf_arena *arena)
{
    vcf_model *model = &fit->model;
    const vcf_envelope *envelope = &model->design.envelope;
    double *unknowns;
    VCF_TRY(vcf_model_init(model, sums->model.design.n_terms, sums->model.splines, arena));
    VCF_TRY(vcf_sums_assemble(sums, arena, &fit->matrix, &unknowns));
    fit->factor = VCF_NEW(arena, double, vcf_entry_count(envelope));
    fit->coefficients = VCF_NEW(arena, double, model->size);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    vcf_add_penalties(model, fit->matrix);
    VCF_TRY(find_margin(fit, &(vcf_context){.n_threads = 1}, arena));
    memcpy(fit->factor, fit->matrix, (size_t)vcf_entry_count(envelope) * sizeof(double));
    if (!vcf_cholesky(envelope, fit->factor))
        return VCF_SINGULAR;
    vcf_solve_one(envelope, fit->factor, unknowns);
    for (int c = 0; c < model->size; c++)
        fit->coefficients[c] = unknowns[model->design.link_unknown[c]];
    return VCF_OK;
}

vcf_status vcf_fit_solve(const vcf_sums *sums, vcf_fit **fit_out)
{
    if (fit_out)
        *fit_out = NULL;
    if (!sums || !fit_out)
        return VCF_INVALID_ARGUMENT;
    vcf_arena arena = {0};
    vcf_fit *fit = VCF_NEW(&arena, vcf_fit, 1);
    vcf_status status = fit ? solve(fit, sums, &arena) : VCF_OUT_OF_MEMORY;
    if (status == VCF_OK)
        (*fit_out = fit)->arena = arena;
    else
        vcf_release(&arena);
    return status;
}

void vcf_fit_destroy(vcf_fit *fit)
{
    if (fit)
        vcf_release(&(vcf_arena){.newest = fit->arena.newest});
}

vcf_status vcf_fit_coefficients(const vcf_fit *fit, double *coefficients_out)
{
    if (!fit || !coefficients_out)
        return VCF_INVALID_ARGUMENT;
    memcpy(coefficients_out, fit->coefficients, (size_t)fit->model.size * sizeof(double));
    return VCF_OK;
}

/* Replaces a square matrix M, by coefficient, with A^-1 M'. */
static vcf_status solve_transposed(const vcf_fit *fit, const vcf_context *context, double *matrix,
                                   vcf_arena *arena)
{
    const int32_t *unknowns = fit->model.design.link_unknown;
    const int64_t size = fit->model.size;
    double *vectors = VCF_NEW(arena, double, size *size);
    if (!vectors)
        return VCF_OUT_OF_MEMORY;
    for (int64_t a = 0; a < size; a++)
        for (int64_t b = 0; b < size; b++)
            vectors[unknowns[a] * size + b] = matrix[b * size + a];
    VCF_TRY(vcf_solve(context, &fit->model.design.envelope, 1, fit->factor, (int)size, vectors));
    for (int64_t a = 0; a < size; a++)
        memcpy(matrix + a * size, vectors + unknowns[a] * size, (size_t)size * sizeof(double));
    return VCF_OK;
}

typedef struct {
    int leave_out;
    double *covariance, *loss, *residuals;
} pass_request;

static vcf_status run_pass(const vcf_fit *fit, const vcf_data *data, const vcf_options *options,
                           pass_request asked, vcf_arena *arena)
{
    const vcf_model *model = &fit->model;
    const int64_t size = model->size;
    vcf_context context;
    vcf_rows rows;
    vcf_deletion deletion;
    vcf_subject_outputs outputs = {.residuals = asked.residuals};
    VCF_TRY(vcf_read_options(options, &context));
    VCF_TRY(vcf_model_read_data(model, data, &context, arena, &rows));
    if (asked.leave_out)
        VCF_TRY(vcf_deletion_init(&deletion, &context, &model->design, &model->mesh, fit->matrix,
                                  fit->factor, fit->margin, arena));
    if (asked.covariance && !(outputs.meat = VCF_NEW(arena, double, size *size)))
        return VCF_OUT_OF_MEMORY;
    VCF_TRY(vcf_subject_pass(&context, &rows, &model->design, &model->mesh, fit->coefficients,
                             asked.leave_out ? &deletion : NULL, &outputs));
    if (outputs.n_essential)
        return VCF_SINGULAR;
    for (int side = 0; outputs.meat && side < 2; side++)
        VCF_TRY(solve_transposed(fit, &context, outputs.meat, arena));
    for (int64_t i = 0; outputs.meat && i < size * size; i++)
        asked.covariance[i] += (outputs.meat[i] + outputs.meat[i % size * size + i / size]) / 2;
    if (asked.loss)
        *asked.loss += outputs.loss;
    return VCF_OK;
}

static vcf_status pass(const vcf_fit *fit, const vcf_data *data, const vcf_options *options,
                       pass_request asked)
{
    vcf_arena arena = {0};
    return vcf_finish(&arena,
                      fit ? run_pass(fit, data, options, asked, &arena) : VCF_INVALID_ARGUMENT);
}

vcf_status vcf_fit_sandwich(const vcf_fit *fit, const vcf_data *data, const vcf_options *options,
                            double *covariance, double *loss, double *residuals_out)
{
    return pass(fit, data, options, (pass_request){0, covariance, loss, residuals_out});
}

vcf_status vcf_fit_leave_out(const vcf_fit *fit, const vcf_data *data, const vcf_options *options,
                             double *covariance, double *loss, double *residuals_out)
{
    return pass(fit, data, options, (pass_request){1, covariance, loss, residuals_out});
}

vcf_status vcf_fit_curves(const vcf_fit *fit, int derivative, int64_t n_times, const double *times,
                          const double *covariance, double *estimates_out, double *errors_out)
{
    if (!fit || derivative < 0 || !estimates_out || !covariance != !errors_out)
        return VCF_INVALID_ARGUMENT;
    const vcf_model *model = &fit->model;
    VCF_TRY(vcf_check_range(n_times, times, model->splines->start, model->splines->end));
    for (int64_t j = 0, at = 0; j < n_times; j++)
        for (int64_t term = 0, offset = 0; term < model->design.n_terms; term++, at++) {
            const vcf_basis *basis = &model->design.bases[term];
            double values[VCF_MAX_ORDER], variance = 0;
            int64_t first = offset + vcf_basis_at(basis, derivative, times[j], values);
            estimates_out[at] = 0;
            for (int a = 0; a <= basis->degree; a++) {
                estimates_out[at] += values[a] * fit->coefficients[first + a];
                for (int b = 0; covariance && b <= basis->degree; b++)
                    variance +=
                        values[a] * values[b] * covariance[(first + a) * model->size + first + b];
            }
            if (!isfinite(variance))
                return VCF_NOT_FINITE;
            if (errors_out)
                errors_out[at] = sqrt(fmax(variance, 0));
            offset += basis->size;
        }
    return VCF_OK;
}
