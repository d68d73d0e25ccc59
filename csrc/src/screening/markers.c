/* The sums over subjects for a block of markers, which is where a scan spends its time.
 *
 * The values are widened a tile at a time, which stays in the nearest cache. One pass gives the
 * products with g, and so its regression on the covariates. A second takes that from g, and gives
 * the products with the squares of what is left. */
#include "kernels.h"

enum { TILE_SUBJECTS = 128, TILE_MARKERS = 2 * HELD_ROWS, MARKERS_AT_ONCE = 64 };
enum { BYTES_AT_ONCE = 1 << 16 }; /* whose sums fit in 32 bits */

/* The code as a byte, or if no byte has it, a value that equals none. */
static int byte_code(double code)
{
    return code >= INT8_MIN && code <= INT8_MAX && code == (int)code ? (int)code : INT8_MAX + 1;
}

static const void *values_of(const vcf_markers *markers, int64_t marker, int64_t subject)
{
    const int64_t place = marker * markers->n_subjects + subject;
    return (const char *)markers->values + place * (int64_t)markers->type;
}

static inline void widen_bytes(const int8_t *values, int64_t count, double *restrict out)
{
    int64_t i = 0;
#ifdef __AVX2__ /* compilers take twice as many steps */
    for (; i + 8 <= count; i += 8) {
        const __m256i whole = _mm256_cvtepi8_epi32(_mm_loadl_epi64((const void *)(values + i)));
        _mm256_storeu_pd(out + i, _mm256_cvtepi32_pd(_mm256_castsi256_si128(whole)));
        _mm256_storeu_pd(out + i + 4, _mm256_cvtepi32_pd(_mm256_extracti128_si256(whole, 1)));
    }
#endif
    for (; i < count; i++)
        out[i] = values[i];
}

/* Writes `count` values, with the `fill` for missing ones, and then zeros up to a whole line. */
static void widen(const vcf_markers *markers, int64_t marker, int64_t first, int64_t count,
                  int has_missing, double fill, double *restrict out)
{
    const void *values = values_of(markers, marker, first);
    if (markers->type == VCF_BYTES)
        widen_bytes(values, count, out);
    else if (markers->type == VCF_FLOATS)
        for (int64_t i = 0; i < count; i++)
            out[i] = ((const float *)values)[i];
    else
        memcpy(out, values, (size_t)count * sizeof(double));
    const vector code = broadcast(markers->code);
    for (int64_t i = 0; has_missing && i < count; i += LANES) {
        const vector own = *(vector *)(out + i);
        const bit_vector is_there = (bit_vector)(own == own) & (bit_vector)(own != code);
        *(vector *)(out + i) = SELECT(is_there, own, broadcast(fill));
    }
    if (count % 8)
        clear(out + count, vcf_pad(count) - count);
}

static double sum_bytes(const vcf_markers *markers, int64_t marker, int64_t *n_missing)
{
    const int8_t *values = values_of(markers, marker, 0);
    const int code = byte_code(markers->code);
    int64_t total = 0;
    for (int64_t first = 0; first < markers->n_subjects; first += BYTES_AT_ONCE) {
        int32_t sum = 0, coded = 0;
        for (int64_t i = first; i < vcf_min(first + BYTES_AT_ONCE, markers->n_subjects); i++) {
            sum += values[i];
            coded += values[i] == code;
        }
        total += sum - coded * code;
        *n_missing += coded;
    }
    return (double)total;
}

static double sum_reals(const vcf_markers *markers, int64_t marker, int64_t *n_missing)
{
    double tile[TILE_SUBJECTS] = {0};
    vector sums = {0}, absent = {0};
    for (int64_t first = 0; first < markers->n_subjects; first += TILE_SUBJECTS) {
        const int64_t count = vcf_min(TILE_SUBJECTS, markers->n_subjects - first);
        widen(markers, marker, first, count, 1, __builtin_nan(""), tile);
        for (int64_t i = 0; i < count; i += LANES) {
            const vector own = *(const vector *)(tile + i);
            sums += WHERE(own == own, own);
            absent += WHERE(own != own, broadcast(1));
        }
    }
    *n_missing += (int64_t)sum_lanes(absent);
    return sum_lanes(sums);
}

