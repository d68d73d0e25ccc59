/* The cross-validation score at one penalty, from leaving out subjects or folds.
 *
 * The fit without a unit has the unknowns x = b - A^-1 s. With v = A^-1 a for its adjoint a, the
 * loss changes by twice the sum of v'(dS)x when the penalty S changes by dS. */
#include "leave_out.h"

#include <math.h>
#include <string.h>

#include "design.h"
#include "envelope.h"
#include "parallel.h"
#include "row_substitution.h"

enum { BLOCK_DOUBLES = 1 << 19, LINKED_ROWS = 8 };

int64_t vcf_score_size(int n_unknowns, vcf_detail detail)
{
    const int64_t size = n_unknowns;
    return 1 + (detail != VCF_LOSS_ONLY) * size + (detail == VCF_WITH_EXPANSION) * size * size;
}

typedef struct {
    const vcf_envelope *envelope;
    const double *factor;
    int64_t width;
    double *inverse;
} inversion;

static vcf_status invert_some(vcf_job_task task)
{
    const inversion *work = task.data;
    vcf_arena arena = {0};
    double *scratch = VCF_NEW(&arena, double, (int64_t)work->envelope->size *VCF_SOLVED_AT_ONCE);
    if (scratch)
        task.kernels->invert_columns(work->envelope, work->factor, (int)task.first, (int)task.end,
                                     work->width, work->inverse, scratch);
    return vcf_finish(&arena, VCF_OK);
}

/* Both triangles of the coefficients' inverse, from the unknowns'. It takes a few rows at a time,
 * which then lie across the scratch, so that the links of a column serve them all. */
static void link_both_sides(const vcf_design *design, const double *solved, int64_t width,
                            double *scratch, double *inverse_out)
{
    const int64_t size = design->envelope.size, links = design->links;
    double *rows = scratch, *across = scratch + LINKED_ROWS * size;
    for (int64_t top = 0; top < size; top += LINKED_ROWS) {
        const int64_t count = vcf_min(LINKED_ROWS, size - top);
        memset(rows, 0, (size_t)(count * size) * sizeof(double));
        for (int64_t link = top * links; link < (top + count) * links; link++)
            vcf_add_multiple(size, design->link_weight[link],
                             solved + design->link_unknown[link] * width,
                             rows + (link / links - top) * size);
        vcf_transpose(count, size, rows, LINKED_ROWS, across);
        for (int64_t c = top; c < size; c++) {
            double sums[LINKED_ROWS] = {0};
            for (int64_t link = c * links; link < (c + 1) * links; link++)
                for (int r = 0; r < LINKED_ROWS; r++)
                    sums[r] += design->link_weight[link] *
                               across[design->link_unknown[link] * LINKED_ROWS + r];
            for (int64_t r = 0; r < vcf_min(count, c + 1 - top); r++)
                inverse_out[c * size + top + r] = inverse_out[(top + r) * size + c] = sums[r];
        }
    }
}

static vcf_status invert_densely(const vcf_context *context, const vcf_design *design,
                                 const double *factor, double *inverse_out, double *within_out,
                                 vcf_arena *arena)
{
    const vcf_envelope *envelope = &design->envelope;
    const int size = envelope->size;
    const int64_t width = vcf_pad(size);
    double *solved = VCF_NEW(arena, double, size *width);
    double *scratch = VCF_NEW(arena, double, 2 * LINKED_ROWS * size);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    inversion work = {envelope, factor, width, solved};
    const double cost = 2 * (double)vcf_entry_count(envelope);
    VCF_TRY(vcf_run_chunks(context, vcf_cut(width, VCF_SOLVED_AT_ONCE), cost, invert_some, &work));
    vcf_mirror_lower(size, width, solved);
    for (int i = 0; i < size; i++)
        for (int j = vcf_first_column(envelope, i); j <= i; j++)
            within_out[vcf_row_offset(envelope, i) + j] = solved[i * width + j];
    link_both_sides(design, solved, width, scratch, inverse_out);
    return VCF_OK;
}

vcf_status vcf_invert(const vcf_context *context, const vcf_design *design, const double *factor,
                      double *inverse_out, double *within_out)
{
    vcf_arena arena = {0};
    return vcf_finish(&arena,
                      invert_densely(context, design, factor, inverse_out, within_out, &arena));
}

static double tolerance_at(double margin) { return fmin(fmax(1e-14 / margin, 1e-8), 1e-5); }

vcf_status vcf_deletion_init(vcf_deletion *deletion, const vcf_context *context,
                             const vcf_design *design, const vcf_mesh *mesh, const double *matrix,
                             const double *factor, double margin, vcf_arena *arena)
{
    const int size = design->envelope.size;
    double *within = VCF_NEW(arena, double, vcf_entry_count(&design->envelope));
    double *inverse = size <= VCF_MOST_DENSE ? VCF_NEW(arena, double, size *size) : NULL;
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    *deletion = (vcf_deletion){
        matrix, factor, within, inverse, vcf_row_limit(design, mesh), tolerance_at(margin)};
    return inverse ? vcf_invert(context, design, factor, inverse, within)
                   : vcf_invert_within(&design->envelope, factor, within);
}

