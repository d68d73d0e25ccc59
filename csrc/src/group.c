/* Bringing each subject's rows together. */
#include <string.h>

#include "column.h"
#include "parallel.h"
#include "sizes.h"

enum { GATHER_ROWS = 1 << 16 };

typedef struct {
    int64_t n_rows;
    const int64_t *keys, *earlier;
    int64_t *counts, *starts, *run_keys;
} run_work;

static vcf_status count_in_chunk(void *data, int64_t chunk, double *partial)
{
    (void)partial;
    const run_work work = *(const run_work *)data;
    int64_t rises = chunk == 0, falls = 0;
    const int64_t first = chunk * VCF_RUN_CHUNK_ROWS;
    for (int64_t row = vcf_max(first, 1); row < vcf_min(first + VCF_RUN_CHUNK_ROWS, work.n_rows);
         row++) {
        rises += work.keys[row] > work.keys[row - 1];
        falls += work.keys[row] < work.keys[row - 1];
    }
    work.counts[2 * chunk] = rises + falls;
    work.counts[2 * chunk + 1] = falls;
    return VCF_OK;
}

static vcf_status list_in_chunk(void *data, int64_t chunk, double *partial)
{
    (void)partial;
    const run_work work = *(const run_work *)data;
    const int64_t end = work.earlier[chunk + 1];
    int64_t run = work.earlier[chunk], row = chunk * VCF_RUN_CHUNK_ROWS;
    if (chunk == 0)
        work.starts[run++] = row++;
    /* Writing every row and advancing only at a change avoids an unpredictable branch. */
    for (; run < end && row < work.n_rows; row++) {
        work.starts[run] = row;
        run += work.keys[row] != work.keys[row - 1];
    }
    for (int64_t found = work.earlier[chunk]; found < run; found++)
        work.run_keys[found] = work.keys[work.starts[found]];
    return VCF_OK;
}

static vcf_status run_chunks(const vcf_context *context, run_work work)
{
    vcf_job job = {.n_tasks = vcf_divide_up(work.n_rows, VCF_RUN_CHUNK_ROWS),
                   .task_nanoseconds = 2.0 * (double)vcf_min(work.n_rows, VCF_RUN_CHUNK_ROWS),
                   .run = work.counts ? count_in_chunk : list_in_chunk,
                   .data = &work};
    return vcf_run(context, &job);
}

vcf_status vcf_count_runs(const vcf_context *context, int64_t n_rows, const int64_t *keys,
                          int64_t *counts_out)
{
    return run_chunks(context, (run_work){n_rows, keys, NULL, counts_out, NULL, NULL});
}

vcf_status vcf_list_runs(const vcf_context *context, int64_t n_rows, const int64_t *keys,
                         const int64_t *earlier, int64_t *starts_out, int64_t *keys_out)
{
    return run_chunks(context, (run_work){n_rows, keys, earlier, NULL, starts_out, keys_out});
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
    int64_t count;
    const int64_t *order;
    double *values;
} gather_work;

static vcf_status gather_chunk(void *data, int64_t task, double *partial)
{
    (void)partial;
    const gather_work work = *(const gather_work *)data;
    int64_t end = vcf_min((task + 1) * GATHER_ROWS, work.count);
    /* A short stretch at a time keeps what was read and written in the cache between columns. */
    for (int64_t first = task * GATHER_ROWS; first < end; first += VCF_TILE_ROWS)
        for (int c = 0; c < work.n_columns; c++) {
            const vcf_column column = work.columns[c];
            for (int64_t j = first; j < vcf_min(first + VCF_TILE_ROWS, end); j++)
                work.values[j * work.n_columns + c] = vcf_value(&column, work.order[j]);
        }
    return VCF_OK;
}

vcf_status vcf_gather(const vcf_context *context, int n_columns, const vcf_column *columns,
                      int64_t count, const int64_t *order, double *values_out)
{
    gather_work work = {n_columns, columns, count, order, values_out};
    vcf_job job = {.n_tasks = vcf_divide_up(count, GATHER_ROWS),
                   .task_nanoseconds = 10.0 * n_columns * (double)vcf_min(count, GATHER_ROWS),
                   .run = gather_chunk,
                   .data = &work};
    return vcf_run(context, &job);
}
