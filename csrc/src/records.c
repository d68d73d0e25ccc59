/* The rows as records in order of time, each linked to its subject's rows before and after. */
#include "arena.h"
#include "column.h"
#include "parallel.h"

enum { CHUNK_ROWS = 1 << 15, LOOK_AHEAD = 32 };

typedef struct {
    const vcf_rows *rows;
    int64_t n_rows, record_size;
    const int64_t *order;
    int64_t *places; /* [row]: the inverse of the order */
    int64_t *lasts;  /* [subject] */
    double *records, *weights;
    int64_t *links, *firsts;
} record_work;

static vcf_status invert_order(vcf_job_task task)
{
    const record_work work = *(const record_work *)task.data;
    for (int64_t j = task.first; j < task.end; j++) {
        if (work.order[j] < 0 || work.order[j] >= work.n_rows)
            return VCF_INVALID_ARGUMENT;
        work.places[work.order[j]] = j;
    }
    return VCF_OK;
}

static vcf_status write_subjects(vcf_job_task task)
{
    const record_work work = *(const record_work *)task.data;
    const vcf_rows rows = *work.rows;
    const int64_t size = work.record_size;
    for (int64_t subject = task.first; subject < task.end; subject++) {
        const int64_t first = rows.starts[subject], end_row = rows.starts[subject + 1];
        const double share = rows.divide_by_visits ? 1 / (double)(end_row - first) : 1;
        for (int64_t row = first, at = first - rows.starts[0]; row < end_row; row++, at++) {
            const int64_t coming = work.places[vcf_min(at + LOOK_AHEAD, work.n_rows - 1)];
            __builtin_prefetch(work.records + coming * size, 1);
            __builtin_prefetch(work.records + coming * size + size - 1, 1);
            double *restrict record = work.records + work.places[at] * size;
            record[VCF_RECORD_TIME] = vcf_value(&rows.time, row);
            record[VCF_RECORD_WEIGHT] = vcf_value(&rows.weight, row) * share;
            record[VCF_RECORD_SUBJECT] = (double)subject;
            for (int c = 0; c < rows.n_columns; c++)
                record[VCF_RECORD_VALUES + c] = vcf_value(&rows.columns[c], row);
        }
    }
    return VCF_OK;
}

/* A sweep forwards finds the earlier rows. One backwards finds the later, and ends at the first. */
static vcf_status link_rows(vcf_job_task task)
{
    const record_work work = *(const record_work *)task.data;
    const int64_t backwards = task.index;
    int64_t *seen = backwards ? work.firsts : work.lasts;
    int64_t *links = work.links + backwards * work.n_rows;
    for (int64_t subject = 0; subject < work.rows->n_subjects; subject++)
        seen[subject] = backwards ? work.n_rows : -1;
    for (int64_t j = 0; j < work.n_rows; j++) {
        const int64_t row = backwards ? work.n_rows - 1 - j : j;
        const int64_t ahead = vcf_min(4 * LOOK_AHEAD, work.n_rows - 1 - j);
        __builtin_prefetch(
            work.records + (backwards ? row - ahead : row + ahead) * work.record_size, 0, 2);
        const int64_t subject = (int64_t)work.records[row * work.record_size + VCF_RECORD_SUBJECT];
        links[row] = seen[subject];
        seen[subject] = row;
        if (!backwards)
            work.weights[row] = work.records[row * work.record_size + VCF_RECORD_WEIGHT];
    }
    return VCF_OK;
}

vcf_status vcf_lay_out_records(const vcf_context *context, const vcf_rows *rows,
                               const int64_t *order, double *records_out, int64_t *links_out,
                               int64_t *firsts_out, double *weights_out)
{
    vcf_arena arena = {0};
    record_work work = {.rows = rows,
                        .n_rows = rows->starts[rows->n_subjects] - rows->starts[0],
                        .record_size = VCF_RECORD_VALUES + rows->n_columns,
                        .order = order,
                        .places = links_out, /* free until the places are done with */
                        .lasts = VCF_NEW(&arena, int64_t, rows->n_subjects),
                        .records = records_out,
                        .weights = weights_out,
                        .links = links_out,
                        .firsts = firsts_out};
    const vcf_chunks subjects = vcf_cut_subjects(rows->n_subjects, rows->starts, CHUNK_ROWS);
    const double cost = 5 * (double)subjects.size;
    const vcf_job jobs[] = {
        {vcf_cut(work.n_rows, CHUNK_ROWS), 1, cost, .run = invert_order, .data = &work},
        {subjects, 1, cost * (double)work.record_size, .run = write_subjects, .data = &work},
        {vcf_cut(2, 1), 1, 8 * (double)work.n_rows, .run = link_rows, .data = &work}};
    vcf_status status = arena.failed ? VCF_OUT_OF_MEMORY : VCF_OK;
    for (int step = 0; step < 3 && status == VCF_OK; step++)
        status = vcf_run(context, &jobs[step]);
    for (int64_t subject = 0; status == VCF_OK && subject < rows->n_subjects; subject++)
        if (work.lasts[subject] >= 0)
            links_out[firsts_out[subject]] -= work.lasts[subject];
    return vcf_finish(&arena, status);
}
