#include "bends.h"

#include <math.h>
#include <string.h>

#include "dispatch.h"
#include "envelope.h"

/* From here on the caller's eigensolver is worth its call, and a step takes long enough to poll. */
enum { LEAST_LARGE_BLOCK = 96, LEAST_POLLED_SIZE = 200 };

static int curve_of_bend(const vcf_penalties *penalties, int unknown)
{
    const int64_t diagonal = vcf_row_offset(&penalties->envelope, unknown) + unknown;
    return penalties->roughness[diagonal] > 0 ? penalties->curve_of[unknown] : -1;
}

int vcf_most_bends(const vcf_penalties *penalties)
{
    int most = 0;
    for (int curve = 0; curve < penalties->n_curves; curve++) {
        int count = 0;
        for (int unknown = 0; unknown < penalties->envelope.size; unknown++)
            count += curve_of_bend(penalties, unknown) == curve;
        most = count > most ? count : most;
    }
    return most;
}

int vcf_has_own_gram(const vcf_penalties *penalties)
{
    int64_t at = vcf_entry_count(&penalties->envelope);
    while (at > 0 && penalties->gram[at - 1] == penalties->matrix[at - 1])
        at--;
    return at == 0;
}

double vcf_middle(const vcf_penalties *penalties, int curve)
{
    return (penalties->lower[curve] + log(VCF_NEARLY_STRAIGHT)) / 2;
}

static int count_of(const vcf_bends *bends, int curve)
{
    return bends->firsts[curve + 1] - bends->firsts[curve];
}

static void order_coordinates(vcf_bends *bends)
{
    const int n_curves = bends->penalties->n_curves;
    for (int curve = 0, next = 0; curve <= n_curves; curve++) {
        bends->firsts[curve] = next;
        for (int unknown = 0; unknown < bends->size; unknown++)
            if (curve_of_bend(bends->penalties, unknown) == (curve < n_curves ? curve : -1))
                bends->unknown_of[next++] = unknown;
    }
}

static vcf_status factor_roughness(vcf_bends *bends, int curve, vcf_arena *arena)
{
    const vcf_envelope *envelope = &bends->penalties->envelope;
    const vcf_envelope triangle = {count_of(bends, curve), bends->triangle.row_starts};
    const int *own = bends->unknown_of + bends->firsts[curve];
    double *root = bends->roots[curve] = VCF_NEW(arena, double, vcf_entry_count(&triangle));
    if (!root)
        return VCF_OUT_OF_MEMORY;
    if (!triangle.size)
        return VCF_INVALID_ARGUMENT;
    for (int i = 0; i < triangle.size; i++)
        for (int j = 0; j <= i; j++)
            if (own[j] >= vcf_first_column(envelope, own[i]))
                root[triangle.row_starts[i] + j] =
                    bends->penalties->roughness[vcf_row_offset(envelope, own[i]) + own[j]];
    return vcf_cholesky(&triangle, root) ? VCF_OK : VCF_SINGULAR;
}

/* From [unknown][width] to [coordinate][width]. A curve's coordinates are its root's transpose
 * times its bends. */
static void to_coordinates(const vcf_bends *bends, int64_t width, const double *values, double *out)
{
    const int n_curves = bends->penalties->n_curves;
    memset(out, 0, (size_t)(bends->size * width) * sizeof(double));
    for (int curve = 0; curve < n_curves; curve++)
        for (int i = 0, first = bends->firsts[curve]; i < count_of(bends, curve); i++) {
            const double *row = bends->roots[curve] + bends->triangle.row_starts[i];
            for (int j = 0; j <= i; j++)
                vcf_add_multiple(width, j < i ? row[j] : 1 / row[j],
                                 values + bends->unknown_of[first + i] * width,
                                 out + (first + j) * width);
        }
    for (int c = bends->firsts[n_curves]; c < bends->size; c++)
        vcf_add_multiple(width, 1, values + bends->unknown_of[c] * width, out + c * width);
}

