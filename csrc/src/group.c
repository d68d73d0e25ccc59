/* Bringing each subject's rows together. */
#include <string.h>

#include "column.h"
#include "parallel.h"
#include "sizes.h"

enum { GATHER_ROWS = 1 << 16, LOOK_AHEAD = 48 };

typedef struct {
    const int64_t *keys;
    uint64_t *marks;
    int64_t *counts;
} mark_work;

static vcf_status mark_chunk(vcf_job_task task)
{
    const mark_work *work = task.data;
    task.kernels->mark_runs(work->keys, task.first, task.end, work->marks,
                            work->counts + 2 * task.index);
    return VCF_OK;
}

vcf_status vcf_mark_runs(const vcf_context *context, int64_t n_rows, const int64_t *keys,
                         uint64_t *marks_out, int64_t *counts_out)
{
    mark_work work = {keys, marks_out, counts_out};
    const double cost = (double)vcf_min(n_rows, VCF_RUN_CHUNK_ROWS);
    return vcf_run_chunks(context, vcf_cut(n_rows, VCF_RUN_CHUNK_ROWS), cost, mark_chunk, &work);
}

typedef struct {
    const int64_t *keys;
    const uint64_t *marks;
    const int64_t *earlier;
    int64_t *starts, *run_keys;
} list_work;

static vcf_status list_chunk(vcf_job_task task)
{
    const list_work work = *(const list_work *)task.data;
    int64_t run = work.earlier[task.index];
    for (int64_t row = task.first; row < task.end; row += 64)
        for (uint64_t marks = work.marks[row / 64]; marks; marks &= marks - 1)
            work.starts[run++] = row + __builtin_ctzll(marks);
    for (int64_t found = work.earlier[task.index]; found < run; found++)
        work.run_keys[found] = work.keys[work.starts[found]];
    return VCF_OK;
}

vcf_status vcf_list_runs(const vcf_context *context, int64_t n_rows, const int64_t *keys,
                         const uint64_t *marks, const int64_t *earlier, int64_t *starts_out,
                         int64_t *keys_out)
{
    list_work work = {keys, marks, earlier, starts_out, keys_out};
    const double cost = (double)vcf_min(n_rows, VCF_RUN_CHUNK_ROWS);
    return vcf_run_chunks(context, vcf_cut(n_rows, VCF_RUN_CHUNK_ROWS), cost, list_chunk, &work);
}

vcf_status vcf_group(int64_t n_rows, const int64_t *codes, int64_t n_codes, int64_t *order_out,
                     int64_t *starts_out)
{
    memset(starts_out, 0, (size_t)(n_codes + 1) * sizeof(int64_t));
    for (int64_t row = 0; row < n_rows; row++) {
        if (codes[row] < 0 || codes[row] >= n_codes)
            return VCF_INVALID_ARGUMENT;
        starts_out[codes[row]]++;
    }
    for (int64_t code = 0; code < n_codes; code++)
        starts_out[code + 1] += starts_out[code];
    /* Each entry counts down from its group's end to its start. */
    for (int64_t row = n_rows - 1; row >= 0; row--)
        order_out[--starts_out[codes[row]]] = row;
    return VCF_OK;
}

typedef struct {
    int n_columns;
    const vcf_column *columns;
    const int64_t *order;
    double *values;
} gather_work;

static vcf_status gather_chunk(vcf_job_task task)
{
    const gather_work work = *(const gather_work *)task.data;
    /* A short stretch at a time keeps what was read and written in the cache between columns. */
    for (int64_t first = task.first; first < task.end; first += VCF_TILE_ROWS)
        for (int c = 0; c < work.n_columns; c++) {
            const vcf_column column = work.columns[c];
            const int64_t end = vcf_min(first + VCF_TILE_ROWS, task.end);
            const int64_t ahead = column.values ? vcf_min(LOOK_AHEAD, task.end - end) : 0;
            for (int64_t j = first; j < end; j++) {
                if (ahead)
                    __builtin_prefetch(column.values + work.order[j + ahead] * column.stride);
                work.values[j * work.n_columns + c] = vcf_value(&column, work.order[j]);
            }
        }
    return VCF_OK;
}

vcf_status vcf_gather(const vcf_context *context, int n_columns, const vcf_column *columns,
                      int64_t count, const int64_t *order, double *values_out)
{
    gather_work work = {n_columns, columns, order, values_out};
    const double cost = 10.0 * n_columns * (double)vcf_min(count, GATHER_ROWS);
    return vcf_run_chunks(context, vcf_cut(count, GATHER_ROWS), cost, gather_chunk, &work);
}
