/* A mixed model's equations and REML, from the subjects' Z'U. All outcomes share those, so none of
 * this reads a row again. */
#include "../simd/mixed_lanes.h"
#include "lanes.h"
#include "table_rows.h"

enum { TILE = VCF_TILE_SUBJECTS, TILE_VECTORS = TILE / LANES, TILE_ROWS = 48 };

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

/* Writes a row of W for each of the subjects from `place` on, and returns their last entries. */
static vector weigh_crossed(const vcf_subject_sums *sums, const vcf_random_part *random, int factor,
                            int64_t place, double *restrict out)
{
    vector weights[MOST], response = {0};
    for (int a = 0; a < random->size; a++) {
        weights[a] =
            *lanes_of(random->posteriors, a * random->rank + factor, sums->n_places, place);
        response += weights[a] * *lanes_of(sums->with_response, a, sums->n_places, place);
    }
    const double *crossed = sums->crossed + crossed_at(sums, 0, place);
    for (int64_t first = 0; first < sums->width; first += LANES) {
        vector square[LANES] = {{0}};
        for (int a = 0; a < random->size; a++) {
            const double *own = crossed + a * sums->n_places * sums->width + first * TILE;
            UNROLLED_FOR (int c = 0; c < LANES; c++)
                square[c] += weights[a] * *(const vector *)(own + c * TILE);
        }
        transpose(square);
        UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
            *(vector *)(out + lane * sums->width + first) = square[lane];
    }
    return response;
}

vcf_status SCREENING(between_subjects)(const vcf_subject_sums *sums, const vcf_random_part *random,
                                       double *gram_out, double *rhs_out, double *squares_out)
{
    const int64_t width = sums->width;
    vcf_arena arena = {0};
    double *tile = VCF_NEW(&arena, double, TILE_ROWS *width), responses[TILE_ROWS];
    vector squares = {0};
    clear(gram_out, width * width);
    clear(rhs_out, width);
    for (int64_t place = 0, count = 0; tile && place < sums->n_places; place += LANES)
        for (int factor = 0; factor < random->rank; factor++) {
            const vector own = weigh_crossed(sums, random, factor, place, tile + count * width);
            *(vector *)(responses + count) = own;
            squares += own * own;
            count += LANES;
            if (count < TILE_ROWS && (place + LANES < sums->n_places || factor + 1 < random->rank))
                continue;
            add_outer_products(tile, (int)count, width, 1, gram_out);
            for (int64_t column = 0; column < width; column += HELD_VECTORS * LANES)
                multiply_up_to(1, (block_product){responses, tile, 0, 1, count, width, 1, rhs_out},
                               0, column, width);
            count = 0;
        }
    mirror(width, gram_out);
    *squares_out = sum_lanes(squares);
    return vcf_finish(&arena, VCF_OK);
}

/* Writes R times a tile, or its transpose times it. */
SPECIALIZED void times_root(int is_transposed, const vcf_restricted *state, const double *tile,
                            double *out)
{
    const int64_t width = vcf_pad(state->n_used);
    for (int64_t row = 0; row < width; row += HELD_ROWS) {
        block_product product = {state->root, tile, width, 1, row + HELD_ROWS, TILE, 0, out};
        if (is_transposed)
            product = (block_product){
                state->root + row * width, tile + row * TILE, 1, width, width - row, TILE, 0, out};
        for (int64_t column = 0; column < TILE; column += HELD_VECTORS * LANES)
            multiply_block(HELD_ROWS, HELD_VECTORS, product, row, column);
    }
}

/* Copies the used coordinates of a function's tile. */
static void take_used(const vcf_restricted *state, int function, int64_t first, double *out)
{
    const double *crossed = state->sums.crossed + crossed_at(&state->sums, function, first);
    for (int64_t c = 0; c < state->n_used; c++)
        UNROLLED_FOR (int v = 0; v < TILE_VECTORS; v++)
            ((vector *)(out + c * TILE))[v] =
                ((const vector *)(crossed + state->used[c] * TILE))[v];
}

static void find_residuals(const vcf_restricted *state, int function, int64_t first,
                           const double *tile)
{
    const vcf_subject_sums *sums = &state->sums;
    vector fitted[TILE_VECTORS] = {{0}};
    for (int64_t c = 0; c < state->n_used; c++)
        UNROLLED_FOR (int v = 0; v < TILE_VECTORS; v++)
            fitted[v] += state->estimate[c] * ((const vector *)(tile + c * TILE))[v];
    UNROLLED_FOR (int v = 0; v < TILE_VECTORS; v++)
        lanes_of(state->residuals, function, sums->n_places, first)[v] =
            lanes_of(sums->with_response, function, sums->n_places, first)[v] - fitted[v];
}

/* For the functions a and b. The fit's covariance adds the products of two tiles. */
static void find_products(const vcf_restricted *state, int a, int b, int64_t first,
                          const double *left, const double *right)
{
    const vcf_subject_sums *sums = &state->sums;
    vector added[TILE_VECTORS] = {{0}};
    for (int64_t c = 0; c < state->n_used; c++, left += TILE, right += TILE)
        UNROLLED_FOR (int v = 0; v < TILE_VECTORS; v++)
            added[v] += ((const vector *)left)[v] * ((const vector *)right)[v];
    UNROLLED_FOR (int v = 0; v < TILE_VECTORS; v++)
        lanes_of(state->products, a * sums->n_functions + b, sums->n_places, first)[v] =
            added[v] + lanes_of(state->residuals, a, sums->n_places, first)[v] *
                           lanes_of(state->residuals, b, sums->n_places, first)[v];
}

/* Finds the sums of the functions before `end`. The scratch has a tile for each, and two more. */
static void restrict_tile(const vcf_restricted *state, int end, int64_t first, double *scratch)
{
    const int64_t apart = TILE * vcf_pad(state->n_used);
    double *crossed = scratch + end * apart, *pulled = crossed + apart;
    for (int a = state->n_known; a < end; a++) {
        double *whitened = scratch + a * apart;
        take_used(state, a, first, crossed);
        times_root(0, state, crossed, whitened);
        find_residuals(state, a, first, crossed);
        for (int b = state->n_known; b <= a; b++)
            find_products(state, a, b, first, whitened, scratch + b * apart);
        if (state->n_known)
            times_root(1, state, whitened, pulled);
        for (int b = 0; b < state->n_known; b++) {
            take_used(state, b, first, crossed);
            find_products(state, a, b, first, pulled, crossed);
        }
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
    const int n_pairs = size * (size + 1) / 2, count = 2 + 2 * n_pairs * (n_pairs + 1);
    const int end = size > state->n_at_once ? size : state->n_at_once, grows = end > state->n_known;
    if (end > state->sums.n_functions)
        return VCF_INVALID_ARGUMENT;
    vcf_arena arena = {0};
    vector *totals = VCF_NEW(&arena, vector, count);
    double *scratch = VCF_NEW(&arena, double, grows ? (end + 2) * TILE *vcf_pad(state->n_used) : 0);
    if (arena.failed)
        return vcf_finish(&arena, VCF_OUT_OF_MEMORY);
    for (int64_t first = 0; grows && first < state->sums.n_places; first += TILE)
        restrict_tile(state, end, first, scratch);
    state->n_known = grows ? end : state->n_known;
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
