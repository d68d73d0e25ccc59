/* The terms of a mixed model's likelihood and of its derivatives, with a subject in each lane.
 *
 * A subject has C = Z'Z and S = Z'ee'Z. With M = I + L'CL and P = L M^-1 L', the inverse of its
 * covariance is I - Z P Z'. So with K = I - CP, H is KC and B is K S K'. */
#pragma once

#include "../core.h"
#include "elementary.h"

enum { MOST = VCF_MAX_RANDOM, MOST_PAIRS = MOST * (MOST + 1) / 2 };

typedef struct {
    vector at[MOST][MOST];
} small_square;

/* left times the transpose of right. */
SPECIALIZED void multiply(int n, const small_square *left, const small_square *right,
                          small_square *restrict out)
{
    for (int a = 0; a < n; a++)
        for (int b = 0; b < n; b++) {
            vector sum = {0};
            for (int k = 0; k < n; k++)
                sum += left->at[a][k] * right->at[b][k];
            out->at[a][b] = sum;
        }
}

/* The same, where the product is symmetric. */
SPECIALIZED void multiply_symmetric(int n, const small_square *left, const small_square *right,
                                    small_square *restrict out)
{
    for (int a = 0; a < n; a++)
        for (int b = 0; b <= a; b++) {
            vector sum = {0};
            for (int k = 0; k < n; k++)
                sum += left->at[a][k] * right->at[b][k];
            out->at[a][b] = out->at[b][a] = sum;
        }
}

typedef struct {
    small_square gram, squares;
    vector total, weight; /* a lane without a subject has a weight of zero */
} subject_lanes;

/* Writes P and returns the determinant of M. Elimination turns M into a diagonal D, and the
 * same steps turn L into a matrix T with P = T D^-1 T'. */
SPECIALIZED vector find_posterior(int n, const small_square *root, const small_square *turned,
                                  const small_square *gram, small_square *out)
{
    small_square half, system, reduced;
    for (int a = 0; a < n; a++)
        for (int b = 0; b < n; b++)
            reduced.at[a][b] = root->at[a][b];
    multiply(n, turned, gram, &half);
    multiply_symmetric(n, &half, turned, &system);
    vector determinant = broadcast(1);
    for (int k = 0; k < n; k++) {
        const vector pivot = system.at[k][k] + 1, reciprocal = 1 / pivot;
        determinant *= pivot;
        for (int a = k + 1; a < n; a++) {
            const vector factor = system.at[a][k] * reciprocal;
            for (int b = k + 1; b <= a; b++)
                system.at[a][b] -= factor * system.at[b][k];
            for (int b = 0; b < n; b++)
                reduced.at[b][a] -= factor * reduced.at[b][k];
        }
        for (int b = 0; b < n; b++)
            half.at[b][k] = reduced.at[b][k] * reciprocal;
    }
    multiply_symmetric(n, &half, &reduced, out);
    return determinant;
}

SPECIALIZED void pack(int n, const small_square *symmetric, vector *packed_out)
{
    for (int a = 0; a < n; a++)
        for (int b = 0; b <= a; b++)
            *packed_out++ = symmetric->at[a][b];
}

SPECIALIZED void add_lanes(int n, const small_square *root, const small_square *turned,
                           const subject_lanes *own, vector *restrict sums)
{
    small_square posterior, complement, half, whole;
    const vector determinant = find_posterior(n, root, turned, &own->gram, &posterior);
    multiply(n, &own->gram, &posterior, &complement);
    vector unexplained = own->total;
    for (int a = 0; a < n; a++)
        for (int b = 0; b < n; b++) {
            unexplained -= posterior.at[a][b] * own->squares.at[a][b];
            complement.at[a][b] = (double)(a == b) - complement.at[a][b];
        }
    sums[0] += own->weight * logarithm(determinant);
    sums[1] += own->weight * unexplained;

    const int pairs = n * (n + 1) / 2;
    vector packed[2 * MOST_PAIRS];
    multiply_symmetric(n, &complement, &own->gram, &whole);
    pack(n, &whole, packed);
    multiply(n, &complement, &own->squares, &half);
    multiply_symmetric(n, &half, &complement, &whole);
    pack(n, &whole, packed + pairs);
    for (int i = 0; i <= pairs; i++) {
        vector factor = own->weight;
        if (i > 0)
            factor *= packed[i - 1];
        for (int j = 0; j < 2 * pairs; j++)
            sums[2 + 2 * pairs * i + j] += factor * packed[j];
    }
}
