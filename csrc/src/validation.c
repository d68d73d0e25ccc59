/* Choosing the penalties by cross-validation.
 *
 * A coarse scan of all the curves together gives a start. A descent follows, then a coarse scan of
 * each curve alone, and another descent if that found a better basin. Where exact scores are costly
 * and no unit has much leverage, expansions of the score do the scanning and propose the steps. */
#include "validation.h"

#include <math.h>
#include <string.h>

#include "envelope.h"
#include "leave_out.h"
#include "row_scan.h"

/* With fewer curves, or rows times curves, exact scores cost too little to be worth sparing. */
enum { LEAST_EXPANDED_CURVES = 5, LEAST_EXPANDED_VALUES = 2500 };
enum { LEAST_EXPANDED_UNITS = 100, MOST_EXPANDED_BENDS = 64 };

static double squares_of(const vcf_search *search)
{
    return search->penalties->squares != 0 ? search->penalties->squares : 1;
}

static double objective(const vcf_search *search, double loss)
{
    const double share = (loss + VCF_ROUNDING * squares_of(search)) / squares_of(search);
    return isnan(loss) ? (double)INFINITY : (double)search->validation->n_rows * log(share);
}

vcf_status vcf_evaluate(vcf_search *search, const double *logs, vcf_detail detail,
                        double *value_out)
{
    const vcf_penalties *penalties = search->penalties;
    const vcf_cross_validation *validation = search->validation;
    for (int curve = 0; curve < penalties->n_curves; curve++)
        search->strengths[curve] = exp(logs[curve]);
    const int64_t size = vcf_score_size(penalties->envelope.size, detail);
    memset(search->score, 0, (size_t)size * sizeof(double));
    VCF_TRY(validation->score(validation->user, search->strengths, detail, search->score));
    *value_out = objective(search, *search->score);
    search->slope =
        (double)validation->n_rows / (*search->score + VCF_ROUNDING * squares_of(search));
    return VCF_OK;
}

int vcf_first_best(int count, const double *values)
{
    double least = INFINITY;
    for (int i = 0; i < count; i++)
        least = fmin(least, values[i]);
    int first = 0;
    while (first + 1 < count && !(values[first] <= least + VCF_TRIFLE))
        first++;
    return first;
}

int vcf_scan_grid(const vcf_search *search, int curve, double current, double *logs_out)
{
    /* Far below the minimum found, the score only rises. */
    const double least =
        fmax(search->penalties->lower[curve], fmin(current, log(1e-4)) - 1.5 * VCF_SCAN_STEP);
    int count = 2;
    logs_out[0] = search->upper;
    logs_out[1] = current;
    for (; count < VCF_MOST_SCANNED && search->upper - (count - 1) * VCF_SCAN_STEP > least; count++)
        logs_out[count] = search->upper - (count - 1) * VCF_SCAN_STEP;
    return count;
}

/* Returns whether the drop leaves some curve above its least strength. */
static int drop_all(vcf_search *search, double drop)
{
    int is_inside = 0;
    for (int curve = 0; curve < search->penalties->n_curves; curve++) {
        is_inside |= search->upper - drop > search->penalties->lower[curve];
        search->logs[curve] = fmax(search->upper - drop, search->penalties->lower[curve]);
    }
    return is_inside;
}

static vcf_status score_drop(vcf_search *search, int steps, double *values)
{
    drop_all(search, steps * VCF_SCAN_STEP);
    return vcf_evaluate(search, search->logs, VCF_LOSS_ONLY, &values[steps]);
}

