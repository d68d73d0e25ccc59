/* Bringing each subject's rows together. */
#include <string.h>

#include "column.h"
#include "parallel.h"
#include "sizes.h"

enum { GATHER_ROWS = 1 << 16 };

int64_t vcf_count_runs(int64_t n_rows, const int64_t *keys, int *ascending_out)
{
    int64_t rises = 0, falls = 0;
    for (int64_t row = 1; row < n_rows; row++) {
        rises += keys[row] > keys[row - 1];
        falls += keys[row] < keys[row - 1];
    }
    *ascending_out = falls == 0;
    return rises + falls + (n_rows > 0);
}

void vcf_find_runs(int64_t n_rows, const int64_t *keys, int64_t n_runs, int64_t *starts_out)
{
    starts_out[0] = 0;
    /* Writing every row and advancing only at a change avoids an unpredictable branch. */
    for (int64_t row = 1, run = 1; row < n_rows && run < n_runs; row++) {
        starts_out[run] = row;
        run += keys[row] != keys[row - 1];
    }
    starts_out[n_runs] = n_rows;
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
