/* A penalised fit that follows any change in one curve's strength, without a new factorisation.
 *
 * It is held in coordinates in which each curve's penalty is its strength times the identity. With
 * the other strengths held, the eigenvectors of a curve's block of the inverse are then directions
 * that shrink independently: each has the variance 1 / (information + strength), and its share of
 * the fit is its score times that. */
#pragma once

#include "matrices.h"

/* This far above the greatest information, in log units, a curve is a line to three digits. */
#define VCF_BEYOND_INFORMATION 8

typedef struct {
    const vcf_context *context;
    const vcf_penalties *penalties;
    int size, most_bends;
    int64_t width;
    int *firsts;     /* [curve + 1]: its first coordinate. Other unknowns follow the last curve */
    int *unknown_of; /* [coordinate] */
    double **roots;  /* [curve]: the Cholesky factor of its roughness, as a full envelope */
    vcf_envelope triangle; /* of all the unknowns */
    double *inverse;       /* [coordinate][width], of which only the lower triangle is kept */
    double *estimate, *strengths;
    double loss; /* with the penalty */
    int has_own_gram;

    /* Of the curve in focus: */
    int curve, count;
    int64_t stride;                           /* the count, padded */
    double *variances, *information, *scores; /* [direction] */
    double *turns;                            /* [direction][bend] */
    double *rows;                             /* [direction][width], by coordinate */
    double *directions;                       /* [unknown][stride], after vcf_bends_directions */
    double *scratch;                          /* as large as that */
} vcf_bends;

/* The most bends that any curve has. */
int vcf_most_bends(const vcf_penalties *penalties);

/* Whether the loss's U'WU is the equations' matrix, as it is without a working correlation or a
 * penalty that is not searched. */
int vcf_has_own_gram(const vcf_penalties *penalties);

/* The log strength midway through a curve's range. */
double vcf_middle(const vcf_penalties *penalties, int curve);

/* Of the equations with these finite strengths, or else VCF_SINGULAR. */
vcf_status vcf_factor_penalised(const vcf_context *context, const vcf_penalties *penalties,
                                const double *strengths, double *factor_out);

/* Strengths may be infinite. Null ones stand for the middle of each range. */
vcf_status vcf_bends_init(vcf_bends *bends, const vcf_context *context,
                          const vcf_penalties *penalties, const double *strengths,
                          vcf_arena *arena);

vcf_status vcf_bends_focus(vcf_bends *bends, int curve);

/* These need a curve in focus. Moving it ends that. */
vcf_status vcf_bends_move(vcf_bends *bends, double strength);
void vcf_bends_directions(vcf_bends *bends);
/* The log strength above which it is as good as straight. */
double vcf_bends_top(const vcf_bends *bends);

/* What another strength would add to the variance of direction `k` of the curve in focus. */
static inline double vcf_bends_widening(const vcf_bends *bends, int k, double strength)
{
    return (bends->strengths[bends->curve] - strength) * bends->variances[k] /
           (bends->information[k] + strength);
}

/* These need the directions. The first writes d'Md for each, as [stride]. The second leaves the
 * loss's U'WU times them in the scratch. It may be out by the penalty's rounding, which is all that
 * it has in a direction without information, so it must not be divided by. */
void vcf_bends_forms(const vcf_bends *bends, const vcf_envelope *envelope, const double *matrix,
                     double *forms_out);
void vcf_bends_times_gram(vcf_bends *bends);

/* Writes the symmetric part of [unknown][unknown], which has the same forms, as a triangle. */
void vcf_bends_fold(const vcf_bends *bends, const double *square, double *triangle_out);

/* The variance of a functional of the unknowns. */
double vcf_bends_variance(vcf_bends *bends, const double *functional);
