/* Whole subjects that share a tile, and what their working correlation does to its rows. */
#pragma once

#include <math.h>
#include <string.h>

#include "../random_curves.h"
#include "../whitening.h"
#include "design_tile.h"

typedef struct {
    design_tile tile;
    int count;
    int64_t subjects[MAX_TILE_SUBJECTS];
    int starts[MAX_TILE_SUBJECTS + 1]; /* in the tile */
    /* What add_scores turns into the scores. Under independence these are the residuals. */
    double *score_values;
} subject_group;

typedef struct {
    const vcf_rows *rows;
    vcf_whitening whitening;
    double *root_weights; /* [tile row], or [row] of a subject that is larger */
    int indefinite;
} decorrelator;

static inline subject_group new_group(const vcf_subject_plan *plan, vcf_arena *arena)
{
    subject_group group = {.tile = new_design_tile(plan, arena)};
    group.score_values =
        plan->moments.rows->correlation ? VCF_NEW(arena, double, TILE_STRIDE) : group.tile.residual;
    return group;
}

static inline int rows_of(const subject_group *group, int i)
{
    return group->starts[i + 1] - group->starts[i];
}

static inline void load_group(subject_group *group, const vcf_subject_plan *plan,
                              int64_t first_subject, int count)
{
    const int64_t *starts = plan->moments.rows->starts + first_subject;
    load_subjects(&group->tile, plan, first_subject, count, plan->coefficients);
    group->count = count;
    for (int i = 0; i < count; i++) {
        group->subjects[i] = first_subject + i;
        group->starts[i + 1] = (int)(starts[i + 1] - starts[0]);
    }
}

/* Copies the subjects at these positions of a group. */
static inline void pick_subjects(const vcf_subject_plan *plan, const subject_group *group,
                                 const int *positions, int count, subject_group *picked_out)
{
    const design_tile from = group->tile, to = picked_out->tile;
    int sources[VCF_TILE_ROWS], n_rows = 0;
    for (int i = 0; i < count; i++) {
        for (int j = group->starts[positions[i]]; j < group->starts[positions[i] + 1]; j++) {
            to.rows.target[n_rows] = (int32_t)(i * plan->width);
            to.rows.span[n_rows] = from.rows.span[j];
            to.rows.weight[n_rows] = from.rows.weight[j];
            to.residual[n_rows] = from.residual[j];
            sources[n_rows++] = j;
        }
        picked_out->subjects[i] = group->subjects[positions[i]];
        picked_out->starts[i + 1] = n_rows;
    }
    picked_out->count = count;
    picked_out->tile.rows.count = n_rows;
    for (int at = 0; at < plan->design->n_terms * TILE_STRIDE; at += TILE_STRIDE)
        for (int j = 0; j < n_rows; j++)
            to.rows.columns[at + j] = from.rows.columns[at + sources[j]];
    for (int at = 0; at < plan->n_pieces * TILE_STRIDE; at += TILE_STRIDE)
        for (int j = 0; j < n_rows; j++) {
            to.basis[at + j] = from.basis[at + sources[j]];
            to.first[at + j] = from.first[at + sources[j]];
        }
}

/* Returns their residuals and score values to the group. */
static inline void put_back(const subject_group *picked, const int *positions, subject_group *group)
{
    for (int i = 0; i < picked->count; i++) {
        const int shift = group->starts[positions[i]] - picked->starts[i];
        for (int j = picked->starts[i]; j < picked->starts[i + 1]; j++) {
            group->tile.residual[j + shift] = picked->tile.residual[j];
            group->score_values[j + shift] = picked->score_values[j];
        }
    }
}

/* Replaces a subject's values by R^-1 times them. */
static inline void solve_correlation(decorrelator *room, int64_t subject, double *values)
{
    double *factors = room->whitening.factors;
    room->indefinite |= factors
                            ? !vcf_mixed_solve(room->rows, subject, factors, values)
                            : !vcf_correlation_solve(room->rows, subject, &room->whitening, values);
}

/* Writes w^-1/2 R^-1 w^1/2 times some values of the group's rows. */
static inline void decorrelate_group(decorrelator *room, const subject_group *group,
                                     const double *values, double *restrict solved_out)
{
    /* A weight that a subject's rows all share cancels. */
    const int n_rows = group->tile.rows.count, n_weighted = room->rows->weight.values ? n_rows : 0;
    double *restrict roots = room->root_weights;
    memcpy(solved_out, values, (size_t)n_rows * sizeof(double));
    for (int j = 0; j < n_weighted; j++)
        solved_out[j] *= roots[j] = sqrt(group->tile.rows.weight[j]);
    for (int i = 0; i < group->count; i++)
        solve_correlation(room, group->subjects[i], solved_out + group->starts[i]);
    for (int j = 0; j < n_weighted; j++)
        solved_out[j] /= roots[j];
}