vcf_status vcf_factor_penalised(const vcf_context *context, const vcf_penalties *penalties,
                                const double *strengths, double *factor_out)
{
    const vcf_envelope *envelope = &penalties->envelope;
    for (int i = 0; i < envelope->size; i++) {
        const int curve = penalties->curve_of[i];
        const double strength = curve < 0 ? 0 : strengths[curve];
        for (int64_t at = envelope->row_starts[i]; at < envelope->row_starts[i + 1]; at++)
            factor_out[at] = penalties->matrix[at] + strength * penalties->roughness[at];
    }
    double margin;
    VCF_TRY(vcf_factor(context, envelope, 1, 0, factor_out, &margin));
    return margin > 0 ? VCF_OK : VCF_SINGULAR;
}

static vcf_status invert(vcf_bends *bends, vcf_arena *arena)
{
    const vcf_penalties *penalties = bends->penalties;
    const vcf_envelope *envelope = &penalties->envelope;
    const int size = bends->size, n_curves = penalties->n_curves;
    const int64_t width = bends->width;
    double *factor = VCF_NEW(arena, double, vcf_entry_count(envelope));
    double *unknowns = VCF_NEW(arena, double, size), *solved = VCF_NEW(arena, double, size *width);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    VCF_TRY(vcf_factor_penalised(bends->context, penalties, bends->strengths, factor));
    vcf_solve_one(envelope, factor,
                  memcpy(unknowns, penalties->rhs, (size_t)size * sizeof(double)));
    bends->loss = penalties->squares;
    for (int i = 0; i < size; i++)
        bends->loss -= unknowns[i] * penalties->rhs[i];
    to_coordinates(bends, 1, unknowns, bends->estimate);

    for (int curve = 0; curve < n_curves; curve++)
        for (int i = 0, first = bends->firsts[curve]; i < count_of(bends, curve); i++) {
            const double *row = bends->roots[curve] + bends->triangle.row_starts[i];
            for (int j = 0; j <= i; j++)
                solved[bends->unknown_of[first + i] * width + first + j] =
                    j < i ? row[j] : 1 / row[j];
        }
    for (int c = bends->firsts[n_curves]; c < size; c++)
        solved[bends->unknown_of[c] * width + c] = 1;
    VCF_TRY(vcf_solve(bends->context, envelope, 1, factor, (int)width, solved));
    to_coordinates(bends, width, solved, bends->inverse);
    return VCF_OK;
}

vcf_status vcf_bends_init(vcf_bends *bends, const vcf_context *context,
                          const vcf_penalties *penalties, const double *strengths, vcf_arena *arena)
{
    const int size = penalties->envelope.size, n_curves = penalties->n_curves;
    const int most = vcf_most_bends(penalties);
    const int64_t width = vcf_pad(size), stride = vcf_pad(most);
    *bends = (vcf_bends){.context = context, .penalties = penalties, .size = size};
    bends->most_bends = most;
    bends->width = width;
    bends->has_own_gram = vcf_has_own_gram(penalties);
    bends->firsts = VCF_NEW(arena, int, n_curves + 1);
    bends->unknown_of = VCF_NEW(arena, int, size);
    bends->roots = VCF_NEW(arena, double *, n_curves);
    bends->triangle = vcf_full_envelope(size, arena);
    bends->inverse = VCF_NEW(arena, double, size *width);
    bends->estimate = VCF_NEW(arena, double, size);
    bends->strengths = VCF_NEW(arena, double, n_curves);
    bends->variances = VCF_NEW(arena, double, most);
    bends->information = VCF_NEW(arena, double, most);
    bends->scores = VCF_NEW(arena, double, most);
    bends->turns = VCF_NEW(arena, double, most *most);
    bends->rows = VCF_NEW(arena, double, most *width);
    bends->directions = VCF_NEW(arena, double, size *stride);
    bends->scratch = VCF_NEW(arena, double, (width + 2) * stride);
    if (arena->failed || !vcf_kernels_for(context->isa))
        return arena->failed ? VCF_OUT_OF_MEMORY : VCF_INVALID_ARGUMENT;
    order_coordinates(bends);

    /* Subtracting a middling penalty loses few digits at either end of the range. */
    for (int curve = 0; curve < n_curves; curve++) {
        VCF_TRY(factor_roughness(bends, curve, arena));
        const double middle = exp(vcf_middle(penalties, curve));
        bends->strengths[curve] = strengths ? fmin(strengths[curve], middle) : middle;
    }
    vcf_arena temporary = {0};
    VCF_TRY(vcf_finish(&temporary, invert(bends, &temporary)));
    for (int curve = 0; strengths && curve < n_curves; curve++)
        if (strengths[curve] > bends->strengths[curve]) {
            VCF_TRY(vcf_bends_focus(bends, curve));
            VCF_TRY(vcf_bends_move(bends, strengths[curve]));
        }
    return VCF_OK;
}

