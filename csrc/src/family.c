/* One step of Fisher scoring makes a generalised linear model a weighted least-squares problem.
 * This finds that problem's weights and responses, and the deviance, from the linear predictor. */
#include <math.h>

#include "column.h"
#include "parallel.h"
#include "sizes.h"

enum { CHUNK_ROWS = 1 << 13 };

/* Keeps weights positive and logarithms finite where a mean is at the edge of its range. */
static const double TINY = 1e-15;

typedef struct {
    double mean, complement; /* 1 - mean, without cancellation */
    double slope;            /* of the mean in the predictor */
} inverse_link;

static inverse_link invert_link(vcf_link link, double predictor)
{
    switch (link) {
    case VCF_LOGIT: {
        double odds = exp(-fabs(predictor)), likely = 1 / (1 + odds), rare = odds * likely;
        return predictor > 0 ? (inverse_link){likely, rare, likely * rare}
                             : (inverse_link){rare, likely, likely * rare};
    }
    case VCF_PROBIT: {
        double rare = erfc(fabs(predictor) * 0.7071067811865476) / 2;
        double density = exp(-predictor * predictor / 2) * 0.3989422804014327;
        return predictor > 0 ? (inverse_link){1 - rare, rare, density}
                             : (inverse_link){rare, 1 - rare, density};
    }
    case VCF_CLOGLOG: {
        double hazard = exp(predictor > 700 ? 700 : predictor), survival = exp(-hazard);
        return (inverse_link){-expm1(-hazard), survival, hazard * survival};
    }
    case VCF_INVERSE: return (inverse_link){1 / predictor, 0, -1 / (predictor * predictor)};
    case VCF_IDENTITY: return (inverse_link){predictor, 0, 1};
    case VCF_LOG: break;
    }
    double mean = exp(predictor);
    return (inverse_link){mean, 0, mean};
}

static double at_least(double value, double least) { return value < least ? least : value; }

static double entropy_term(double observed, double mean)
{
    return observed > 0 ? observed * log(observed / mean) : 0;
}

typedef struct {
    const vcf_outcomes *outcomes;
    const double *predictors;
    vcf_working *working;
} family_work;

static vcf_status linearize_chunk(vcf_job_task task)
{
    const family_work *work = task.data;
    const vcf_outcomes *outcomes = work->outcomes;
    const vcf_working *working = work->working;
    for (int64_t row = task.first; row < task.end; row++) {
        double predictor = work->predictors[row], y = vcf_value(&outcomes->response, row);
        double offset = outcomes->offset.values ? vcf_value(&outcomes->offset, row) : 0;
        inverse_link fit = invert_link(outcomes->link, predictor + offset);
        double mean = fit.mean, slope = fit.slope, variance, unit_deviance;
        if (outcomes->family == VCF_GAMMA) {
            variance = mean * mean;
            unit_deviance = (y - mean) / mean - log(y / mean); /* NaN for a negative mean */
        } else if (outcomes->family == VCF_POISSON) {
            variance = slope = mean = at_least(mean, TINY * TINY);
            unit_deviance = entropy_term(y, mean) - (y - mean);
        } else {
            double complement = at_least(fit.complement, TINY);
            mean = at_least(mean, TINY);
            slope = at_least(slope, TINY);
            variance = mean * complement;
            unit_deviance = entropy_term(y, mean) + entropy_term(1 - y, complement);
        }
        double weight = vcf_value(&outcomes->weight, row);
        *task.partial += 2 * weight * unit_deviance;
        if (working->means)
            working->means[row] = fit.mean;
        if (working->weights)
            working->weights[row] = weight * slope * slope / variance;
        if (working->responses)
            working->responses[row] = predictor + (y - fit.mean) / slope;
    }
    return VCF_OK;
}

vcf_status vcf_linearize(const vcf_context *context, const vcf_outcomes *outcomes,
                         const double *predictors, vcf_working *working)
{
    if ((unsigned)outcomes->family > VCF_GAMMA || (unsigned)outcomes->link > VCF_INVERSE)
        return VCF_INVALID_ARGUMENT;
    family_work work = {outcomes, predictors, working};
    working->deviance = 0;
    vcf_job job = {.chunks = vcf_cut(outcomes->n_rows, CHUNK_ROWS),
                   .n_sweeps = 1,
                   .task_nanoseconds = 40.0 * (double)vcf_min(outcomes->n_rows, CHUNK_ROWS),
                   .partial_size = 1,
                   .run = linearize_chunk,
                   .data = &work,
                   .totals = &working->deviance};
    return vcf_run(context, &job);
}
