/* A mixed model's equations and REML, from the subjects' Z'U. All outcomes share those, so none of
 * this reads a row again. */
#include "../simd/mixed_lanes.h"
#include "lanes.h"
#include "table_rows.h"

enum { TILE = VCF_TILE_SUBJECTS, TILE_DEPTH = 48 };

vcf_status SCREENING(cross_functions)(const vcf_table *table, const double *functions, int size,
                                      int64_t n_places, double *crossed_out)
{
    const int64_t width = table->width;
    vcf_arena arena = {0};
    vector *sums = VCF_NEW(&arena, vector, width * LINE_VECTORS);
    for (int64_t subject = 0; sums && subject < n_places; subject++) {
        const int64_t end = table->starts[vcf_min(subject + 1, table->n_subjects)];
        clear((double *)sums, width * MOST);
        for (int64_t row = table->starts[vcf_min(subject, table->n_subjects)]; row < end; row++) {
            vector values[LINE_VECTORS];
            memcpy(values, functions + row * MOST, sizeof(values));
            for (int term = 0; term < table->n_terms; term++) {
                const quad entries = entries_of(table, row)[term];
                vector *own = sums + columns_of(table, row)[term] * LINE_VECTORS;
                UNROLLED_FOR (int i = 0; i < 4; i++)
                    UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                        *own++ += entries[i] * values[v];
            }
        }
        for (int a = 0; a < size; a++)
            for (int64_t i = 0; i < width; i++)
                crossed_out[(a * n_places + subject) * width + i] = ((double *)sums)[i * MOST + a];
    }
    return vcf_finish(&arena, VCF_OK);
}

void SCREENING(sum_functions)(const vcf_table *table, const double *functions, int size,
                              const double *response, int64_t n_places, double *sums_out)
{
    clear(sums_out, size * n_places);
    for (int64_t subject = 0; subject < table->n_subjects; subject++) {
        vector sums[LINE_VECTORS] = {{0}};
        for (int64_t row = table->starts[subject]; row < table->starts[subject + 1]; row++)
            UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                sums[v] += response[row] * ((const vector *)(functions + row * MOST))[v];
        for (int a = 0; a < size; a++)
            sums_out[a * n_places + subject] = ((const double *)sums)[a];
    }
}

/* Of the subjects from `place` on, in [row][place]. */
static inline vector *lanes_of(const double *values, int64_t row, int64_t n_places, int64_t place)
{
    return (vector *)(values + row * n_places + place);
}

/* The first coordinate of the subjects from `place` on, in an array that is laid out as `crossed`.
 * The next is a tile further. */
static inline int64_t crossed_at(const vcf_subject_sums *sums, int function, int64_t place)
{
    return (function * sums->n_places + place / TILE * TILE) * sums->width + place % TILE;
}

/* Elimination turns I + L'Z'ZL into a diagonal D, and the same steps turn L into T D^1/2. */
void SCREENING(posteriors)(const vcf_subject_sums *sums, int size, int rank, const double *root,
                           double *posteriors_out)
{
    const int64_t n_places = sums->n_places;
    for (int64_t place = 0; place < n_places; place += LANES) {
        vector system[MOST][MOST], reduced[MOST][MOST], half[MOST][MOST];
        for (int a = 0; a < size; a++)
            for (int k = 0; k < rank; k++) {
                reduced[a][k] = broadcast(root[a * rank + k]);
                half[a][k] = broadcast(0);
                for (int b = 0; b < size; b++)
                    half[a][k] +=
                        root[b * rank + k] *
                        *lanes_of(sums->grams, a * sums->n_functions + b, n_places, place);
            }
        for (int k = 0; k < rank; k++)
            for (int j = 0; j <= k; j++) {
                system[k][j] = broadcast(j == k);
                for (int a = 0; a < size; a++)
                    system[k][j] += root[a * rank + k] * half[a][j];
            }
        for (int k = 0; k < rank; k++) {
            const vector reciprocal = 1 / system[k][k], scale = square_root(reciprocal);
            for (int i = k + 1; i < rank; i++) {
                const vector factor = system[i][k] * reciprocal;
                for (int j = k + 1; j <= i; j++)
                    system[i][j] -= factor * system[j][k];
                for (int a = 0; a < size; a++)
                    reduced[a][i] -= factor * reduced[a][k];
            }
            for (int a = 0; a < size; a++)
                *lanes_of(posteriors_out, a * rank + k, n_places, place) = reduced[a][k] * scale;
        }
    }
}

/* Writes one row of W for the subjects from `place` on. */
static void weigh_crossed(const vcf_subject_sums *sums, const vcf_random_part *random, int factor,
                          int64_t place, vector *restrict out)
{
    const int count = sums->n_coordinates;
    clear((double *)out, (count + 1) * LANES);
    for (int a = 0; a < random->size; a++) {
        const vector weight =
            *lanes_of(random->posteriors, a * random->rank + factor, sums->n_places, place);
        const double *crossed = sums->crossed + crossed_at(sums, a, place);
        for (int c = 0; c < count; c++)
            out[c] += weight * *(const vector *)(crossed + c * TILE);
        out[count] += weight * *lanes_of(sums->with_response, a, sums->n_places, place);
    }
}

