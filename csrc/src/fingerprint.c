/* Hashes that order subjects by what was measured on them. Values are rounded coarsely first, so
 * that the rounding errors of a change of units leave the hash alone. */
#include "column.h"
#include "hash.h"
#include "parallel.h"
#include "sizes.h"

enum { CHUNK_ROWS = 1 << 15, LEVELS = 1 << 20 };

/* Irrational, so that round numbers do not fall on the border between two levels. */
static const double LEVEL_OFFSET = 0.6180339887498949;

typedef struct {
    vcf_chunks chunks;
    int n_columns;
    const vcf_column *columns;
    uint64_t *hashes;
} fingerprint_work;

static uint64_t level_of(double unit_value)
{
    int in_range = unit_value > 0 && unit_value < 2;
    return in_range ? (uint64_t)(int64_t)(unit_value * LEVELS + LEVEL_OFFSET) : 0;
}

static vcf_status hash_chunk(void *data, int64_t chunk, double *partial)
{
    (void)partial;
    const fingerprint_work *work = data;
    const int64_t *starts = work->chunks.starts;
    int64_t end = vcf_chunk_start(&work->chunks, chunk + 1);
    for (int64_t subject = vcf_chunk_start(&work->chunks, chunk); subject < end; subject++) {
        uint64_t sum = 0;
        for (int64_t row = starts[subject]; row < starts[subject + 1]; row++) {
            uint64_t hash = 0;
            for (int c = 0; c < work->n_columns; c++)
                hash = vcf_mix(hash + level_of(vcf_value(&work->columns[c], row)));
            sum += hash;
        }
        work->hashes[subject] = sum;
    }
    return VCF_OK;
}

vcf_status vcf_fingerprint(const vcf_context *context, int64_t n_subjects, const int64_t *starts,
                           int n_columns, const vcf_column *columns, uint64_t *hashes_out)
{
    fingerprint_work work = {vcf_cut(n_subjects, starts, CHUNK_ROWS), n_columns, columns,
                             hashes_out};
    vcf_job job = {.n_tasks = work.chunks.count,
                   .task_nanoseconds = 4.0 * n_columns * (double)work.chunks.chunk_rows,
                   .run = hash_chunk,
                   .data = &work};
    return vcf_run(context, &job);
}
