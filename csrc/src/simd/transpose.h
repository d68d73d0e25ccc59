/* From a record for each vector lane to a vector for each field. */
#pragma once

#include "vector.h"

SPECIALIZED void transpose_fields(int size, const double *const *records, vector *transposed_out)
{
    int field = 0;
#if LANES == 8 /* left to itself, GCC reads one double at a time */
    const __m512i low = {0, 1, 8, 9, 4, 5, 12, 13}, high = {2, 3, 10, 11, 6, 7, 14, 15};
    UNROLLED_FOR (; field + 4 <= size; field += 4) {
        __m512d both[4];
        UNROLLED_FOR (int i = 0; i < 4; i++)
            both[i] =
                _mm512_insertf64x4(_mm512_castpd256_pd512(_mm256_loadu_pd(records[i] + field)),
                                   _mm256_loadu_pd(records[i + 4] + field), 1);
        const __m512d even[] = {_mm512_unpacklo_pd(both[0], both[1]),
                                _mm512_unpacklo_pd(both[2], both[3])};
        const __m512d odd[] = {_mm512_unpackhi_pd(both[0], both[1]),
                               _mm512_unpackhi_pd(both[2], both[3])};
        transposed_out[field] = _mm512_permutex2var_pd(even[0], low, even[1]);
        transposed_out[field + 1] = _mm512_permutex2var_pd(odd[0], low, odd[1]);
        transposed_out[field + 2] = _mm512_permutex2var_pd(even[0], high, even[1]);
        transposed_out[field + 3] = _mm512_permutex2var_pd(odd[0], high, odd[1]);
    }
#elif LANES == 4
    UNROLLED_FOR (; field + 2 <= size; field += 2) {
        const __m256d even = _mm256_loadu2_m128d(records[2] + field, records[0] + field);
        const __m256d odd = _mm256_loadu2_m128d(records[3] + field, records[1] + field);
        transposed_out[field] = _mm256_unpacklo_pd(even, odd);
        transposed_out[field + 1] = _mm256_unpackhi_pd(even, odd);
    }
#endif
    for (; field < size; field++) {
        vector values;
        UNROLLED_FOR (int lane = 0; lane < LANES; lane++)
            values[lane] = records[lane][field];
        transposed_out[field] = values;
    }
}
