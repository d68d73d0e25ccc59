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

/* x is 2^k m with m within a factor of sqrt(2) of 1, and log(m) is 2 atanh((m - 1) / (m + 1)). A
 * subnormal argument is taken as about the least normal one. */
SPECIALIZED vector logarithm(vector x)
{
    const uint64_t one = 0x3ff0000000000000, root_half = 0x3fe6a09e667f3bcd;
    const bit_vector exponent = ((bit_vector)x + (one - root_half)) >> 52;
    const vector m = (vector)((bit_vector)x - (exponent << 52) + one);
    const vector k = (vector)(exponent | (bit_vector)broadcast(0x1p52)) - (0x1p52 + 1023);
    const vector s = (m - 1) / (m + 1), s2 = s * s, s4 = s2 * s2, s8 = s4 * s4;
    const vector low = (2.0 / 3 + s2 * (2.0 / 5)) + s4 * (2.0 / 7 + s2 * (2.0 / 9));
    const vector high = (2.0 / 11 + s2 * (2.0 / 13)) + s4 * (2.0 / 15 + s2 * (2.0 / 17));
    const vector series = s * s2 * (low + s8 * (high + s8 * (2.0 / 19)));
    const vector found = k * 0x1.62e42fee00000p-1 + (2 * s + (series + k * 0x1.a39ef35793c76p-33));
    const vector infinity = broadcast(__builtin_inf());
    const vector special =
        SELECT(x == 0, -infinity, SELECT(x < 0, broadcast(__builtin_nan("")), x));
    return SELECT((bit_vector)(x > 0) & (bit_vector)(x < infinity), found, special);
}
