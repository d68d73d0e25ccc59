#include "window_plan.h"

static int first_coefficient(const vcf_subject_plan *plan, int q, int span)
{
    return plan->quads[q].offset + plan->pieces[plan->quads[q].piece].first[span];
}

/* Constants come first, so that they make one stretch. */
static void order_coefficients(const vcf_subject_plan *plan, vcf_windows *windows)
{
    int32_t *position_of = windows->position_of, next = 0;
    for (int c = 0; c < plan->n_coefficients; c++)
        position_of[c] = -1;
    for (int q = 0; q < plan->n_quads; q++)
        if (plan->design->bases[plan->quads[q].term].size == 1)
            position_of[plan->quads[q].offset] = next++;
    for (int span = 0; span < plan->moments.n_spans; span++) {
        for (int i = 0; i < VCF_QUAD; i++)
            for (int q = 0; q < plan->n_quads; q++)
                if (i < plan->quads[q].count &&
                    position_of[first_coefficient(plan, q, span) + i] < 0)
                    position_of[first_coefficient(plan, q, span) + i] = next++;
        windows->ends[span] = next;
    }
    for (int c = 0; c < plan->n_coefficients; c++)
        if (position_of[c] < 0)
            position_of[c] = next++;
}

/* `entry_at` is zero between uses, and meanwhile one more than the row's entry at a position. */
static void find_stretches(const vcf_subject_plan *plan, int span, int *entry_at,
                           vcf_windows *windows)
{
    int position = plan->n_coefficients, slot = 0, count = windows->firsts[span];
    for (int q = 0; q < plan->n_quads; q++)
        for (int i = 0; i < plan->quads[q].count; i++) {
            const int own = windows->position_of[first_coefficient(plan, q, span) + i];
            entry_at[own] = 1 + q * VCF_QUAD + i;
            position = own < position ? own : position;
        }
    for (int32_t *slots = windows->slots + span * plan->n_quads * VCF_QUAD;
         position < windows->ends[span]; position++) {
        if (!entry_at[position])
            continue;
        vcf_stretch stretch = {position, slot, 0};
        for (; entry_at[position]; entry_at[position++] = 0)
            slots[entry_at[position] - 1] = slot + stretch.length++;
        slot += VCF_QUAD * (int)vcf_divide_up(stretch.length, VCF_QUAD);
        windows->stretches[count++] = stretch;
    }
    windows->firsts[span + 1] = count;
    windows->n_slots = vcf_max(windows->n_slots, slot);
}

static vcf_windows *new_windows(const vcf_subject_plan *plan, vcf_arena *arena)
{
    const int64_t n_spans = plan->moments.n_spans, n_entries = n_spans * plan->n_quads * VCF_QUAD;
    vcf_windows *windows = VCF_NEW(arena, vcf_windows, 1);
    int *entry_at = VCF_NEW(arena, int, plan->n_coefficients + 1);
    if (arena->failed)
        return NULL;
    windows->position_of = VCF_NEW(arena, int32_t, plan->n_coefficients);
    windows->slots = VCF_NEW(arena, int32_t, n_entries);
    windows->stretches = VCF_NEW(arena, vcf_stretch, n_entries);
    windows->firsts = VCF_NEW(arena, int, n_spans + 1);
    windows->ends = VCF_NEW(arena, int, n_spans);
    if (arena->failed)
        return NULL;
    order_coefficients(plan, windows);
    for (int span = 0; span < n_spans; span++)
        find_stretches(plan, span, entry_at, windows);
    return windows;
}

double *vcf_pack_panels(const vcf_subject_plan *plan, const double *matrix, int64_t n_columns,
                        int is_square, vcf_arena *arena)
{
    const int32_t *position_of = plan->windows->position_of;
    const int64_t size = plan->n_coefficients, area = size * VCF_PANEL_COLUMNS;
    double *panels = VCF_NEW(arena, double, vcf_divide_up(n_columns, VCF_PANEL_COLUMNS) * area);
    int64_t *places = VCF_NEW(arena, int64_t, n_columns);
    if (arena->failed)
        return NULL;
    for (int64_t c = 0; c < n_columns; c++) {
        const int64_t column = is_square ? position_of[c] : c;
        places[c] = column / VCF_PANEL_COLUMNS * area + column % VCF_PANEL_COLUMNS;
    }
    for (int64_t row = 0; row < size; row++) {
        double *own = panels + position_of[row] * VCF_PANEL_COLUMNS;
        for (int64_t c = 0; c < n_columns; c++)
            own[places[c]] = matrix[row * n_columns + c];
    }
    return panels;
}

void vcf_pack_inverse(vcf_subject_plan *plan, const double *matrix, vcf_arena *arena)
{
    if ((plan->windows = new_windows(plan, arena)))
        plan->packed_inverse = vcf_pack_panels(plan, matrix, plan->n_coefficients, 1, arena);
}

void vcf_plan_windows(vcf_subject_plan *plan, const double *matrix, vcf_arena *arena)
{
    const vcf_rows *rows = plan->moments.rows;
    /* A subject of one row needs only the columns at its own time. */
    const int has_pairs = rows->starts[rows->n_subjects] - rows->starts[0] > rows->n_subjects;
    if (has_pairs && !rows->arguments)
        vcf_pack_inverse(plan, matrix, arena);
}
