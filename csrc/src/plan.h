/* What the kernels that work row by row need to know of a design. */
#pragma once

#include "design.h"
#include "moments.h"
#include "shares.h"
#include "windows.h"

/* A row of the design matrix is held as quads of four adjacent entries: one quad for a term of
 * degree up to 3, two for a higher degree. Entries past a term's last function are zero. */
enum { VCF_QUAD = 4 };

/* Smaller floats are made zero, so that no product of two is subnormal, which would be slow. */
#define VCF_LEAST_ROUGH 1e-18

/* Up to four adjacent functions of a basis, as polynomials in the position within a span. */
typedef struct {
    int degree;
    int32_t *first;             /* [span]: the first of the functions */
    double *powers;             /* [span][power][function] */
    const vcf_column *argument; /* null for time, whose spans are the mesh's */
    vcf_locator locator;        /* of the argument */
} vcf_piece;

typedef struct {
    int term, piece;
    int offset; /* the term's first coefficient */
    int count;  /* entries that may be non-zero */
} vcf_quad;

/* Quads of one piece, which are worked on together. */
enum { VCF_MAX_BUNDLED = 4 };
typedef struct {
    int piece, count;
    int terms[VCF_MAX_BUNDLED], offsets[VCF_MAX_BUNDLED];
} vcf_bundle;

/* A curve on a mesh of few spans, as a cubic in the position within each. */
enum { VCF_FEW_SPANS = 16 };
typedef struct {
    double by_power[4][VCF_FEW_SPANS];
} vcf_cubics;

enum { VCF_CELLS_PER_SPAN = 4 };

struct vcf_subject_plan {
    const vcf_design *design;
    vcf_moment_plan moments;
    int banded;        /* the rows are independent and every term is a function of time */
    vcf_layout layout; /* only if banded */
    int n_coefficients, n_pieces, n_quads, n_bundles;
    vcf_piece *pieces;
    vcf_quad *quads;
    vcf_bundle *bundles;
    /* Vectors by coefficient take `width` doubles, and a quad may overhang them harmlessly. */
    int64_t width;
    double *coefficients; /* zero until set */
    vcf_cubics *curves;   /* [term]: the same, or null where they do not fit */
    int only_between;     /* as in vcf_cross_products */
    const vcf_deletion *deletion;
    double *inverse;      /* [coefficient][width], or null */
    vcf_windows *windows; /* these two where rows are best taken in order of time */
    double *packed_inverse;
    double *leverage_bounds; /* [term]: a row's leverage is at most w times the sum of these x^2 */
    /* The inverse over the square of `rough_scale`, or null if it spans too wide a range. */
    float *rough_inverse; /* [coefficient][rough_width] */
    int64_t rough_width;
    double rough_scale;
    /* Only for an approximate deletion. [cell][term][whole quads of terms]: for covariates x, the
     * sum of x_a x_b times entry (a, b) is about the greatest u'A^-1 u in a short cell of time. */
    double *cell_inverses;
    const vcf_subject_outputs *outputs;
};

vcf_status vcf_plan_init(vcf_subject_plan *plan, const vcf_rows *rows, const vcf_design *design,
                         const vcf_mesh *mesh, vcf_arena *arena);

/* A failure shows in the arena. */
void vcf_plan_coefficients(vcf_subject_plan *plan, const double *coefficients, vcf_arena *arena);

/* `deletion` may be null. A failure shows in the arena. */
void vcf_plan_deletion(vcf_subject_plan *plan, const vcf_deletion *deletion, vcf_arena *arena);

/* After that, makes the deletion approximate, unless the plan does not allow it. */
void vcf_plan_approximation(vcf_subject_plan *plan, vcf_arena *arena);

/* A copy of a matrix, or null for null, with rows of whole vectors and a quad of zero rows more. */
double *vcf_padded(const double *matrix, int64_t n_rows, int64_t n_columns, vcf_arena *arena);

struct vcf_response_plan {
    vcf_subject_plan subjects;
    const vcf_responses *given;
    int64_t width; /* of a row of responses */
    int64_t n_pairs;
    const double *coefficients, *directions; /* padded */
};

struct vcf_share_plan {
    vcf_subject_plan subjects; /* with the absorption in place of an inverse */
    const vcf_shares *given;
    int64_t n_directions;     /* in all the groups */
    const double *directions; /* packed like the absorption, or else padded */
};

static inline int vcf_wants_adjoints(const vcf_subject_outputs *outputs)
{
    return outputs->adjoints || outputs->expansion;
}

static inline int64_t vcf_largest_subject(const vcf_rows *rows, int64_t first, int64_t end)
{
    int64_t largest = 0;
    for (int64_t subject = first; subject < end; subject++)
        largest = vcf_max(largest, rows->starts[subject + 1] - rows->starts[subject]);
    return largest;
}

/* Cross products are the lower triangle of a square of this side. The response follows the
 * coefficients, as one more quad. */
static inline int64_t vcf_product_side(const vcf_subject_plan *plan)
{
    return vcf_pad(plan->n_coefficients + VCF_QUAD);
}

/* Adds cross products by coefficient to equations in the unknowns. Returns their y'y. */
double vcf_add_cross_products(const vcf_subject_plan *plan, const double *products, double *gram,
                              double *rhs);

/* Where a chunk of the subject pass keeps its sums. The meat is the lower triangle of a square
 * of side `width`. An expansion takes its place, with one row more. So do the losses, products and
 * scores of a pass of many responses. */
enum { VCF_SUM_LOSS = 0, VCF_SUM_ESSENTIAL = 1, VCF_SUM_MEAT = 8 };
