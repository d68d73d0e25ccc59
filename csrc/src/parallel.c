/* Tasks run in waves. Between waves the calling thread merges the partial results and polls for
 * an interrupt, so nothing needs a lock. No thread outlives a wave, which makes fork safe. */
#include "parallel.h"

#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

#include "arena.h"

enum { MAX_THREADS = 256, WAVE_DOUBLES_PER_THREAD = 1 << 17, WAVE_TASKS_PER_THREAD = 512 };
static const double WAVE_NANOSECONDS = 5e7;
static const double NANOSECONDS_WORTH_A_THREAD = 2e5;

typedef struct {
    atomic_int_fast64_t next;
    int64_t count;
    vcf_task task;
    void *data;
} task_queue;

static void *drain(void *argument)
{
    task_queue *queue = argument;
    for (int64_t index; (index = atomic_fetch_add(&queue->next, 1)) < queue->count;)
        queue->task(queue->data, index);
    return NULL;
}

static void run_on_new_threads(void *user, int n_threads, int64_t count, vcf_task task, void *data)
{
    (void)user;
    task_queue queue = {.count = count, .task = task, .data = data};
    pthread_t helpers[MAX_THREADS];
    int started = 0;
    /* If the system refuses a thread, the others take its share. */
    while (started < n_threads - 1 && pthread_create(&helpers[started], NULL, drain, &queue) == 0)
        started++;
    drain(&queue);
    while (started > 0)
        pthread_join(helpers[--started], NULL);
}

typedef struct {
    const vcf_job *job;
    int64_t first_task, stride;
    double *partials;
    vcf_status *statuses;
} task_wave;

static void run_slot(void *data, int64_t slot)
{
    task_wave *wave = data;
    double *partial = wave->partials + slot * wave->stride;
    if (wave->first_task > 0)
        memset(partial, 0, (size_t)wave->stride * sizeof(double));
    wave->statuses[slot] = wave->job->run(wave->job->data, wave->first_task + slot, partial);
}

vcf_status vcf_run(const vcf_context *context, const vcf_job *job)
{
    double cost = job->task_nanoseconds + 1;
    int64_t useful = (int64_t)(cost * (double)job->n_tasks / NANOSECONDS_WORTH_A_THREAD);
    int64_t n_threads = vcf_max(1, vcf_min(vcf_min(context->n_threads, MAX_THREADS), useful));
    int64_t each = vcf_min((int64_t)(WAVE_NANOSECONDS / cost), WAVE_TASKS_PER_THREAD);
    each = vcf_max(1, vcf_min(each, WAVE_DOUBLES_PER_THREAD / (job->partial_size + 1)));
    int64_t n_slots = vcf_min(n_threads * each, job->n_tasks);

    vcf_arena arena = {0};
    task_wave wave = {.job = job, .stride = vcf_pad(job->partial_size)};
    wave.partials = VCF_NEW(&arena, double, n_slots *wave.stride);
    wave.statuses = VCF_NEW(&arena, vcf_status, n_slots);
    vcf_status status = arena.failed ? VCF_OUT_OF_MEMORY : VCF_OK;

    for (; status == VCF_OK && wave.first_task < job->n_tasks; wave.first_task += n_slots) {
        if (wave.first_task > 0 && context->interrupted && context->interrupted(context->user)) {
            status = VCF_INTERRUPTED;
            break;
        }
        int64_t count = vcf_min(n_slots, job->n_tasks - wave.first_task);
        (context->parallel_for ? context->parallel_for : run_on_new_threads)(
            context->user, (int)vcf_min(n_threads, count), count, run_slot, &wave);
        for (int64_t slot = 0; slot < count && status == VCF_OK; slot++) {
            status = wave.statuses[slot];
            if (status == VCF_OK && job->merge)
                job->merge(job->data, wave.first_task + slot, wave.partials + slot * wave.stride);
        }
    }
    vcf_release(&arena);
    return status;
}

vcf_chunks vcf_cut(int64_t n_subjects, const int64_t *starts, int64_t chunk_rows)
{
    int64_t n_rows = starts[n_subjects] - starts[0];
    int64_t count = vcf_divide_up(n_rows, chunk_rows);
    /* Equal chunks keep the threads equally busy when there are only a few. */
    return (vcf_chunks){n_subjects, starts, count ? vcf_divide_up(n_rows, count) : 0, count};
}

int64_t vcf_chunk_start(const vcf_chunks *chunks, int64_t chunk)
{
    int64_t row = chunks->starts[0] + chunk * chunks->chunk_rows;
    int64_t low = 0, high = chunks->n_subjects;
    while (low < high) {
        int64_t middle = low + (high - low) / 2;
        if (chunks->starts[middle] < row)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}
