/* Each subject's part in the score tests, worked out in its rows. */
#include "table_rows.h"

enum { MOST = VCF_MAX_RANDOM, HELD_DIRECTIONS = LANES == 2 ? 3 : 6 };

typedef struct {
    const vcf_table *table;
    const vcf_random_part *random;
    const vcf_projection *given;
    int64_t width;                       /* of the directions */
    double *along, *weighted, *absorbed; /* UD, X and UQU'X, as [row][width] */
    double *factors, *effects;           /* ZT as [row][MOST], and its products with UD */
    double *middle, *scratch;            /* UQU' */
} projection_state;

/* Writes `count` rows of a left matrix, whose steps are given, times [depth][width]. */
static inline void multiply_small(int64_t count, block_product product)
{
    for (int64_t column = 0, end; column < product.width; column = end) {
        end = end_of_block(column, product.width, LANES);
        int64_t row = 0;
        for (; row + HELD_ROWS <= count; row += HELD_ROWS)
            multiply_up_to(HELD_ROWS, product, row, column, end);
        for (; row + 2 <= count; row += 2)
            multiply_up_to(2, product, row, column, end);
        if (row < count)
            multiply_up_to(1, product, row, column, end);
    }
}

static void weigh(const projection_state *state, int64_t subject, int64_t first, int64_t n)
{
    const vcf_random_part *random = state->random;
    const int size = random->size, rank = random->rank;
    const double *posterior = random->posteriors + subject * size * rank;
    const int64_t width = state->width;
    for (int64_t j = 0; j < n; j++)
        for (int k = 0; k < rank; k++) {
            double sum = 0;
            for (int a = 0; a < size; a++)
                sum += random->functions[(first + j) * MOST + a] * posterior[a * rank + k];
            state->factors[j * MOST + k] = sum;
        }
    multiply_small(
        rank, (block_product){state->factors, state->along, 1, MOST, n, width, 0, state->effects});
    multiply_small(n, (block_product){state->factors, state->effects, MOST, 1, rank, width, 0,
                                      state->weighted});
    const double precision = 1 / random->noise;
    for (int64_t i = 0; i < n * width; i += LANES)
        *(vector *)(state->weighted + i) =
            precision * (*(const vector *)(state->along + i) - *(vector *)(state->weighted + i));
}

/* Writes left'right for `size` columns of n rows, as [size][size], or with `adds` adds it. It reads
 * up to a line beyond those columns. */
SPECIALIZED void cross(int adds, int64_t size, int64_t n, int64_t width, const double *left,
                       const double *right, int64_t stride, double *restrict out)
{
    for (int64_t a = 0; a < size; a += HELD_DIRECTIONS)
        for (int64_t b = vcf_pad(size) - 8; b >= 0; b -= 8) {
            vector sums[HELD_DIRECTIONS][LINE_VECTORS] = {{{0}}};
            for (int64_t j = 0; j < n; j++)
                UNROLLED_FOR (int i = 0; i < HELD_DIRECTIONS; i++)
                    UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                        sums[i][v] +=
                            left[j * width + a + i] * ((const vector *)(right + j * width + b))[v];
            UNROLLED_FOR (int i = 0; i < HELD_DIRECTIONS; i++)
                UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++) {
                    vector *own = (vector *)(out + (a + i) * stride + b) + v;
                    if (adds)
                        sums[i][v] += *own;
                    *own = sums[i][v];
                }
        }
}

static void unpad(int64_t size, const double *padded, double *restrict out)
{
    for (int64_t a = 0; a < size; a++, padded += vcf_pad(size), out += size) {
        int64_t b = 0;
        for (; b + 2 <= size; b += 2)
            *(pair *)(out + b) = *(const pair *)(padded + b);
        if (b < size)
            out[b] = padded[b];
    }
}

static int64_t padded_square(int64_t size) { return (size + HELD_DIRECTIONS) * vcf_pad(size); }

/* `totals` has a padded square for each group. */
static void share(const projection_state *state, int64_t place, int64_t first, int64_t n,
                  double *block, double *totals)
{
    const vcf_projection *given = state->given;
    const int64_t width = state->width, stride = 4 * vcf_divide_up(n, 4);
    sandwich_rows(state->table, first, n, given->absorption, state->scratch, stride, state->middle);
    multiply_small(n, (block_product){state->middle, state->weighted, stride, 1, n, width, 0,
                                      state->absorbed});
    double *shares = given->shares;
    for (int group = 0; group < given->n_groups; group++) {
        const int64_t at = given->group_starts[group], size = given->group_starts[group + 1] - at;
        cross(0, size, n, width, state->weighted + at, state->along + at, vcf_pad(size), block);
        cross(1, size, n, width, state->weighted + at, state->absorbed + at, vcf_pad(size), totals);
        unpad(size, block, shares + place * size * size);
        shares += given->n_kept * size * size;
        totals += padded_square(size);
    }
}

vcf_status SCREENING(project)(const vcf_table *table, const vcf_random_part *random,
                              const vcf_projection *given)
{
    const int64_t width = vcf_pad(given->n_directions), most = vcf_pad(table->most_visits);
    const int64_t n_rows = table->starts[table->n_subjects], room = most * width + 8;
    vcf_arena arena = {0};
    projection_state state = {.table = table, .random = random, .given = given, .width = width};
    state.along = VCF_NEW(&arena, double, room);
    state.weighted = random ? VCF_NEW(&arena, double, room) : state.along;
    state.absorbed = VCF_NEW(&arena, double, room);
    state.factors = VCF_NEW(&arena, double, most *MOST);
    state.effects = VCF_NEW(&arena, double, MOST *width);
    state.middle = VCF_NEW(&arena, double, most *most);
    state.scratch = VCF_NEW(&arena, double, most * table->width);
    int64_t n_totals = 0;
    for (int group = 0; group < given->n_groups; group++)
        n_totals += padded_square(given->group_starts[group + 1] - given->group_starts[group]);
    double *block = VCF_NEW(&arena, double, n_totals), *totals = VCF_NEW(&arena, double, n_totals);
    if (arena.failed)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);

    for (int64_t subject = 0, place = 0; subject < table->n_subjects; subject++) {
        const int64_t first = table->starts[subject], n = table->starts[subject + 1] - first;
        multiply_table(table, first, n, given->directions, width, state.along);
        if (random)
            weigh(&state, subject, first, n);
        for (int64_t m = 0; m < given->n_responses; m++)
            multiply_small(
                1, (block_product){given->residuals + m * n_rows + first, state.weighted, 0, 1, n,
                                   width, 0,
                                   given->influences + (m * table->n_subjects + subject) * width});
        if (given->is_kept[subject])
            share(&state, place++, first, n, block, totals);
    }
    double *absorbed = given->absorbed;
    for (int group = 0; group < given->n_groups; group++) {
        const int64_t size = given->group_starts[group + 1] - given->group_starts[group];
        unpad(size, totals, absorbed);
        absorbed += size * size;
        totals += padded_square(size);
    }
    return vcf_finish(&arena, VCF_OK);
}
