#include "lanes.h"

enum { BLOCK = 4, BLOCK_COLUMNS = LANES == 8 ? 4 : 2, MOST_SWEEPS = 40 };

SPECIALIZED void multiply_lane_block(int n_rows, int n_columns, int64_t depth, double sign,
                                     lane_matrix left, lane_matrix right, lane_matrix out)
{
    vector sums[BLOCK][BLOCK_COLUMNS] = {{{0}}};
    for (int64_t k = 0; k < depth; k++) {
        vector held[BLOCK_COLUMNS];
        UNROLLED_FOR (int j = 0; j < n_columns; j++)
            held[j] = load_once(entry(right, j, k));
        UNROLLED_FOR (int i = 0; i < n_rows; i++) {
            const vector factor = load_once(entry(left, i, k));
            UNROLLED_FOR (int j = 0; j < n_columns; j++)
                sums[i][j] += factor * held[j];
        }
    }
    if (sign != 0)
        UNROLLED_FOR (int i = 0; i < n_rows; i++)
            UNROLLED_FOR (int j = 0; j < n_columns; j++)
                sums[i][j] = *entry(out, i, j) + sign * sums[i][j];
    UNROLLED_FOR (int i = 0; i < n_rows; i++)
        UNROLLED_FOR (int j = 0; j < n_columns; j++)
            *entry(out, i, j) = sums[i][j];
}

/* Some rows of the product, from the `first` on. */
SPECIALIZED void multiply_lane_rows(int n_rows, lane_product product, int64_t first,
                                    lane_matrix left, lane_matrix right, lane_matrix out)
{
    const int64_t end = product.is_lower ? first + n_rows : product.n_columns;
    left = from_entry(left, first, 0);
    int64_t column = 0;
    for (; column + BLOCK_COLUMNS <= end; column += BLOCK_COLUMNS)
        multiply_lane_block(n_rows, BLOCK_COLUMNS, product.depth, product.sign, left,
                            from_entry(right, column, 0), from_entry(out, first, column));
    for (; column + 2 <= end; column += 2)
        multiply_lane_block(n_rows, 2, product.depth, product.sign, left,
                            from_entry(right, column, 0), from_entry(out, first, column));
    if (column < end)
        multiply_lane_block(n_rows, 1, product.depth, product.sign, left,
                            from_entry(right, column, 0), from_entry(out, first, column));
}

void multiply_lanes(lane_product product, lane_matrix left, lane_matrix right, lane_matrix out)
{
    int64_t row = 0;
    for (; row + BLOCK <= product.n_rows; row += BLOCK)
        multiply_lane_rows(BLOCK, product, row, left, right, out);
    for (; row + 2 <= product.n_rows; row += 2)
        multiply_lane_rows(2, product, row, left, right, out);
    if (row < product.n_rows)
        multiply_lane_rows(1, product, row, left, right, out);
}

void gather_lower(const vcf_matrices *matrices, int64_t first, lane_matrix out)
{
    const int64_t size = matrices->size;
    const lane_places places = places_from(first, matrices->count, size * size);
    for (int64_t i = 0; i < size; i++)
        for (int64_t j = 0; j <= i; j++) {
            const double *own = matrices->matrices + i * size + j;
            *entry(out, i, j) = matrices->is_shared ? broadcast(*own) : gather(own, &places);
        }
}

/* The diagonal holds the factor's reciprocals. */
static bit_vector factor(int size, lane_matrix matrix)
{
    bit_vector is_regular = ~(bit_vector){0};
    for (int first = 0; first < size; first += BLOCK) {
        const int end = (int)vcf_min(first + BLOCK, size);
        const lane_matrix below = from_entry(matrix, first, 0);
        multiply_lanes((lane_product){size - first, end - first, first, -1, 0}, below, below,
                       from_entry(matrix, first, first));
        for (int j = first; j < end; j++) {
            const vector pivot = *entry(matrix, j, j);
            is_regular &= (bit_vector)(pivot > 0);
            const vector reciprocal = WHERE(is_regular, 1 / square_root(pivot));
            *entry(matrix, j, j) = reciprocal;
            for (int i = j + 1; i < size; i++) {
                const vector own = *entry(matrix, i, j) *= reciprocal;
                for (int k = j + 1; k < end && k <= i; k++)
                    *entry(matrix, i, k) -= own * *entry(matrix, k, j);
            }
        }
    }
    return is_regular;
}

