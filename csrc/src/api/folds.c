#include "folds.h"

#include <math.h>
#include <stdlib.h>

/* Up to this many subjects are dealt out in turn, which takes a sort. With more, each subject's
 * hash alone gives folds that are as good as equal. */
enum { MOST_SORTED = 1 << 20, BUCKET_BITS = 12, N_KEYS = 3 };

typedef struct {
    uint64_t keys[N_KEYS]; /* hashes of the times, of all but the response, and of everything */
    int64_t subject;
} sort_entry;

static int compare_entries(const void *first, const void *second)
{
    const sort_entry *a = first, *b = second;
    for (int key = 0; key < N_KEYS; key++)
        if (a->keys[key] != b->keys[key])
            return a->keys[key] < b->keys[key] ? -1 : 1;
    return (a->subject > b->subject) - (a->subject < b->subject);
}

/* False if many subjects have identical data, whom their hash would put in one fold. */
static int are_spread(int64_t count, const uint64_t *hashes)
{
    int64_t sizes[1 << BUCKET_BITS] = {0}, most = 0;
    for (int64_t i = 0; i < count; i++)
        most = vcf_max(most, ++sizes[hashes[i] >> (64 - BUCKET_BITS)]);
    const double mean = (double)count / (1 << BUCKET_BITS);
    return (double)most <= mean + 8 * sqrt(mean) + 8;
}

vcf_status vcf_deal_folds(const vcf_context *context, const vcf_rows *rows, int n_columns,
                          const vcf_column *columns, int n_folds, int32_t *folds_out,
                          vcf_arena *arena)
{
    const int64_t count = rows->n_subjects;
    const int hashed[N_KEYS] = {1, n_columns - 1, n_columns};
    uint64_t *hashes = VCF_NEW(arena, uint64_t, count);
    sort_entry *entries = VCF_NEW(arena, sort_entry, count);
    if (arena->failed)
        return VCF_OUT_OF_MEMORY;
    for (int key = 0; key < N_KEYS; key++) {
        VCF_TRY(vcf_fingerprint(context, count, rows->starts, hashed[key], columns, hashes));
        for (int64_t i = 0; i < count; i++) {
            entries[i].keys[key] = hashes[i];
            entries[i].subject = i;
        }
    }
    const int by_hash = count > MOST_SORTED && are_spread(count, hashes);
    if (!by_hash)
        qsort(entries, (size_t)count, sizeof *entries, compare_entries);
    for (int64_t i = 0; i < count; i++)
        folds_out[entries[i].subject] =
            (int32_t)((by_hash ? hashes[i] : (uint64_t)i) % (uint64_t)n_folds);
    return VCF_OK;
}