vcf_status vcf_bends_focus(vcf_bends *bends, int curve)
{
    const vcf_context *context = bends->context;
    const int count = bends->count = count_of(bends, curve), first = bends->firsts[curve];
    const int64_t width = bends->width;
    double *own = bends->inverse + first * width;
    double *variances = bends->variances, *turns = bends->turns, *scaled = bends->scratch;
    bends->curve = curve;
    bends->stride = vcf_pad(count);
    if (bends->size > LEAST_POLLED_SIZE && context->interrupted &&
        context->interrupted(context->user))
        return VCF_INTERRUPTED;

    for (int c = first; c < bends->size; c++)
        for (int j = 0; j < vcf_min(count, c - first); j++)
            own[j * width + c] = bends->inverse[c * width + first + j];
    for (int i = 0; i < count; i++)
        memcpy(turns + i * count, own + i * width + first, (size_t)count * sizeof(double));
    if (count >= LEAST_LARGE_BLOCK && bends->penalties->eigensolver)
        VCF_TRY(bends->penalties->eigensolver(context->user, count, turns, variances));
    else
        vcf_eigen(count, turns, variances, bends->scratch);
    for (int k = 0; k < count; k++) {
        variances[k] = fmax(variances[k], 1e-15 * variances[count - 1]);
        bends->information[k] = fmax(1 / variances[k] - bends->strengths[curve], 0);
        bends->scores[k] = 0;
        for (int j = 0; j < count; j++) {
            scaled[k * count + j] = turns[k * count + j] / variances[k];
            bends->scores[k] += scaled[k * count + j] * bends->estimate[first + j];
        }
    }
    VCF_TRY(vcf_multiply_dense(context, count,
                               (vcf_product){scaled, own, count, 1, count, width, 0, bends->rows}));
    for (int k = 0; k < count; k++)
        memcpy(bends->rows + k * width + first, turns + k * count, (size_t)count * sizeof(double));
    return VCF_OK;
}

double vcf_bends_top(const vcf_bends *bends)
{
    const double middle = exp(vcf_middle(bends->penalties, bends->curve));
    return log(bends->information[0] + middle) + VCF_BEYOND_INFORMATION;
}

vcf_status vcf_bends_move(vcf_bends *bends, double strength)
{
    const int count = bends->count, first = bends->firsts[bends->curve];
    const int64_t width = bends->width;
    double *inverse = bends->inverse, *scaled = bends->scratch;
    if (isinf(strength)) {
        strength = exp(vcf_bends_top(bends) + 2);
        if (bends->strengths[bends->curve] > strength / 2)
            return VCF_OK;
    }
    if (strength == bends->strengths[bends->curve])
        return VCF_OK;
    bends->strengths[bends->curve] = strength;

    for (int k = 0; k < count; k++) {
        const double change = 1 / (bends->information[k] + strength) - bends->variances[k];
        for (int64_t c = 0; c < width; c++)
            scaled[k * width + c] = change * bends->rows[k * width + c];
        vcf_add_multiple(bends->size, bends->scores[k], scaled + k * width, bends->estimate);
        bends->loss -= change * bends->scores[k] * bends->scores[k];
    }
    const vcf_product update = {bends->rows, scaled, 1, width, count, width, 1, inverse};
    vcf_kernels_for(bends->context->isa)->multiply_lower(&update, 0, bends->size);

    /* The curve's own entries may have shrunk by many powers of ten, so they are made afresh. */
    memset(bends->estimate + first, 0, (size_t)count * sizeof(double));
    for (int k = 0; k < count; k++) {
        for (int j = 0; j < count; j++)
            scaled[k * count + j] =
                bends->turns[k * count + j] / (bends->information[k] + strength);
        vcf_add_multiple(count, bends->scores[k], scaled + k * count, bends->estimate + first);
    }
    VCF_TRY(vcf_multiply_dense(
        bends->context, count,
        (vcf_product){scaled, bends->rows, 1, count, count, width, 0, inverse + first * width}));
    for (int c = first + count; c < bends->size; c++)
        for (int j = first; j < first + count; j++)
            inverse[c * width + j] = inverse[j * width + c];
    return VCF_OK;
}