bit_vector invert_root(int size, lane_matrix matrix, lane_matrix root_out)
{
    const bit_vector is_regular = factor(size, matrix);
    for (int first = 0; first < size; first += BLOCK) {
        const int end = (int)vcf_min(first + BLOCK, size);
        for (int column = 0; column <= first; column += BLOCK)
            multiply_lanes(
                (lane_product){end - first, vcf_min(BLOCK, size - column), first - column, 0, 0},
                from_entry(matrix, first, column), transposed(from_entry(root_out, column, column)),
                from_entry(root_out, first, column));
        for (int i = first; i < end; i++)
            for (int j = 0; j <= i; j++) {
                vector rest = (double)(i == j) - *entry(root_out, i, j);
                for (int k = first; k < i; k++)
                    rest -= *entry(matrix, i, k) * *entry(root_out, k, j);
                *entry(root_out, i, j) = rest * *entry(matrix, i, i);
            }
    }
    return is_regular;
}

vcf_status SCREENING(inverse_roots)(const vcf_matrices *matrices, const double *diagonals,
                                    double *roots_out, uint8_t *is_regular_out)
{
    const int size = matrices->size;
    vcf_arena arena = {0};
    const lane_matrix matrix = new_lane_matrix(size, size, &arena);
    const lane_matrix root = new_lane_matrix(size, size, &arena);
    for (int64_t first = 0; !arena.failed && first < matrices->count; first += LANES) {
        const lane_places rows = places_from(first, matrices->count, size);
        const lane_places squares = places_from(first, matrices->count, (int64_t)size * size);
        gather_lower(matrices, first, matrix);
        for (int i = 0; i < size; i++)
            *entry(matrix, i, i) += gather(diagonals + i, &rows);
        const bit_vector is_regular = invert_root(size, matrix, root);
        for (int64_t lane = 0; lane < vcf_min(LANES, matrices->count - first); lane++) {
            is_regular_out[first + lane] = is_regular[lane] != 0;
            clear(roots_out + squares.at[lane], (int64_t)size * size);
        }
        for (int64_t i = 0; i < size; i++)
            for (int64_t j = 0; j <= i; j++)
                scatter(*entry(root, i, j), &squares, roots_out + i * size + j);
    }
    return vcf_finish(&arena, VCF_OK);
}

static inline void rotate(vector cosine, vector sine, vector *one, vector *other)
{
    const vector a = *one, b = *other;
    *one = cosine * a - sine * b;
    *other = sine * a + cosine * b;
}

/* Jacobi's rotation, which clears the entry (q, p) below the diagonal in the given lanes. */
static inline void clear_entry(int size, lane_matrix matrix, lane_matrix turns, int p, int q,
                               bit_vector is_coupled)
{
    const vector coupling = *entry(matrix, q, p);
    const vector half = (*entry(matrix, q, q) - *entry(matrix, p, p)) / 2;
    const vector length = square_root(half * half + coupling * coupling);
    const vector tangent = WHERE(is_coupled, coupling / (half + SELECT(half < 0, -length, length)));
    const vector cosine = 1 / square_root(1 + tangent * tangent), sine = tangent * cosine;
    *entry(matrix, p, p) -= tangent * coupling;
    *entry(matrix, q, q) += tangent * coupling;
    *entry(matrix, q, p) = WHERE(~is_coupled, coupling);
    for (int k = 0; k < p; k++)
        rotate(cosine, sine, entry(matrix, p, k), entry(matrix, q, k));
    for (int k = p + 1; k < q; k++)
        rotate(cosine, sine, entry(matrix, k, p), entry(matrix, q, k));
    for (int k = q + 1; k < size; k++)
        rotate(cosine, sine, entry(matrix, k, p), entry(matrix, k, q));
    for (int k = 0; k < size; k++)
        rotate(cosine, sine, entry(turns, p, k), entry(turns, q, k));
}

/* A sweep goes along the antidiagonals, whose rotations do not wait for each other. */
void diagonalize(int size, lane_matrix matrix, lane_matrix turns, vector least)
{
    for (int sweep = 0, has_turned = 1; has_turned && sweep < MOST_SWEEPS; sweep++) {
        has_turned = 0;
        for (int sum = 1; sum < 2 * size - 2; sum++)
            for (int p = (int)vcf_max(0, sum - size + 1), q = sum - p; p < q; p++, q--) {
                const bit_vector is_coupled = (bit_vector)(absolute(*entry(matrix, q, p)) > least);
                if (any_lane(is_coupled)) {
                    clear_entry(size, matrix, turns, p, q, is_coupled);
                    has_turned = 1;
                }
            }
    }
}