/* Some units' scores and adjoints, and the fit that they are left out of. */
typedef struct {
    const vcf_context *context;
    const vcf_design *design;
    const double *factor, *penalty, *unknowns;
    int count;
    const double *scores, *adjoints; /* [unit][coefficient] */
} unit_block;

/* From [row][coefficient] to [unknown][width], where the rows run across. The scratch is as large,
 * and zero beyond the rows. */
static void to_unknowns(const vcf_design *design, int count, const double *rows, int64_t width,
                        double *scratch, double *unknowns_out)
{
    vcf_transpose(count, design->envelope.size, rows, width, scratch);
    vcf_to_unknowns(design, width, scratch, unknowns_out);
}

static vcf_status add_gradient(const unit_block *block, double *gradient, vcf_arena *arena)
{
    const vcf_envelope *envelope = &block->design->envelope;
    const int64_t size = envelope->size, width = vcf_pad(block->count);
    double *moves = VCF_NEW(arena, double, size *width),
           *pulls = VCF_NEW(arena, double, size *width);
    double *adjoints = VCF_NEW(arena, double, size *width);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    to_unknowns(block->design, block->count, block->scores, width, pulls, moves);
    to_unknowns(block->design, block->count, block->adjoints, width, pulls, adjoints);
    VCF_TRY(vcf_solve(block->context, envelope, 1, block->factor, (int)width, moves));
    VCF_TRY(vcf_solve(block->context, envelope, 1, block->factor, (int)width, adjoints));
    for (int64_t i = 0; i < size; i++)
        for (int64_t at = i * width; at < (i + 1) * width; at++)
            moves[at] = block->unknowns[i] - moves[at];
    VCF_TRY(vcf_multiply_block(block->context, envelope, block->penalty, width, moves, pulls));
    for (int64_t i = 0; i < size; i++)
        gradient[i] += 2 * vcf_dot(block->count, adjoints + i * width, pulls + i * width);
    return VCF_OK;
}

/* Scores and adjoints are [unit][padded unknown]. */
static vcf_status add_expansion(const vcf_context *context, int size, int count,
                                const double *scores, const double *adjoints, double *expansion,
                                vcf_arena *arena)
{
    const int64_t width = vcf_pad(size);
    double *products = VCF_NEW(arena, double, size *width);
    if (!products)
        return VCF_OUT_OF_MEMORY;
    VCF_TRY(vcf_multiply_dense(
        context, size, (vcf_product){scores, adjoints, 1, width, count, width, 0, products}));
    for (int64_t unit = 0; unit < count; unit++)
        for (int i = 0; i < size; i++)
            expansion[i] += adjoints[unit * width + i];
    for (int64_t i = 0; i < size; i++)
        for (int j = 0; j < size; j++)
            expansion[(i + 1) * size + j] += products[i * width + j];
    return VCF_OK;
}

/* From the expansion of vcf_subject_outputs. */
static vcf_status add_subjects_expansion(const vcf_design *design, double *by_coefficient,
                                         double *expansion, vcf_arena *arena)
{
    const int64_t size = design->envelope.size;
    double *halfway = VCF_NEW(arena, double, size *size);
    if (!halfway)
        return VCF_OUT_OF_MEMORY;
    for (int c = 0; c < size; c++)
        vcf_add_to_unknowns(design, c, by_coefficient[size * size + c], 1, expansion);
    vcf_to_unknowns(design, size, by_coefficient, halfway);
    vcf_transpose(size, size, halfway, size, by_coefficient);
    vcf_to_unknowns(design, size, by_coefficient, halfway);
    vcf_add_multiple(size * size, 1, halfway, expansion + size);
    return VCF_OK;
}

