/* Each subject's part in the score tests, worked out in its rows. */
#include "table_rows.h"

enum { MOST = VCF_MAX_RANDOM, HELD_DIRECTIONS = LANES == 2 ? 3 : 6, TILE_SUBJECTS = 16 };
enum { HELD_RESPONSES = 6 };

typedef struct {
    const vcf_table *table;
    const vcf_random_part *random;
    const vcf_projection *given;
    int64_t width;                       /* of the directions */
    double *along, *weighted, *absorbed; /* UD, X and half of UQU'X, as [row][width] */
    double *factors;                     /* ZT, as [row][MOST] */
    double *middle, *scratch;            /* UQU' for a tile of subjects */
    double *block, *totals;              /* a padded square for each group */
    int64_t n_pairs;                     /* in all the groups */
} projection_state;

/* Writes X'e for each response. Several at once share the loads of X. */
SPECIALIZED void find_influences(int count, const projection_state *state, double *const *residuals,
                                 int64_t first, int64_t n, int64_t apart, double *restrict out)
{
    for (int64_t column = 0; column < state->width; column += LANES) {
        vector sums[HELD_RESPONSES] = {{0}};
        for (int64_t j = 0; j < n; j++) {
            const vector own = *(const vector *)(state->weighted + j * state->width + column);
            UNROLLED_FOR (int m = 0; m < count; m++)
                sums[m] += residuals[m][first + j] * own;
        }
        UNROLLED_FOR (int m = 0; m < count; m++)
            *(vector *)(out + m * apart + column) = sums[m];
    }
}

SPECIALIZED void weigh_by_rank(int rank, const projection_state *state, int64_t subject,
                               int64_t first, int64_t n)
{
    const vcf_random_part *random = state->random;
    const int size = random->size;
    const double *posterior = random->posteriors + subject;
    const int64_t width = state->width;
    for (int64_t j = 0; j < n; j++)
        for (int k = 0; k < rank; k++) {
            double sum = 0;
            for (int a = 0; a < size; a++)
                sum += random->functions[(first + j) * MOST + a] *
                       posterior[(a * rank + k) * random->n_places];
            state->factors[j * MOST + k] = sum;
        }
    const double precision = 1 / random->noise;
    for (int64_t column = 0; column < width; column += LANES) {
        vector effects[MOST] = {{0}};
        for (int64_t j = 0; j < n; j++)
            UNROLLED_FOR (int k = 0; k < rank; k++)
                effects[k] +=
                    state->factors[j * MOST + k] * *(vector *)(state->along + j * width + column);
        for (int64_t j = 0; j < n; j++) {
            vector rest = *(const vector *)(state->along + j * width + column);
            UNROLLED_FOR (int k = 0; k < rank; k++)
                rest -= state->factors[j * MOST + k] * effects[k];
            *(vector *)(state->weighted + j * width + column) = precision * rest;
        }
    }
}

static void weigh(const projection_state *state, int64_t subject, int64_t first, int64_t n)
{
    switch (state->random->rank) {
    case 1: weigh_by_rank(1, state, subject, first, n); break;
    case 2: weigh_by_rank(2, state, subject, first, n); break;
    default: weigh_by_rank(state->random->rank, state, subject, first, n);
    }
}