/* Adds a tile of markers times some subjects' rows of a matrix to the markers' `sums`. */
static void multiply_tile(const double *tile, int64_t n_markers, int64_t n_subjects,
                          const double *rows, int64_t n_columns, double *sums)
{
    const block_product product = {tile, rows, TILE_SUBJECTS, 1, n_subjects, vcf_pad(n_columns),
                                   1,    sums};
    const int64_t used = LANES * vcf_divide_up(n_columns, LANES);
    for (int64_t column = 0, end; column < used; column = end) {
        end = end_of_block(column, used, LANES);
        int64_t row = 0;
        for (; row + HELD_ROWS <= n_markers; row += HELD_ROWS)
            multiply_up_to(HELD_ROWS, product, row, column, end);
        for (; row < n_markers; row++)
            multiply_up_to(1, product, row, column, end);
    }
}

typedef struct {
    const vcf_markers *markers;
    const vcf_marker_operands *operands;
    const vcf_marker_sums *sums;
} marker_work;

static void widen_filled(const marker_work *work, int64_t marker, int64_t first, int64_t count,
                         double *out)
{
    widen(work->markers, marker, first, count, work->sums->n_missing[marker] > 0,
          work->sums->means[marker], out);
}

/* Writes g less its regression on the covariates, for a tile's worth of subjects at most. */
static void adjust(const marker_work *work, int64_t marker, int64_t first, int64_t count,
                   double *restrict out)
{
    const vcf_marker_operands *operands = work->operands;
    const double *coefficients = work->sums->linear + marker * vcf_pad(operands->n_linear);
    const int64_t stride = vcf_pad(work->markers->n_subjects);
    widen_filled(work, marker, first, count, out);
    for (int64_t i = 0; i < count; i += 8) {
        vector fitted[LINE_VECTORS] = {{0}};
        for (int k = 0; k < operands->n_covariates; k++)
            UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
                fitted[v] += coefficients[k] *
                             ((const vector *)(operands->basis + k * stride + first + i))[v];
        UNROLLED_FOR (int v = 0; v < LINE_VECTORS; v++)
            ((vector *)(out + i))[v] -= fitted[v];
    }
}

/* Squares the values in place, and adds up their powers from the second to the fifth. */
static void add_powers(double *values, int64_t count, vector *powers)
{
    vector sums[4] = {{0}};
    for (int64_t i = 0; i < count; i += LANES) {
        const vector own = *(vector *)(values + i), square = own * own, cube = own * square;
        sums[0] += square;
        sums[1] += cube;
        sums[2] += square * square;
        sums[3] += square * cube;
        *(vector *)(values + i) = square;
    }
    UNROLLED_FOR (int power = 0; power < 4; power++)
        powers[power] += sums[power];
}

/* One pass for up to MARKERS_AT_ONCE: the first if `powers` is null, and otherwise the second. */
static void pass_subjects(const marker_work *work, int64_t first_marker, int64_t end_marker,
                          vector (*powers)[4])
{
    const vcf_marker_operands *operands = work->operands;
    const int64_t n_columns = powers ? operands->n_quadratic : operands->n_linear;
    const int64_t width = vcf_pad(n_columns), n_subjects = work->markers->n_subjects;
    const double *matrix = powers ? operands->quadratic : operands->linear;
    double *sums = powers ? work->sums->quadratic : work->sums->linear;
    _Alignas(64) double tile[TILE_MARKERS][TILE_SUBJECTS] = {{0}};
    clear(sums + first_marker * width, (end_marker - first_marker) * width);
    for (int64_t first = 0; first < n_subjects; first += TILE_SUBJECTS) {
        const int64_t count = vcf_min(TILE_SUBJECTS, n_subjects - first);
        for (int64_t marker = first_marker; marker < end_marker; marker += TILE_MARKERS) {
            const int64_t n_markers = vcf_min(TILE_MARKERS, end_marker - marker);
            for (int64_t m = 0; m < n_markers; m++)
                if (powers) {
                    adjust(work, marker + m, first, count, tile[m]);
                    add_powers(tile[m], count, powers[marker + m - first_marker]);
                } else {
                    widen_filled(work, marker + m, first, count, tile[m]);
                }
            multiply_tile((const double *)tile, n_markers, count, matrix + first * width, n_columns,
                          sums + marker * width);
        }
    }
}