void vcf_bends_directions(vcf_bends *bends)
{
    const int64_t stride = bends->stride;
    for (int c = 0; c < bends->size; c++)
        for (int k = 0; k < stride; k++)
            bends->directions[bends->unknown_of[c] * stride + k] =
                k < bends->count ? bends->rows[k * bends->width + c] : 0;
    for (int curve = 0; curve < bends->penalties->n_curves; curve++) {
        const int *own = bends->unknown_of + bends->firsts[curve];
        for (int i = count_of(bends, curve) - 1; i >= 0; i--) {
            const double *row = bends->roots[curve] + bends->triangle.row_starts[i];
            double *solved = bends->directions + own[i] * stride;
            for (int k = 0; k < stride; k++)
                solved[k] *= row[i];
            for (int j = 0; j < i; j++)
                vcf_add_multiple(stride, -row[j], solved, bends->directions + own[j] * stride);
        }
    }
}

void vcf_bends_forms(const vcf_bends *bends, const vcf_envelope *envelope, const double *matrix,
                     double *forms_out)
{
    vcf_kernels_for(bends->context->isa)
        ->find_forms(envelope, matrix, bends->stride, bends->directions, forms_out);
}

/* The penalised equations take a direction to a multiple of its turn. So the data's part of them
 * takes it to this multiple of its coordinates in each curve, and to zero in the other unknowns. */
static double pull(const vcf_bends *bends, int k, int curve)
{
    return curve == bends->curve ? bends->information[k] : -bends->strengths[curve];
}

void vcf_bends_times_gram(vcf_bends *bends)
{
    const vcf_penalties *penalties = bends->penalties;
    const int64_t stride = bends->stride;
    if (!bends->has_own_gram) {
        vcf_kernels_for(bends->context->isa)
            ->multiply_banded(&penalties->envelope, penalties->gram, stride, bends->directions,
                              bends->scratch);
        return;
    }
    memset(bends->scratch, 0, (size_t)(bends->size * stride) * sizeof(double));
    for (int curve = 0; curve < penalties->n_curves; curve++) {
        const int first = bends->firsts[curve], *own = bends->unknown_of + first;
        for (int k = 0; k < bends->count; k++) {
            const double multiple = pull(bends, k, curve);
            for (int i = 0; i < count_of(bends, curve); i++)
                bends->scratch[own[i] * stride + k] =
                    multiple * bends->rows[k * bends->width + first + i];
        }
        for (int i = count_of(bends, curve) - 1; i >= 0; i--) {
            const double *row = bends->roots[curve] + bends->triangle.row_starts[i];
            double *product = bends->scratch + own[i] * stride;
            const double diagonal = 1 / row[i];
            for (int k = 0; k < stride; k++)
                product[k] *= diagonal;
            for (int j = 0; j < i; j++)
                vcf_add_multiple(stride, row[j], bends->scratch + own[j] * stride, product);
        }
    }
}

void vcf_bends_fold(const vcf_bends *bends, const double *square, double *triangle_out)
{
    for (int64_t i = 0, size = bends->size; i < size; i++)
        for (int64_t j = 0; j <= i; j++)
            *triangle_out++ = (square[i * size + j] + square[j * size + i]) / 2;
}

double vcf_bends_variance(vcf_bends *bends, const double *functional)
{
    double *weights = bends->scratch, variance = 0;
    for (int c = 0; c < bends->size; c++)
        weights[c] = functional[bends->unknown_of[c]];
    for (int curve = 0; curve < bends->penalties->n_curves; curve++) {
        double *own = weights + bends->firsts[curve];
        for (int i = 0; i < count_of(bends, curve); i++) {
            const double *row = bends->roots[curve] + bends->triangle.row_starts[i];
            for (int j = 0; j < i; j++)
                own[i] -= row[j] * own[j];
            own[i] *= row[i];
        }
    }
    for (int a = 0; a < bends->size; a++)
        for (int b = 0; weights[a] != 0 && b <= a; b++)
            variance +=
                (b < a ? 2 : 1) * weights[a] * weights[b] * bends->inverse[a * bends->width + b];
    return variance;
}
