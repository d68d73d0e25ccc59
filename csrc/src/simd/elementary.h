/* Elementary functions of whole vectors, to about the last digit. */
#pragma once

#include "vector.h"

/* exp(x) is 2^k exp(r) with |r| <= log(2) / 2, and a Taylor series gives exp(r). An argument beyond
 * 708 either way is taken as 708, so the result is never zero or infinite. NaN passes through. */
SPECIALIZED vector exponential(vector x)
{
    const double rounder = 0x1.8p52 + 1023; /* leaves k plus the exponent's bias in the low bits */
    x = SELECT(x > 708, broadcast(708), x);
    x = SELECT(x < -708, broadcast(-708), x);
    const vector biased = x * 0x1.71547652b82fep0 + rounder, k = biased - rounder;
    const vector r = x - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33;
    const vector r2 = r * r, r4 = r2 * r2;
    const vector low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    const vector middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    const vector high = (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600);
    const vector series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
    return series * (vector)((bit_vector)biased << 52);
}