/* The objective of the fit to all the rows, on those same rows. It is NaN if that is not known. */
static vcf_status fit_drop(vcf_search *search, int steps, double *scratch, double *value_out)
{
    const vcf_penalties *penalties = search->penalties;
    const vcf_envelope *envelope = &penalties->envelope;
    double *unknowns = scratch, *product = unknowns + envelope->size;
    double *factor = product + envelope->size, loss = penalties->squares;
    drop_all(search, steps * VCF_SCAN_STEP);
    for (int curve = 0; curve < penalties->n_curves; curve++)
        search->strengths[curve] = exp(search->logs[curve]);
    const vcf_status status =
        vcf_factor_penalised(search->context, penalties, search->strengths, factor);
    *value_out = NAN;
    if (status != VCF_OK)
        return status == VCF_SINGULAR ? VCF_OK : status;
    vcf_solve_one(envelope, factor,
                  memcpy(unknowns, penalties->rhs, (size_t)envelope->size * sizeof(double)));
    vcf_multiply(envelope, 1, 1, penalties->gram, unknowns, product);
    for (int i = 0; i < envelope->size; i++)
        loss -= unknowns[i] * (2 * penalties->rhs[i] - product[i]);
    *value_out = objective(search, fmax(loss, 0));
    return VCF_OK;
}

/* It starts at about six degrees of freedom a curve. A score exceeds the objective of the fit on
 * its own rows, and by more the rougher the fit. With `scratch`, that bound spares most of the
 * scores. */
static vcf_status scan_outward(vcf_search *search, double *scratch)
{
    double values[VCF_MOST_SCANNED], best = INFINITY;
    int count = 1;
    while (count < VCF_MOST_SCANNED && drop_all(search, count * VCF_SCAN_STEP))
        count++;
    for (int i = 0; i < VCF_MOST_SCANNED; i++)
        values[i] = INFINITY;
    const int middle = (int)vcf_min(3, count - 1);
    for (int step = 1; step >= -1; step -= 2) {
        double excess = 0, fitted = NAN;
        for (int i = middle - (step < 0); i >= 0 && i < count; i += step) {
            if (scratch)
                VCF_TRY(fit_drop(search, i, scratch, &fitted));
            if (fitted + excess > best + VCF_TRIFLE) {
                if (step < 0) /* smoother fits are worse still */
                    break;
                continue;
            }
            VCF_TRY(score_drop(search, i, values));
            best = fmin(best, values[i]);
            excess = step > 0 && isfinite(values[i] - fitted) ? values[i] - fitted : 0;
        }
    }
    const int chosen = vcf_first_best(count, values);
    drop_all(search, chosen * VCF_SCAN_STEP);
    search->value = values[chosen];
    return VCF_OK;
}

static vcf_status scan_together(vcf_search *search, int is_sparing)
{
    const vcf_envelope *envelope = &search->penalties->envelope;
    vcf_arena arena = {0};
    double *scratch = NULL;
    if (is_sparing && vcf_has_own_gram(search->penalties))
        scratch = VCF_NEW(&arena, double, vcf_entry_count(envelope) + 2 * envelope->size);
    return vcf_finish(&arena, scan_outward(search, scratch));
}

static vcf_status scan_by_passes(vcf_search *search, int curve, int *has_moved)
{
    double grid[VCF_MOST_SCANNED], values[VCF_MOST_SCANNED];
    const int count = vcf_scan_grid(search, curve, search->logs[curve], grid);
    for (int i = 0; i < count; i++) {
        search->logs[curve] = grid[i];
        values[i] = search->value;
        if (grid[i] != grid[1])
            VCF_TRY(vcf_evaluate(search, search->logs, VCF_LOSS_ONLY, &values[i]));
    }
    const int best = vcf_first_best(count, values);
    *has_moved |= values[best] < search->value;
    search->logs[curve] = grid[best];
    search->value = values[best];
    return VCF_OK;
}

/* Updates show which curves would stay where they are. Only the others are scanned by passes. */
static vcf_status scan_by_updates(vcf_search *search, vcf_row_scan *scan, int curve, int *has_moved)
{
    double grid[VCF_MOST_SCANNED], values[VCF_MOST_SCANNED];
    const int count = vcf_scan_grid(search, curve, search->logs[curve], grid);
    VCF_TRY(vcf_row_scan_focus(scan, curve));
    for (int i = 0; i < count; i++)
        values[i] = objective(search, vcf_row_scan_loss(scan, exp(grid[i])));
    if (isfinite(values[1]) && grid[vcf_first_best(count, values)] == grid[1])
        return VCF_OK;
    VCF_TRY(scan_by_passes(search, curve, has_moved));
    return vcf_row_scan_move(scan, exp(search->logs[curve]));
}

