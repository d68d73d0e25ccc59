/* Replacing many sources by a few at Chebyshev points, as tree.c explains. */
#pragma once

#include <string.h>

#include "../tree.h"
#include "dense.h"

enum { USUAL_SOURCES = 5 }; /* of a local line under the Epanechnikov kernel */

/* Sources that wait to be compressed. Their offsets are from the start of the target's interval. */
typedef struct {
    const vcf_tree *tree;
    int count, width;
    double offsets[VCF_MAX_GATHERED];
    double *products;     /* [source][width] */
    double *row_products; /* [width] */
} source_list;

static inline source_list new_source_list(const vcf_tree *tree, vcf_arena *arena)
{
    source_list list = {.tree = tree, .width = vcf_product_width(&tree->smoother)};
    list.products = VCF_NEW(arena, double, (VCF_MAX_GATHERED + 1) * list.width);
    list.row_products = list.products ? list.products + VCF_MAX_GATHERED * list.width : NULL;
    return list;
}

/* Rows at one time make one source. */
static inline void gather_rows(source_list *list, int64_t first, int64_t end, double origin)
{
    const vcf_tree *tree = list->tree;
    const int64_t size = vcf_record_size(&tree->smoother);
    for (int64_t row = first; row < end; row++) {
        const double *record = tree->smoother.by_time + row * size;
        int is_tied = row > first && record[VCF_RECORD_TIME] == record[VCF_RECORD_TIME - size];
        double *products = list->products + (list->count - is_tied) * list->width;
        vcf_record_products(&tree->smoother, record, tree->multiplicity,
                            is_tied ? list->row_products : products);
        if (!is_tied)
            list->offsets[list->count++] = record[VCF_RECORD_TIME] - origin;
        for (int p = 0; is_tied && p < list->width; p++)
            products[p] += list->row_products[p];
    }
}

static inline void gather_cell(source_list *list, const vcf_cell *cell, double origin)
{
    for (int s = 0; s < cell->n_sources; s++)
        list->offsets[list->count + s] = cell->earliest - origin + cell->offsets[s];
    memcpy(list->products + list->count * list->width, cell->products,
           (size_t)(cell->n_sources * list->width) * sizeof(double));
    list->count += cell->n_sources;
}

static inline double point_offset(const vcf_tree *tree, int source, double length)
{
    return length / 2 * (1 + tree->points[source]);
}

/* Eight columns of the product, for all the usual sources at once. */
SPECIALIZED void weigh_line(const block_product p, int64_t column)
{
    vector sums[USUAL_SOURCES][LINE_VECTORS] = {{{0}}};
    for (int64_t j = 0; j < p.depth; j++)
        UNROLLED_FOR (int s = 0; s < USUAL_SOURCES; s++)
            UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                sums[s][v] += p.left[s * p.row_step + j] *
                              ((const vector *)(p.right + j * p.width + column))[v];
    UNROLLED_FOR (int s = 0; s < USUAL_SOURCES; s++)
        UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
            ((vector *)(p.out + s * p.width + column))[v] += sums[s][v];
}

SPECIALIZED void compress_to(int n, const source_list *list, double length, double *products)
{
    const double *points = list->tree->points, *scales = list->tree->point_scales;
    double weights[VCF_MAX_SOURCES][VCF_MAX_GATHERED];
    for (int j = 0; j < list->count; j += LANES) {
        /* Products of the distances to the earlier points, and then to the later ones. */
        const vector x = *(const vector *)(list->offsets + j) / (length / 2) - 1;
        vector earlier[VCF_MAX_SOURCES], product = broadcast(1);
        UNROLLED_FOR (int s = 0; s < n; s++) {
            earlier[s] = product * scales[s];
            product *= x - points[s];
        }
        product = broadcast(1);
        UNROLLED_FOR (int s = n - 1; s >= 0; s--) {
            *(vector *)&weights[s][j] = earlier[s] * product;
            product *= x - points[s];
        }
    }
    const block_product weighing = {
        weights[0], list->products, VCF_MAX_GATHERED, 1, list->count, list->width, 1, products};
    if (n == USUAL_SOURCES) {
        for (int64_t column = 0; column < list->width; column += 8)
            weigh_line(weighing, column);
        return;
    }
    for (int64_t column = 0; column < list->width; column += HELD_VECTORS * LANES) {
        int s = 0;
        for (; s + 4 <= n; s += 4)
            multiply_up_to(4, weighing, s, column, list->width);
        for (; s < n; s++)
            multiply_up_to(1, weighing, s, column, list->width);
    }
}

/* Adds the list, by its Lagrange weights, to the points of an interval, and empties it. */
static inline void compress_sources(source_list *list, double length, double *products)
{
    if (list->tree->n_sources == USUAL_SOURCES)
        compress_to(USUAL_SOURCES, list, length, products);
    else
        compress_to(list->tree->n_sources, list, length, products);
    list->count = 0;
}