vcf_status SCREENING(between_subjects)(const vcf_subject_sums *sums, const vcf_random_part *random,
                                       double *products_out)
{
    const int64_t side = sums->n_coordinates + 1;
    vcf_arena arena = {0};
    const lane_matrix tile = new_lane_matrix(TILE_DEPTH + MOST, side, &arena);
    const lane_matrix products = new_lane_matrix(side, side, &arena);
    if (arena.failed)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);
    for (int64_t place = 0, count = 0; place < sums->n_places; place += LANES) {
        for (int factor = 0; factor < random->rank; factor++)
            weigh_crossed(sums, random, factor, place, entry(tile, count++, 0));
        if (count >= TILE_DEPTH || place + LANES == sums->n_places) {
            multiply_lanes((lane_product){side, side, count, 1, 1}, transposed(tile),
                           transposed(tile), products);
            count = 0;
        }
    }
    for (int64_t i = 0; i < side; i++)
        for (int64_t j = 0; j <= i; j++)
            products_out[i * side + j] = products_out[j * side + i] =
                sum_lanes(*entry(products, i, j));
    return vcf_finish(&arena, VCF_OK);
}

/* Finds the sums of one more function, for the tile that starts at `first`. */
static void restrict_tile(const vcf_restricted *state, int64_t first)
{
    const vcf_subject_sums *sums = &state->sums;
    const int a = state->n_known, count = sums->n_coordinates;
    const int64_t width = sums->width, n_places = sums->n_places;
    const double *crossed = sums->crossed + crossed_at(sums, a, first);
    double *whitened = state->whitened + crossed_at(sums, a, first);
    for (int64_t row = 0; row < count; row += HELD_ROWS)
        for (int64_t column = 0; column < TILE; column += HELD_VECTORS * LANES)
            multiply_block(
                HELD_ROWS, HELD_VECTORS,
                (block_product){state->root, crossed, width, 1, row + HELD_ROWS, TILE, 0, whitened},
                row, column);

    enum { N_VECTORS = TILE / LANES };
    vector fitted[N_VECTORS] = {{0}};
    for (int c = 0; c < count; c++)
        UNROLLED_FOR (int v = 0; v < N_VECTORS; v++)
            fitted[v] += state->estimate[c] * ((const vector *)(crossed + c * TILE))[v];
    vector *residuals = lanes_of(state->residuals, a, n_places, first);
    UNROLLED_FOR (int v = 0; v < N_VECTORS; v++)
        residuals[v] = lanes_of(sums->with_response, a, n_places, first)[v] - fitted[v];
    for (int b = 0; b <= a; b++) {
        const vector *other = (const vector *)(state->whitened + crossed_at(sums, b, first));
        vector added[N_VECTORS] = {{0}};
        for (int c = 0; c < count; c++)
            UNROLLED_FOR (int v = 0; v < N_VECTORS; v++)
                added[v] +=
                    ((const vector *)whitened)[c * N_VECTORS + v] * other[c * N_VECTORS + v];
        UNROLLED_FOR (int v = 0; v < N_VECTORS; v++)
            lanes_of(state->products, a * sums->n_functions + b, n_places, first)[v] =
                added[v] + residuals[v] * lanes_of(state->residuals, b, n_places, first)[v];
    }
}

SPECIALIZED void add_subjects(int n, const vcf_restricted *state, const double *given,
                              vector *restrict totals)
{
    const vcf_subject_sums *sums = &state->sums;
    small_square root = {0}, turned = {0};
    for (int a = 0; a < n; a++)
        for (int b = 0; b < n; b++)
            root.at[a][b] = turned.at[b][a] = broadcast(given[a * n + b]);
    subject_lanes own = {.weight = broadcast(1)};
    for (int64_t place = 0; place < sums->n_places; place += LANES) {
        for (int a = 0; a < n; a++)
            for (int b = 0; b <= a; b++) {
                const int pair_at = a * sums->n_functions + b;
                own.gram.at[a][b] = own.gram.at[b][a] =
                    *lanes_of(sums->grams, pair_at, sums->n_places, place);
                own.squares.at[a][b] = own.squares.at[b][a] =
                    *lanes_of(state->products, pair_at, sums->n_places, place);
            }
        add_lanes(n, &root, &turned, &own, totals);
    }
}

vcf_status SCREENING(restricted_sums)(void *user, int size, const double *root, double *sums_out)
{
    vcf_restricted *state = user;
    if (size > state->sums.n_functions)
        return VCF_INVALID_ARGUMENT;
    for (; state->n_known < size; state->n_known++)
        for (int64_t first = 0; first < state->sums.n_places; first += TILE)
            restrict_tile(state, first);

    const int n_pairs = size * (size + 1) / 2, count = 2 + 2 * n_pairs * (n_pairs + 1);
    vcf_arena arena = {0};
    vector *totals = VCF_NEW(&arena, vector, count);
    if (!totals)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);
    switch (size) { /* every search for a size tries the first three */
    case 1: add_subjects(1, state, root, totals); break;
    case 2: add_subjects(2, state, root, totals); break;
    case 3: add_subjects(3, state, root, totals); break;
    default: add_subjects(size, state, root, totals);
    }
    for (int i = 0; i < count; i++)
        sums_out[i] = sum_lanes(totals[i]);
    sums_out[1] += state->squares;
    return vcf_finish(&arena, VCF_OK);
}
