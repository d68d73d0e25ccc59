/* The rows as records, by subject and by time. */
#include <stdlib.h>
#include <string.h>

#include "arena.h"
#include "column.h"
#include "parallel.h"

enum { CHUNK_ROWS = 1 << 15, MOST_COUNTED = 48, LOOK_AHEAD = 16 };

typedef struct {
    const vcf_rows *rows;
    vcf_chunks chunks;
    int64_t n_rows, record_size;
    const int64_t *order;
    int64_t *places; /* [row]: in by_subject */
    double *by_time, *by_subject;
    int64_t *twin;
} record_work;

static int compare_visits(const void *first, const void *second)
{
    const vcf_visit *a = first, *b = second;
    return a->time != b->time ? (a->time > b->time) - (a->time < b->time)
                              : (a->row > b->row) - (a->row < b->row);
}

void vcf_sort_visits(const vcf_column *time, int64_t first_row, int64_t count,
                     vcf_visit *visits_out)
{
    for (int64_t j = 0; j < count; j++)
        visits_out[j] = (vcf_visit){vcf_value(time, first_row + j), j};
    qsort(visits_out, (size_t)count, sizeof *visits_out, compare_visits);
}

static vcf_status rank_by_time(const vcf_column *time, int64_t first_row, int64_t count,
                               int64_t *ranks_out)
{
    if (count <= MOST_COUNTED) {
        double times[MOST_COUNTED];
        vcf_read(time, first_row, (int)count, times);
        for (int j = 0; j < count; j++) {
            int64_t rank = 0;
            for (int k = 0; k < j; k++) {
                int later = times[k] > times[j];
                ranks_out[k] += later;
                rank += !later;
            }
            ranks_out[j] = rank;
        }
        return VCF_OK;
    }
    vcf_arena arena = {0};
    vcf_visit *visits = VCF_NEW(&arena, vcf_visit, count);
    if (!visits)
        return VCF_OUT_OF_MEMORY;
    vcf_sort_visits(time, first_row, count, visits);
    for (int64_t j = 0; j < count; j++)
        ranks_out[visits[j].row] = j;
    vcf_release(&arena);
    return VCF_OK;
}

static vcf_status write_subjects(void *data, int64_t chunk, double *partial)
{
    (void)partial;
    const record_work *work = data;
    const vcf_rows *rows = work->rows;
    const int64_t end = vcf_chunk_start(&work->chunks, chunk + 1), size = work->record_size;
    for (int64_t subject = vcf_chunk_start(&work->chunks, chunk); subject < end; subject++) {
        const int64_t first = rows->starts[subject], count = rows->starts[subject + 1] - first;
        int64_t *places = work->places + (first - rows->starts[0]);
        if (rank_by_time(&rows->time, first, count, places) != VCF_OK)
            return VCF_OUT_OF_MEMORY;
        const double share = rows->divide_by_visits ? 1 / (double)count : 1;
        for (int64_t j = 0; j < count; j++) {
            places[j] += first - rows->starts[0];
            double *restrict record = work->by_subject + places[j] * size;
            record[VCF_RECORD_TIME] = vcf_value(&rows->time, first + j);
            record[VCF_RECORD_WEIGHT] = vcf_value(&rows->weight, first + j) * share;
            record[VCF_RECORD_SUBJECT] = (double)subject;
            for (int c = 0; c < rows->n_columns; c++)
                record[VCF_RECORD_VALUES + c] = vcf_value(&rows->columns[c], first + j);
        }
    }
    return VCF_OK;
}

static vcf_status copy_in_order(void *data, int64_t chunk, double *partial)
{
    (void)partial;
    const record_work work = *(const record_work *)data;
    const int64_t first = chunk * CHUNK_ROWS, end = vcf_min(first + CHUNK_ROWS, work.n_rows);
    const int64_t size = work.record_size;
    for (int64_t j = first; j < end; j++) {
        if (work.order[j] < 0 || work.order[j] >= work.n_rows)
            return VCF_INVALID_ARGUMENT;
        work.twin[j] = work.places[work.order[j]];
    }
    for (int64_t j = first; j < end; j++) {
        const double *later = work.by_subject + work.twin[vcf_min(j + LOOK_AHEAD, end - 1)] * size;
        __builtin_prefetch(later);
        __builtin_prefetch(later + size - 1);
        memcpy(work.by_time + j * size, work.by_subject + work.twin[j] * size,
               (size_t)size * sizeof(double));
    }
    return VCF_OK;
}

vcf_status vcf_lay_out_records(const vcf_context *context, const vcf_rows *rows,
                               const int64_t *order, double *by_time_out, double *by_subject_out,
                               int64_t *twin_out)
{
    vcf_arena arena = {0};
    record_work work = {.rows = rows,
                        .chunks = vcf_cut(rows->n_subjects, rows->starts, CHUNK_ROWS),
                        .n_rows = rows->starts[rows->n_subjects] - rows->starts[0],
                        .record_size = VCF_RECORD_VALUES + rows->n_columns,
                        .order = order,
                        .by_time = by_time_out,
                        .by_subject = by_subject_out,
                        .twin = twin_out};
    if (!(work.places = VCF_NEW(&arena, int64_t, work.n_rows)))
        return VCF_OUT_OF_MEMORY;
    vcf_job job = {.n_tasks = work.chunks.count,
                   .task_nanoseconds = (double)(5 * work.record_size * work.chunks.chunk_rows),
                   .run = write_subjects,
                   .data = &work};
    vcf_status status = vcf_run(context, &job);
    job.n_tasks = vcf_divide_up(work.n_rows, CHUNK_ROWS);
    job.run = copy_in_order;
    if (status == VCF_OK)
        status = vcf_run(context, &job);
    vcf_release(&arena);
    return status;
}