/* Writes the lower triangle of a matrix, with its diagonal halved, times [n][width]. */
static inline void multiply_half(int64_t n, double *matrix, int64_t stride, const double *right,
                                 int64_t width, double *out)
{
    for (int64_t j = 0; j < n; j++) {
        static const double kept[] = {1, 1, 1, 0.5, 0, 0, 0};
        *(quad *)(matrix + j * stride + j / 4 * 4) *= *(const quad *)(kept + 3 - j % 4);
    }
    for (int64_t column = 0, end; column < width; column = end) {
        end = end_of_block(column, width, LANES);
        for (int64_t row = 0; row < n; row += 4)
            multiply_up_to(
                4, (block_product){matrix, right, stride, 1, vcf_min(row + 4, n), width, 0, out},
                row, column, end);
    }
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

/* Writes a lower triangle, and up to a line beyond it. Returns its end. */
static double *pack(int64_t size, const double *padded, double *restrict out)
{
    for (int64_t a = 0; a < size; padded += vcf_pad(size), out += ++a)
        for (int64_t b = 0; b <= a; b += LANES)
            *(vector *)(out + b) = *(const vector *)(padded + b);
    return out;
}

static int64_t padded_square(int64_t size) { return (size + HELD_DIRECTIONS) * vcf_pad(size); }

static int64_t size_of(const vcf_projection *given, int group)
{
    return given->group_starts[group + 1] - given->group_starts[group];
}

static void share(const projection_state *state, int64_t n, double *middle, double *shares_out)
{
    const int64_t width = state->width, stride = 4 * vcf_divide_up(n, 4);
    multiply_half(n, middle, stride, state->weighted, width, state->absorbed);
    double *totals = state->totals;
    for (int group = 0; group < state->given->n_groups; group++) {
        const int64_t at = state->given->group_starts[group], size = size_of(state->given, group);
        const double *weighted = state->weighted + at;
        if (size == HELD_DIRECTIONS) { /* a curve's shapes */
            cross(0, HELD_DIRECTIONS, n, width, weighted, state->along + at, 8, state->block);
            cross(1, HELD_DIRECTIONS, n, width, weighted, state->absorbed + at, 8, totals);
            shares_out = pack(HELD_DIRECTIONS, state->block, shares_out);
        } else {
            cross(0, size, n, width, weighted, state->along + at, vcf_pad(size), state->block);
            cross(1, size, n, width, weighted, state->absorbed + at, vcf_pad(size), totals);
            shares_out = pack(size, state->block, shares_out);
        }
        totals += padded_square(size);
    }
}

/* The influences of one response are `apart` from those of the next. Q and D do not fit in the
 * nearest cache together, so the whole tile is done with one before the other. */
static void project_tile(const projection_state *state, int64_t first_subject, int64_t count,
                         vcf_subject_parts out, int64_t apart)
{
    const vcf_projection *given = state->given;
    const int64_t *starts = state->table->starts + first_subject, width = state->width;
    const int64_t most = vcf_pad(state->table->most_visits);
    const uint8_t *is_kept = given->is_kept + first_subject;
    for (int64_t i = 0; i < count; i++) {
        const int64_t n = starts[i + 1] - starts[i];
        if (is_kept[i])
            sandwich_rows(state->table, starts[i], n, given->absorption, state->scratch,
                          4 * vcf_divide_up(n, 4), state->middle + i * most * most);
    }
    for (int64_t i = 0; i < count; i++) {
        const int64_t n = starts[i + 1] - starts[i];
        multiply_table(state->table, starts[i], n, given->directions, width, state->along);
        if (state->random)
            weigh(state, first_subject + i, starts[i], n);
        double *const *residuals = given->residuals.values;
        double *influences = out.influences + i * width;
        int64_t m = 0;
        for (; m + HELD_RESPONSES <= given->residuals.count; m += HELD_RESPONSES)
            find_influences(HELD_RESPONSES, state, residuals + m, starts[i], n, apart,
                            influences + m * apart);
        for (; m < given->residuals.count; m++)
            find_influences(1, state, residuals + m, starts[i], n, apart, influences + m * apart);
        if (is_kept[i])
            share(state, n, state->middle + i * most * most, out.shares + i * state->n_pairs);
        else
            clear(out.shares + i * state->n_pairs, state->n_pairs);
    }
}

static projection_state new_state(const vcf_table *table, const vcf_random_part *random,
                                  const vcf_projection *given, vcf_arena *arena)
{
    const int64_t width = vcf_pad(given->n_directions), most = vcf_pad(table->most_visits);
    const int64_t room = most * width + 8;
    projection_state state = {.table = table, .random = random, .given = given, .width = width};
    state.along = VCF_NEW(arena, double, room);
    state.weighted = random ? VCF_NEW(arena, double, room) : state.along;
    state.absorbed = VCF_NEW(arena, double, room);
    state.factors = VCF_NEW(arena, double, most *MOST);
    state.middle = VCF_NEW(arena, double, TILE_SUBJECTS *most *most);
    state.scratch = VCF_NEW(arena, double, most * table->width);
    int64_t n_totals = 0;
    for (int group = 0; group < given->n_groups; group++) {
        n_totals += padded_square(size_of(given, group));
        state.n_pairs += size_of(given, group) * (size_of(given, group) + 1) / 2;
    }
    state.block = VCF_NEW(arena, double, n_totals);
    state.totals = VCF_NEW(arena, double, n_totals);
    return state;
}

static void write_absorbed(const projection_state *state)
{
    const double *half = state->totals;
    double *out = state->given->absorbed;
    for (int group = 0; group < state->given->n_groups; group++) {
        const int64_t size = size_of(state->given, group);
        for (int64_t a = 0; a < size; a++)
            for (int64_t b = 0; b <= a; b++)
                *out++ = half[a * vcf_pad(size) + b] + half[b * vcf_pad(size) + a];
        half += padded_square(size);
    }
}

vcf_status SCREENING(project)(const vcf_table *table, const vcf_random_part *random,
                              const vcf_projection *given, vcf_subject_parts parts)
{
    vcf_arena arena = {0};
    const projection_state state = new_state(table, random, given, &arena);
    if (arena.failed)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);
    for (int64_t first = 0; first < table->n_subjects; first += TILE_SUBJECTS) {
        const vcf_subject_parts own = {parts.influences + first * state.width,
                                       parts.shares + first * state.n_pairs};
        project_tile(&state, first, vcf_min(TILE_SUBJECTS, table->n_subjects - first), own,
                     table->n_subjects * state.width);
    }
    write_absorbed(&state);
    return vcf_finish(&arena, VCF_OK);
}

