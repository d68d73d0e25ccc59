/* A distribution sort: rows are dealt into bins of equal width, and then each bin is sorted.
 *
 * The first dealing is shared among the threads, and leaves bins that fit in the cache. The second
 * leaves about one row a bin. Where the times clump, a bin is dealt again over its own range. */
#include "ordering.h"

#include <math.h>
#include <string.h>

#include "arena.h"
#include "parallel.h"

enum { FEW_ROWS = 24, CACHED_ROWS = 1 << 12, MOST_SHARED_BINS = 1 << 10, CHUNK_ROWS = 1 << 16 };

typedef struct {
    double *times;
    int64_t *rows;
} timed_rows;

typedef struct {
    double earliest, latest;
} time_range;

static time_range widened(time_range range, double time)
{
    return (time_range){time < range.earliest ? time : range.earliest,
                        time > range.latest ? time : range.latest};
}

/* It never falls as the time rises, and the ends of a range are in different bins. */
static int64_t bin_of(time_range range, int64_t n_bins, double time)
{
    const double width = range.latest - range.earliest;
    if (width == HUGE_VAL)
        return time > 0 ? n_bins - 1 : 0;
    return width > 0 ? (int64_t)((time - range.earliest) / width * ((double)n_bins - 0.5)) : 0;
}

static timed_rows from_row(timed_rows all, int64_t first)
{
    return (timed_rows){all.times + first, all.rows + first};
}

static void insert_each(timed_rows from, int64_t count, timed_rows to)
{
    for (int64_t j = 0; j < count; j++) {
        const double time = from.times[j];
        const int64_t row = from.rows[j];
        int64_t at = j;
        for (; at > 0 && to.times[at - 1] > time; at--)
            to.times[at] = to.times[at - 1], to.rows[at] = to.rows[at - 1];
        to.times[at] = time, to.rows[at] = row;
    }
}

/* `spare` and `bins` have room for as many rows. */
static void sort_rows(timed_rows own, int64_t count, timed_rows spare, int64_t *bins)
{
    time_range range = {HUGE_VAL, -HUGE_VAL};
    for (int64_t j = 0; j < count; j++)
        range = widened(range, own.times[j]);
    if (!(range.earliest < range.latest))
        return;
    memset(bins, 0, (size_t)count * sizeof *bins);
    for (int64_t j = 0; j < count; j++)
        bins[bin_of(range, count, own.times[j])]++;
    for (int64_t bin = 1; bin < count; bin++)
        bins[bin] += bins[bin - 1];
    for (int64_t j = count - 1; j >= 0; j--) {
        const int64_t at = --bins[bin_of(range, count, own.times[j])];
        spare.times[at] = own.times[j], spare.rows[at] = own.rows[j];
    }
    /* A full bin is sorted in the room that its rows have left. That overwrites `bins`, so the
     * starts of the full ones are first moved out of the way, to the ends of their own rows. */
    int64_t last_full = -1;
    for (int64_t bin = 0; bin < count; bin++) {
        const int64_t first = bins[bin], end = bin + 1 < count ? bins[bin + 1] : count;
        if (end - first > FEW_ROWS) {
            own.rows[first] = end, own.rows[first + 1] = last_full;
            last_full = first;
        }
    }
    while (last_full >= 0) {
        const int64_t first = last_full, end = own.rows[first];
        last_full = own.rows[first + 1];
        sort_rows(from_row(spare, first), end - first, from_row(own, first), bins);
    }
    insert_each(spare, count, own);
}

static timed_rows new_timed_rows(int64_t count, vcf_arena *arena)
{
    return (timed_rows){VCF_NEW(arena, double, count), VCF_NEW(arena, int64_t, count)};
}

static vcf_status sort_with_room(timed_rows own, int64_t count)
{
    vcf_arena arena = {0};
    const timed_rows spare = new_timed_rows(count, &arena);
    int64_t *bins = VCF_NEW(&arena, int64_t, count);
    if (!arena.failed)
        sort_rows(own, count, spare, bins);
    return vcf_finish(&arena, VCF_OK);
}

typedef struct {
    const double *times;
    int64_t n_bins;
    time_range range;
    int64_t *places; /* [chunk][bin]: a count of rows, and then where the next goes */
    int64_t *bin_starts;
    timed_rows sorted;
} dealing;

static vcf_status find_range(vcf_job_task task)
{
    const dealing work = *(const dealing *)task.data;
    time_range range = {HUGE_VAL, -HUGE_VAL};
    for (int64_t j = task.first; j < task.end; j++)
        range = widened(range, work.times[j]);
    task.partial[0] = range.earliest, task.partial[1] = range.latest;
    return VCF_OK;
}

static void merge_range(vcf_job_task task)
{
    dealing *work = task.data;
    work->range = widened(widened(work->range, task.partial[0]), task.partial[1]);
}