static vcf_status scan_each(vcf_search *search, int *has_moved_out)
{
    const vcf_penalties *penalties = search->penalties;
    vcf_arena arena = {0};
    vcf_row_scan scan;
    vcf_status status = VCF_OK;
    int updates = search->validation->held_rows && vcf_most_bends(penalties) <= MOST_EXPANDED_BENDS;
    if (updates) {
        for (int curve = 0; curve < penalties->n_curves; curve++)
            search->strengths[curve] = exp(search->logs[curve]);
        status = vcf_row_scan_init(&scan, search->context, penalties, search->validation,
                                   search->strengths, &arena);
    }
    if (status == VCF_SINGULAR) {
        updates = 0;
        status = VCF_OK;
    }
    *has_moved_out = 0;
    for (int curve = 0; status == VCF_OK && curve < penalties->n_curves; curve++)
        status = updates ? scan_by_updates(search, &scan, curve, has_moved_out)
                         : scan_by_passes(search, curve, has_moved_out);
    return vcf_finish(&arena, status);
}

static int suits_expansions(const vcf_penalties *penalties, const vcf_cross_validation *validation)
{
    const int pays = validation->by_folds
                         ? penalties->n_curves >= LEAST_EXPANDED_CURVES
                         : validation->n_units >= LEAST_EXPANDED_UNITS &&
                               validation->n_rows * penalties->n_curves >= LEAST_EXPANDED_VALUES;
    return pays && penalties->envelope.size <= VCF_MOST_DENSE &&
           vcf_most_bends(penalties) <= MOST_EXPANDED_BENDS;
}

static vcf_status minimize(vcf_search *search, const double *start, int expands)
{
    const vcf_penalties *penalties = search->penalties;
    for (int curve = 0; start && curve < penalties->n_curves; curve++)
        search->logs[curve] = fmin(fmax(log(start[curve]), penalties->lower[curve]), search->upper);
    VCF_TRY(start ? vcf_evaluate(search, search->logs, VCF_LOSS_ONLY, &search->value)
                  : scan_together(search, expands));
    int has_settled = isinf(search->value), has_moved;
    if (expands && !has_settled)
        VCF_TRY(vcf_descend_by_expansions(search, &has_settled));
    if (has_settled)
        return VCF_OK;
    VCF_TRY(vcf_descend(search));
    VCF_TRY(scan_each(search, &has_moved));
    return has_moved ? vcf_descend(search) : VCF_OK;
}

vcf_status vcf_search_penalties(const vcf_context *context, const vcf_penalties *penalties,
                                const vcf_cross_validation *validation, const double *start,
                                double *strengths_out, double *loss_out)
{
    const int n_curves = penalties->n_curves, expands = suits_expansions(penalties, validation);
    const vcf_detail most = expands ? VCF_WITH_EXPANSION : VCF_WITH_GRADIENT;
    vcf_arena arena = {0};
    vcf_search search = {context, penalties, validation, .upper = log(VCF_NEARLY_STRAIGHT)};
    search.logs = VCF_NEW(&arena, double, n_curves);
    search.strengths = strengths_out;
    search.score = VCF_NEW(&arena, double, vcf_score_size(penalties->envelope.size, most));
    vcf_status status = arena.failed ? VCF_OUT_OF_MEMORY : minimize(&search, start, expands);

    const int is_usable = !isinf(search.value);
    for (int curve = 0; status == VCF_OK && curve < n_curves; curve++)
        strengths_out[curve] = !is_usable                          ? VCF_NEARLY_STRAIGHT
                               : search.logs[curve] < search.upper ? exp(search.logs[curve])
                                                                   : (double)INFINITY;
    *loss_out = is_usable ? 0 : (double)INFINITY;
    if (status == VCF_OK && is_usable)
        status = validation->score(validation->user, strengths_out, VCF_LOSS_ONLY, loss_out);
    return vcf_finish(&arena, status);
}