/* Adds left'right for some subjects, to [n_rows][stride]. */
SPECIALIZED void add_products(int n_rows, int n_lines, int64_t count, const double *left,
                              int64_t left_step, const double *right, int64_t right_step,
                              int64_t stride, double *restrict out)
{
    enum { HELD = LANES == 8 ? 3 : 1 };
    for (int first = 0; first < n_lines * LINE_VECTORS; first += HELD) {
        const int n_held = n_lines < HELD ? n_lines : HELD;
        vector sums[8][HELD] = {{{0}}};
        for (int64_t k = 0; k < count; k++)
            UNROLLED_FOR (int v = 0; v < n_held; v++) {
                const vector held = load_once((const vector *)(right + k * right_step) + first + v);
                UNROLLED_FOR (int i = 0; i < n_rows; i++)
                    sums[i][v] += left[k * left_step + i] * held;
            }
        UNROLLED_FOR (int i = 0; i < n_rows; i++)
            UNROLLED_FOR (int v = 0; v < n_held; v++)
                ((vector *)(out + i * stride))[first + v] += sums[i][v];
    }
}

/* The line to spare keeps the responses' influences in different sets of the cache. */
static int64_t apart_in_tile(const projection_state *state)
{
    return TILE_SUBJECTS * state->width + 8;
}

static void sum_tile(const projection_state *state, int64_t count, vcf_subject_parts tile,
                     vcf_part_products out)
{
    enum { SIZE = VCF_SUMMED_DIRECTIONS, PAIRS = VCF_SUMMED_PAIRS };
    const vcf_projection *given = state->given;
    const int64_t width = state->width, step = state->n_pairs;
    const double *shares = tile.shares;
    for (int group = 0; group < given->n_groups; group++) {
        double *own = out.of_shares + group * PAIRS * PAIRS;
        add_products(8, 1, count, shares, step, shares, step, PAIRS, own);
        add_products(8, 2, count, shares + 8, step, shares, step, PAIRS, own + 8 * PAIRS);
        add_products(8, 3, count, shares + 16, step, shares, step, PAIRS, own + 16 * PAIRS);
        for (int64_t m = 0; m < given->residuals.count; m++) {
            const double *moves =
                tile.influences + m * apart_in_tile(state) + given->group_starts[group];
            const int64_t at = (m * given->n_groups + group) * SIZE;
            add_products(SIZE, 3, count, moves, width, shares, step, PAIRS,
                         out.crossed + at * PAIRS);
            add_products(SIZE, 1, count, moves, width, moves, width, 8, out.of_influences + at * 8);
        }
        shares += size_of(given, group) * (size_of(given, group) + 1) / 2;
    }
}

vcf_status SCREENING(project_and_sum)(const vcf_table *table, const vcf_random_part *random,
                                      const vcf_projection *given, vcf_part_products products)
{
    vcf_arena arena = {0};
    const projection_state state = new_state(table, random, given, &arena);
    const int64_t apart = apart_in_tile(&state);
    const vcf_subject_parts tile = {
        VCF_NEW(&arena, double, given->residuals.count *apart),
        VCF_NEW(&arena, double, TILE_SUBJECTS *state.n_pairs + VCF_SUMMED_PAIRS)};
    if (arena.failed)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);
    for (int64_t first = 0; first < table->n_subjects; first += TILE_SUBJECTS) {
        const int64_t count = vcf_min(TILE_SUBJECTS, table->n_subjects - first);
        project_tile(&state, first, count, tile, apart);
        sum_tile(&state, count, tile, products);
    }
    write_absorbed(&state);
    return vcf_finish(&arena, VCF_OK);
}
