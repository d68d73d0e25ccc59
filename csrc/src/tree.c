/* A binary tree over the rows in order of time, in which each cell is compressed to a few sources.
 *
 * Interpolating a function f at Chebyshev points x_s turns the sum of f(t_j) z_j over a cell into
 * the sum of f(x_s) Z_s, where Z_s adds up the z_j by their Lagrange weights. Within its window a
 * compact kernel times a power is a polynomial, so this is exact; for the Gaussians it is good to
 * 1e-13 on cells no wider than 1.5 bandwidths. Cells end at their outermost rows and never split
 * a tie, so clumped times cancel nothing. The tree does not depend on the bandwidth. */
#include "tree.h"

#include <math.h>
#include <stdlib.h>

#include "parallel.h"

enum { LEAST_LEAF_ROWS = 32, BRANCH_ROWS = 1 << 15 };
/* Beyond this, writing the cells costs more than the rows at the windows' edges that they save. */
enum { MOST_ROWS_FOR_SMALL_LEAVES = 1 << 18 };

typedef struct {
    vcf_tree *tree;
    int width;
    int64_t leaf_rows, n_cells, n_stored;
    double *offsets, *products;    /* of all cells; null while counting */
    int64_t *branches, n_branches; /* cells that are filled in parallel */
} tree_builder;

int vcf_smoother_is_valid(const vcf_smoother *smoother)
{
    return (unsigned)smoother->window <= VCF_GAUSSIAN4 && smoother->degree >= 0 &&
           smoother->degree <= VCF_MAX_LOCAL_DEGREE && smoother->n_terms > 0 &&
           smoother->n_responses > 0 && smoother->n_rows > 0 && smoother->period >= 0;
}

int64_t vcf_window_size(const vcf_smoother *smoother)
{
    return (2 * smoother->degree + 1) * vcf_product_width(smoother);
}

static int sources_needed(const vcf_smoother *smoother)
{
    static const int kernel_degree[] = {[VCF_EPANECHNIKOV] = 2, [VCF_BIWEIGHT] = 4,
                                        [VCF_TRIWEIGHT] = 6,    [VCF_TRICUBE] = 9,
                                        [VCF_TRIANGULAR] = 1,   [VCF_UNIFORM] = 0};
    if (vcf_is_gaussian(smoother->window))
        return VCF_MAX_SOURCES;
    return kernel_degree[smoother->window] + 2 * smoother->degree + 1;
}

static double time_of(const tree_builder *builder, int64_t row)
{
    return vcf_time_at(&builder->tree->smoother, row);
}