/* For up to a vector of markers, one in each lane. `adjusted` has room for every subject. */
static void sum_clusters(const marker_work *work, int64_t first_marker, int64_t n_markers,
                         vector *adjusted)
{
    const vcf_marker_operands *operands = work->operands;
    const int64_t n_subjects = work->markers->n_subjects, *starts = operands->cluster_starts;
    double tile[LANES][TILE_SUBJECTS] = {{0}};
    for (int64_t first = 0; first < n_subjects; first += TILE_SUBJECTS) {
        const int64_t count = vcf_min(TILE_SUBJECTS, n_subjects - first);
        for (int64_t m = 0; m < n_markers; m++)
            adjust(work, first_marker + m, first, count, tile[m]);
        for (int64_t i = 0; i < count; i++)
            UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
                ((double *)(adjusted + first + i))[lane] = tile[lane][i];
    }
    vector crossed[VCF_MOST_SHAPES][VCF_MOST_SHAPES] = {{{0}}}, products = {0}, fourths = {0};
    for (int64_t cluster = 0; cluster < operands->n_clusters; cluster++) {
        vector scores[VCF_MOST_SHAPES] = {{0}}, total = {0}, squares = {0};
        for (int64_t member = starts[cluster]; member < starts[cluster + 1]; member++) {
            const vector own = adjusted[operands->members[member]];
            total += own;
            squares += own * own;
            UNROLLED_FOR (int a = 0; a < VCF_MOST_SHAPES; a++)
                scores[a] += own * operands->member_scores[8 * member + a];
        }
        products += total * total;
        fourths += squares * squares;
        UNROLLED_FOR (int a = 0; a < VCF_MOST_SHAPES; a++)
            UNROLLED_FOR (int b = 0; b <= a; b++)
                crossed[a][b] += scores[a] * scores[b];
    }
    for (int64_t m = 0; m < n_markers; m++) {
        double *out = work->sums->by_cluster + (first_marker + m) * VCF_CLUSTER_SUMS;
        *out++ = products[m];
        *out++ = fourths[m];
        for (int a = 0; a < VCF_MOST_SHAPES; a++)
            for (int b = 0; b <= a; b++)
                out[a * VCF_MOST_SHAPES + b] = out[b * VCF_MOST_SHAPES + a] = crossed[a][b][m];
    }
}

vcf_status SCREENING(sum_markers)(const vcf_markers *markers, const vcf_marker_operands *operands,
                                  const vcf_marker_sums *sums)
{
    const marker_work work = {markers, operands, sums};
    vcf_arena arena = {0};
    vector *adjusted = VCF_NEW(&arena, vector, operands->n_clusters ? markers->n_subjects : 0);
    for (int64_t first = 0; adjusted && first < markers->count; first += MARKERS_AT_ONCE) {
        const int64_t end = vcf_min(first + MARKERS_AT_ONCE, markers->count);
        for (int64_t marker = first; marker < end; marker++) {
            int64_t n_missing = 0;
            const double total = markers->type == VCF_BYTES
                                     ? sum_bytes(markers, marker, &n_missing)
                                     : sum_reals(markers, marker, &n_missing);
            sums->means[marker] = total / (double)vcf_max(markers->n_subjects - n_missing, 1);
            sums->n_missing[marker] = n_missing;
        }
        pass_subjects(&work, first, end, NULL);
        if (!operands->n_quadratic)
            continue;
        vector powers[MARKERS_AT_ONCE][4] = {{{0}}};
        pass_subjects(&work, first, end, powers);
        for (int64_t marker = first; marker < end; marker++)
            for (int power = 0; power < 4; power++)
                sums->powers[4 * marker + power] = sum_lanes(powers[marker - first][power]);
        for (int64_t marker = first; operands->n_clusters && marker < end; marker += LANES)
            sum_clusters(&work, marker, vcf_min(LANES, end - marker), adjusted);
    }
    return vcf_finish(&arena, VCF_OK);
}
