/* The public splines as a design of the core. Sums and fits each hold one. */
#pragma once

#include "arguments.h"

typedef struct {
    vcf_spline *splines; /* copies, from which the model can be made again */
    vcf_design design;
    vcf_mesh mesh;
    int size, degree;
} vcf_model;

struct vcf_sums {
    vcf_model model;
    int64_t count;
    double *moments;
    vcf_arena arena;
};

/* All that the model points to is held by the arena. */
vcf_status vcf_model_init(vcf_model *model, int64_t n_terms, const vcf_spline *splines,
                          vcf_arena *arena);

/* Writes each penalised term as the line through its end values plus interior functions. The
 * penalty then has exact zeros for the line, which survives a penalty of any size. */
vcf_status vcf_model_split_lines(vcf_model *model, vcf_arena *arena);

vcf_status vcf_model_read_data(const vcf_model *model, const vcf_data *data,
                               const vcf_context *context, vcf_arena *arena, vcf_rows *rows_out);

void vcf_add_penalties(const vcf_model *model, double *matrix);

/* The equations in the model's unknowns, held by the arena. */
vcf_status vcf_sums_assemble(const vcf_sums *sums, vcf_arena *arena, double **gram_out,
                             double **rhs_out);