static vcf_status count_bins(vcf_job_task task)
{
    const dealing work = *(const dealing *)task.data;
    int64_t *counts = work.places + task.index * work.n_bins;
    for (int64_t j = task.first; j < task.end; j++)
        counts[bin_of(work.range, work.n_bins, work.times[j])]++;
    return VCF_OK;
}

static vcf_status deal_rows(vcf_job_task task)
{
    const dealing work = *(const dealing *)task.data;
    int64_t *places = work.places + task.index * work.n_bins;
    for (int64_t j = task.first; j < task.end; j++) {
        const double time = work.times[j];
        const int64_t at = places[bin_of(work.range, work.n_bins, time)]++;
        work.sorted.times[at] = time, work.sorted.rows[at] = j;
    }
    return VCF_OK;
}

static vcf_status sort_bin(vcf_job_task task)
{
    const dealing *work = task.data;
    const int64_t *starts = work->bin_starts + task.index;
    return sort_with_room(from_row(work->sorted, starts[0]), starts[1] - starts[0]);
}

vcf_status vcf_order_by_time(const vcf_context *context, int64_t n_rows, const double *times,
                             int64_t *order_out, double *times_out)
{
    vcf_arena arena = {0};
    const vcf_chunks chunks = vcf_cut(n_rows, CHUNK_ROWS);
    const int64_t n_bins = vcf_min(1 + n_rows / CACHED_ROWS, MOST_SHARED_BINS);
    dealing work = {.times = times,
                    .n_bins = n_bins,
                    .range = {HUGE_VAL, -HUGE_VAL},
                    .places = VCF_NEW(&arena, int64_t, chunks.count * n_bins),
                    .bin_starts = VCF_NEW(&arena, int64_t, n_bins + 1),
                    .sorted = {times_out, order_out}};
    const double cost = (double)vcf_min(n_rows, CHUNK_ROWS);
    vcf_status status = arena.failed ? VCF_OUT_OF_MEMORY : VCF_OK;
    if (status == VCF_OK)
        status =
            vcf_run(context, &(vcf_job){chunks, 1, cost, 2, find_range, merge_range, &work, NULL});
    if (status == VCF_OK)
        status = vcf_run_chunks(context, chunks, 2 * cost, count_bins, &work);
    for (int64_t bin = 0, total = 0; status == VCF_OK && bin < n_bins; bin++) {
        for (int64_t *place = work.places + bin, chunk = 0; chunk < chunks.count; chunk++) {
            total += place[chunk * n_bins];
            place[chunk * n_bins] = total - place[chunk * n_bins];
        }
        work.bin_starts[bin + 1] = total;
    }
    if (status == VCF_OK)
        status = vcf_run_chunks(context, chunks, 5 * cost, deal_rows, &work);
    if (status == VCF_OK)
        status = vcf_run_chunks(context, vcf_cut(n_bins, 1), 12 * (double)(n_rows / n_bins),
                                sort_bin, &work);
    return vcf_finish(&arena, status);
}

typedef struct {
    const int64_t *starts;
    const double *times;
    int64_t *order;
} subject_ordering;

/* A row's place is the number that come before it, which takes no unpredictable branch. */
static void sort_few(const double *times, int count, int64_t *rows)
{
    int64_t given[FEW_ROWS];
    int places[FEW_ROWS];
    for (int j = 0; j < count; j++) {
        int place = 0;
        for (int k = 0; k < j; k++) {
            const int is_before = times[k] <= times[j];
            place += is_before;
            places[k] += !is_before;
        }
        places[j] = place, given[j] = rows[j];
    }
    for (int j = 0; j < count; j++)
        rows[places[j]] = given[j];
}

static vcf_status order_subjects(vcf_job_task task)
{
    const subject_ordering work = *(const subject_ordering *)task.data;
    const int64_t first = work.starts[task.first], n_rows = work.starts[task.end] - first;
    vcf_arena arena = {0};
    const timed_rows all = {VCF_NEW(&arena, double, n_rows), work.order + first};
    vcf_status status = arena.failed ? VCF_OUT_OF_MEMORY : VCF_OK;
    for (int64_t j = 0; status == VCF_OK && j < n_rows; j++)
        all.times[j] = work.times[all.rows[j]];
    for (int64_t subject = task.first; status == VCF_OK && subject < task.end; subject++) {
        const timed_rows own = from_row(all, work.starts[subject] - first);
        const int64_t count = work.starts[subject + 1] - work.starts[subject];
        if (count <= FEW_ROWS)
            sort_few(own.times, (int)count, own.rows);
        else
            status = sort_with_room(own, count);
    }
    return vcf_finish(&arena, status);
}

vcf_status vcf_order_within_subjects(const vcf_context *context, int64_t n_subjects,
                                     const int64_t *starts, const double *times, int64_t *order)
{
    subject_ordering work = {starts, times, order};
    const vcf_chunks chunks = vcf_cut_subjects(n_subjects, starts, 2 * CACHED_ROWS);
    return vcf_run_chunks(context, chunks, 10 * (double)chunks.size, order_subjects, &work);
}
