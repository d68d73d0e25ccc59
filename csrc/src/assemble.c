/* From moments to the banded blocks of U'WU.
 *
 * On a span, two B-splines with tables a and b multiply to the sum of a[k] b[l] u^(k + l)
 * (1 - u)^(2 degree - k - l). Their weighted sum over rows is therefore a' M b, with M the Hankel
 * matrix of the span's moments. The tables are non-negative, so this step cancels nothing. */
#include <string.h>

#include "design.h"
#include "envelope.h"
#include "moments.h"
#include "parallel.h"

typedef double block_matrix[VCF_MAX_ORDER][VCF_MAX_ORDER];

static inline void add_products(int order, const vcf_span_table *a, const vcf_span_table *b,
                                const double *moments, block_matrix block)
{
    for (int i = 0; i < order; i++) {
        double row[VCF_MAX_ORDER] = {0};
        for (int k = 0; k < order; k++)
            for (int l = 0; l < order; l++)
                row[l] += a->weights[i][k] * moments[k + l];
        for (int j = 0; j < order; j++)
            for (int l = 0; l < order; l++)
                block[i][j] += row[l] * b->weights[j][l];
    }
}

static inline void add_block(int order, const vcf_envelope *envelope, const vcf_linked *a,
                             const vcf_linked *b, block_matrix block, double *gram)
{
    for (int p = 0; p < a->count; p++) {
        double row[VCF_MAX_ORDER] = {0};
        for (int i = 0; i < order; i++)
            for (int j = 0; j < order; j++)
                row[j] += a->weights[p][i] * block[i][j];
        /* A term's own block holds both triangles; only one is stored. */
        for (int q = 0; q < (a == b ? p + 1 : b->count); q++) {
            double sum = 0;
            for (int j = 0; j < order; j++)
                sum += row[j] * b->weights[q][j];
            gram[vcf_symmetric_index(envelope, a->unknowns[p], b->unknowns[q])] += sum;
        }
    }
}

static inline void add_term_pair(int order, const vcf_layout *layout, int term_a, int term_b,
                                 const double *moments, int64_t span_size, double *gram)
{
    const vcf_span_table *a = layout->tables[term_a], *b = layout->tables[term_b];
    block_matrix block = {{0}};
    for (int span = 0; span < layout->n_spans; span++, moments += span_size) {
        add_products(order, &a[span], &b[span], moments, block);
        int next = span + 1;
        if (next == layout->n_spans || a[next].first != a[span].first ||
            b[next].first != b[span].first) {
            add_block(order, &layout->design->envelope,
                      &layout->linked[layout->offsets[term_a] + a[span].first],
                      &layout->linked[layout->offsets[term_b] + b[span].first], block, gram);
            memset(block, 0, sizeof block);
        }
    }
}

/* The response acts as a term whose only basis function is the constant `one`. */
static void add_response_pair(const vcf_layout *layout, int term, const double *one,
                              const double *moments, int64_t span_size, double *rhs)
{
    for (int span = 0; span < layout->n_spans; span++, moments += span_size) {
        const vcf_span_table *table = &layout->tables[term][span];
        double lowered[VCF_MAX_ORDER] = {0};
        for (int k = 0; k <= layout->degree; k++)
            for (int l = 0; l <= layout->degree; l++)
                lowered[k] += one[l] * moments[k + l];
        for (int i = 0; i <= layout->design->bases[term].degree; i++) {
            double sum = 0;
            for (int k = 0; k <= layout->degree; k++)
                sum += table->weights[i][k] * lowered[k];
            vcf_add_to_unknowns(layout->design, layout->offsets[term] + table->first + i, sum, 1,
                                rhs);
        }
    }
}

/* The weights that write 1 as (u + (1 - u))^degree. */
static void fill_binomials(int degree, double *weights)
{
    weights[0] = 1;
    for (int k = 0; k < degree; k++)
        weights[k + 1] = weights[k] * (degree - k) / (k + 1);
}

double vcf_assemble_one(const vcf_layout *layout, const double *moments, double *gram_out,
                        double *rhs_out)
{
    const vcf_design *design = layout->design;
    int width = vcf_moment_width(layout->degree);
    int64_t span_size = vcf_span_size(design->n_terms + 1, layout->degree);
    memset(gram_out, 0, (size_t)vcf_entry_count(&design->envelope) * sizeof(double));
    memset(rhs_out, 0, (size_t)design->envelope.size * sizeof(double));

    double one[2 * VCF_MAX_ORDER];
    fill_binomials(layout->degree, one);
    for (int a = 0; a < design->n_terms; a++) {
        for (int b = a; b < design->n_terms; b++, moments += width)
            if (layout->degree == 3) /* a constant order lets the compiler unroll the usual case */
                add_term_pair(4, layout, a, b, moments, span_size, gram_out);
            else
                add_term_pair(layout->degree + 1, layout, a, b, moments, span_size, gram_out);
        add_response_pair(layout, a, one, moments, span_size, rhs_out);
        moments += width;
    }
    double squares = 0;
    fill_binomials(2 * layout->degree, one);
    for (int span = 0; span < layout->n_spans; span++)
        for (int k = 0; k <= 2 * layout->degree; k++)
            squares += one[k] * moments[span * span_size + k];
    return squares;
}

typedef struct {
    vcf_layout layout;
    int64_t set_size;
    const double *moments;
    double *grams, *rhs, *squares;
} assembly_work;

static vcf_status assemble_set(vcf_job_task task)
{
    const assembly_work *work = task.data;
    const int64_t set = task.index;
    const vcf_envelope *envelope = &work->layout.design->envelope;
    work->squares[set] = vcf_assemble_one(&work->layout, work->moments + set * work->set_size,
                                          work->grams + set * vcf_entry_count(envelope),
                                          work->rhs + set * envelope->size);
    return VCF_OK;
}

vcf_status vcf_assemble(const vcf_context *context, const vcf_design *design, const vcf_mesh *mesh,
                        int degree, int count, const double *moments, double *grams_out,
                        double *rhs_out, double *squares_out)
{
    assembly_work work = {.set_size = vcf_span_size(design->n_terms + 1, degree) * mesh->n_spans,
                          .moments = moments,
                          .grams = grams_out,
                          .rhs = rhs_out,
                          .squares = squares_out};
    vcf_arena arena = {0};
    vcf_status status = vcf_layout_init(&work.layout, design, mesh, degree, &arena);
    const double cost = 10.0 * design->links * (double)work.set_size;
    if (status == VCF_OK)
        status = vcf_run_chunks(context, vcf_cut(count, 1), cost, assemble_set, &work);
    return vcf_finish(&arena, status);
}
