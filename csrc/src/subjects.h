#ifndef VCF_SUBJECTS_H
#define VCF_SUBJECTS_H

#include "design.h"
#include "moments.h"

/* A row of the design matrix is held as quads of four adjacent entries: one quad for a term of
 * degree up to 3, two for a higher degree. Entries past a term's last function are zero. */
enum { VCF_QUAD = 4 };

/* Up to four adjacent functions of a basis, as polynomials in the position within a span. */
typedef struct {
    int degree;
    int32_t *first; /* [span]: the first of the functions */
    double *powers; /* [span][power][function] */
} vcf_piece;

typedef struct {
    int term, piece;
    int offset; /* the term's first coefficient */
    int count;  /* entries that may be non-zero */
} vcf_quad;

struct vcf_subject_plan {
    vcf_moment_plan moments;
    vcf_layout layout;
    int n_pieces, n_quads;
    vcf_piece *pieces;
    vcf_quad *quads;
    /* Vectors by coefficient take `width` doubles, and a quad may overhang them harmlessly. */
    int64_t width;
    double *coefficients;
    const vcf_deletion *deletion;
    double *inverse; /* [coefficient][width], or null */
    const vcf_subject_outputs *outputs;
};

/* Where a chunk keeps its sums. The meat is the lower triangle of a [width][width] matrix. */
enum { VCF_SUM_LOSS = 0, VCF_SUM_ESSENTIAL = 1, VCF_SUM_MEAT = 8 };

#endif