static vcf_status score_subjects(const vcf_context *context, const vcf_rows *rows,
                                 const vcf_design *design, const vcf_mesh *mesh,
                                 const double *matrix, const double *rhs, const double *penalty,
                                 vcf_detail detail, double *score, vcf_arena *arena)
{
    const vcf_envelope *envelope = &design->envelope;
    const int size = envelope->size;
    const int64_t n_entries = vcf_entry_count(envelope);
    int64_t step = rows->n_subjects;
    vcf_subject_outputs outputs = {0};
    if (detail == VCF_WITH_EXPANSION)
        outputs.expansion = VCF_NEW(arena, double, (int64_t)(size + 1) * size);
    if (detail == VCF_WITH_GRADIENT) {
        step = vcf_min(step, 1 + BLOCK_DOUBLES / size);
        outputs.scores = VCF_NEW(arena, double, step *size);
        outputs.adjoints = VCF_NEW(arena, double, step *size);
    }
    double *whole = VCF_NEW(arena, double, n_entries), *factor = VCF_NEW(arena, double, n_entries);
    double *unknowns = VCF_NEW(arena, double, size);
    double *coefficients = VCF_NEW(arena, double, size);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    for (int64_t at = 0; at < n_entries; at++)
        factor[at] = whole[at] = matrix[at] + penalty[at];
    double margin;
    VCF_TRY(vcf_factor(context, envelope, 1, 0, factor, &margin));
    if (!(margin > 0)) {
        *score = INFINITY;
        return VCF_OK;
    }
    vcf_solve_one(envelope, factor, memcpy(unknowns, rhs, (size_t)size * sizeof(double)));
    for (int c = 0; c < size; c++)
        coefficients[c] = vcf_coefficient(design, c, 1, unknowns);
    const int substitutes = !outputs.expansion && vcf_suits_substitution(rows, design);
    vcf_deletion deletion = {.factor = factor, .tolerance = tolerance_at(margin)};
    if (!substitutes)
        VCF_TRY(vcf_deletion_init(&deletion, context, design, mesh, whole, factor, margin, arena));

    for (int64_t first = 0; first < rows->n_subjects && !isinf(*score); first += step) {
        vcf_rows some = *rows;
        some.starts += first;
        some.n_subjects = vcf_min(step, rows->n_subjects - first);
        VCF_TRY((substitutes ? vcf_substitution_pass : vcf_subject_pass)(
            context, &some, design, mesh, coefficients, &deletion, &outputs));
        *score += outputs.n_essential ? (double)INFINITY : outputs.loss;
        if (detail == VCF_LOSS_ONLY || outputs.n_essential)
            continue;
        if (outputs.expansion)
            return add_subjects_expansion(design, outputs.expansion, score + 1, arena);
        const unit_block block = {context,        design,          factor,
                                  penalty,        unknowns,        (int)some.n_subjects,
                                  outputs.scores, outputs.adjoints};
        vcf_arena temporary = {0};
        VCF_TRY(vcf_finish(&temporary, add_gradient(&block, score + 1, &temporary)));
    }
    return VCF_OK;
}

vcf_status vcf_score_subjects(const vcf_context *context, const vcf_rows *rows,
                              const vcf_design *design, const vcf_mesh *mesh, const double *matrix,
                              const double *rhs, const double *penalty, vcf_detail detail,
                              double *score)
{
    vcf_arena arena = {0};
    return vcf_finish(&arena, score_subjects(context, rows, design, mesh, matrix, rhs, penalty,
                                             detail, score, &arena));
}

static vcf_status expand_folds(const vcf_context *context, const vcf_envelope *envelope,
                               const vcf_folds *folds, const double *matrix, const double *rhs,
                               double *expansion, vcf_arena *arena)
{
    const int64_t size = envelope->size, width = vcf_pad(size);
    double *whole = VCF_NEW(arena, double, vcf_entry_count(envelope));
    double *scores = VCF_NEW(arena, double, folds->count *width);
    double *adjoints = VCF_NEW(arena, double, folds->count *width);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    for (int64_t at = 0; at < vcf_entry_count(envelope); at++)
        whole[at] = matrix[at] + folds->penalty[at];
    for (int64_t fold = 0; fold < folds->count; fold++) {
        double *score = scores + fold * width;
        vcf_multiply(envelope, 1, 1, whole, folds->unknowns + fold * size, score);
        vcf_multiply(envelope, 1, 1, whole, folds->steps + fold * size, adjoints + fold * width);
        for (int i = 0; i < size; i++)
            score[i] = rhs[i] - score[i];
    }
    return add_expansion(context, envelope->size, folds->count, scores, adjoints, expansion, arena);
}

static vcf_status score_folds(const vcf_context *context, const vcf_envelope *envelope,
                              vcf_folds folds, const double *matrix, const double *rhs,
                              double squares, vcf_detail detail, double *score, vcf_arena *arena)
{
    const int64_t size = envelope->size;
    folds.margins = VCF_NEW(arena, double, folds.count);
    folds.explained = VCF_NEW(arena, double, folds.count);
    if (detail == VCF_WITH_GRADIENT)
        folds.gradients = VCF_NEW(arena, double, folds.count *size);
    if (detail == VCF_WITH_EXPANSION) {
        folds.unknowns = VCF_NEW(arena, double, folds.count *size);
        folds.steps = VCF_NEW(arena, double, folds.count *size);
    }
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    VCF_TRY(vcf_score_folds(context, envelope, &folds));
    for (int fold = 0; fold < folds.count; fold++) {
        if (!(folds.margins[fold] > 0 && isfinite(folds.explained[fold]))) {
            *score = INFINITY;
            return VCF_OK;
        }
        squares -= folds.explained[fold];
        for (int i = 0; folds.gradients && i < size; i++)
            score[1 + i] += folds.gradients[fold * size + i];
    }
    *score += fmax(squares, 0);
    return folds.steps ? expand_folds(context, envelope, &folds, matrix, rhs, score + 1, arena)
                       : VCF_OK;
}

vcf_status vcf_score_all_folds(const vcf_context *context, const vcf_envelope *envelope,
                               const vcf_folds *folds, const double *matrix, const double *rhs,
                               double squares, vcf_detail detail, double *score)
{
    vcf_arena arena = {0};
    return vcf_finish(&arena, score_folds(context, envelope, *folds, matrix, rhs, squares, detail,
                                          score, &arena));
}