/* The first row whose time is at least, or with `beyond` more than, that of `row`. */
static int64_t edge_of_tie(const tree_builder *builder, int64_t low, int64_t high, int64_t row,
                           int beyond)
{
    double time = time_of(builder, row);
    while (low < high) {
        int64_t middle = low + (high - low) / 2;
        if (beyond ? time_of(builder, middle) <= time : time_of(builder, middle) < time)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* The border between times that is nearest the middle row, or 0 for a leaf. */
static int64_t split_row(const tree_builder *builder, int64_t first, int64_t end)
{
    if (end - first <= builder->leaf_rows || !(time_of(builder, first) < time_of(builder, end - 1)))
        return 0;
    int64_t middle = first + (end - first) / 2;
    if (time_of(builder, middle - 1) != time_of(builder, middle))
        return middle;
    int64_t before = edge_of_tie(builder, first, middle, middle, 0);
    int64_t after = edge_of_tie(builder, middle, end, middle, 1);
    return after == end || (before > first && middle - before <= after - middle) ? before : after;
}

/* Lays out the cell and those below it. Until there is room for them it only counts. */
static void lay_out(tree_builder *builder, int64_t first, int64_t end, int within_branch)
{
    int64_t index = builder->n_cells++, split = split_row(builder, first, end);
    vcf_cell cell = {
        time_of(builder, first), time_of(builder, end - 1), first, end, 0, 0, NULL, NULL};
    int starts_branch = !within_branch && (end - first <= BRANCH_ROWS || !split);
    if (starts_branch && builder->branches)
        builder->branches[builder->n_branches] = index;
    builder->n_branches += starts_branch;
    if (split) {
        lay_out(builder, first, split, within_branch || starts_branch);
        cell.second_child = builder->n_cells;
        lay_out(builder, split, end, within_branch || starts_branch);
    }
    if (builder->products) {
        cell.offsets = builder->offsets + builder->n_stored;
        cell.products = builder->products + builder->n_stored * builder->width;
        builder->tree->cells[index] = cell;
    }
    builder->n_stored += cell.earliest < cell.latest ? builder->tree->n_sources : 1;
}

static vcf_status fill_branch(vcf_job_task task)
{
    const tree_builder *builder = task.data;
    return task.kernels->fill_cell(builder->tree, builder->branches[task.index]);
}

static vcf_status fill_cells(const vcf_context *context, tree_builder *builder)
{
    int64_t n_rows = vcf_min(builder->tree->smoother.n_rows, BRANCH_ROWS);
    double cost = (double)(n_rows * builder->width * builder->tree->n_sources);
    vcf_status status =
        vcf_run_chunks(context, vcf_cut(builder->n_branches, 1), cost, fill_branch, builder);
    if (status != VCF_OK)
        return status;
    builder->branches[0] = 0; /* what is left is the trunk, from the root */
    return vcf_run_chunks(context, vcf_cut(1, 1), cost, fill_branch, builder);
}

static void choose_points(vcf_tree *tree)
{
    const int n = tree->n_sources = sources_needed(&tree->smoother);
    for (int s = 0; s < n; s++)
        tree->points[s] = cos(acos(-1) * (s + 0.5) / n);
    for (int s = 0; s < n; s++) {
        tree->point_scales[s] = 1;
        for (int other = 0; other < n; other++)
            tree->point_scales[s] /= other == s ? 1 : tree->points[s] - tree->points[other];
    }
}

static vcf_status fill_tree(const vcf_context *context, vcf_tree *tree)
{
    const vcf_smoother *smoother = &tree->smoother;
    choose_points(tree);
    tree_builder builder = {.tree = tree,
                            .width = vcf_product_width(smoother),
                            .leaf_rows = vcf_max(LEAST_LEAF_ROWS, 4 * tree->n_sources)};
    if (smoother->n_rows > MOST_ROWS_FOR_SMALL_LEAVES)
        builder.leaf_rows = VCF_MAX_GATHERED;
    lay_out(&builder, 0, smoother->n_rows, 0);

    vcf_arena *arena = &tree->arena;
    tree->cells = VCF_NEW(arena, vcf_cell, builder.n_cells);
    tree->totals = VCF_NEW(arena, double, smoother->n_terms);
    builder.offsets = VCF_NEW(arena, double, builder.n_stored);
    builder.products = VCF_NEW(arena, double, builder.n_stored *builder.width);
    builder.branches = VCF_NEW(arena, int64_t, builder.n_branches);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    builder.n_cells = builder.n_stored = builder.n_branches = 0;
    lay_out(&builder, 0, smoother->n_rows, 0);
    vcf_status status = fill_cells(context, &builder);

    for (int s = 0; s < tree->cells->n_sources; s++)
        for (int term = 0; term < smoother->n_terms; term++)
            tree->totals[term] +=
                tree->cells->products[s * builder.width + vcf_pair_index(term, term)];
    return status;
}

vcf_status vcf_tree_create(const vcf_context *context, const vcf_smoother *smoother,
                           const int32_t *multiplicity, vcf_tree **tree_out)
{
    *tree_out = NULL;
    if (!vcf_smoother_is_valid(smoother))
        return VCF_INVALID_ARGUMENT;
    vcf_tree *tree = malloc(sizeof *tree);
    if (!tree)
        return VCF_OUT_OF_MEMORY;
    *tree = (vcf_tree){.smoother = *smoother, .multiplicity = multiplicity};
    vcf_status status = fill_tree(context, tree);
    if (status == VCF_OK)
        *tree_out = tree;
    else
        vcf_tree_destroy(tree);
    return status;
}

void vcf_tree_destroy(vcf_tree *tree)
{
    if (tree)
        vcf_release(&tree->arena);
    free(tree);
}
