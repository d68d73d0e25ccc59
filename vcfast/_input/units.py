"""The shifts and scales that keep the arithmetic well conditioned."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vcfast._core import Column, ColumnSummary
from vcfast._errors import InputError
from vcfast._input.terms import Terms
from vcfast._types import Floats

# A column this many half-ranges from zero is collinear with the intercept to six digits.
FAR_FROM_ZERO = 1e3
LARGEST_MAGNITUDE = 1e60


@dataclass(frozen=True)
class Units:
    """Estimators work on standardised columns; ``mixing @ theirs + offset`` is the caller's."""

    mixing: Floats
    offset: Floats
    covariate_scales: Floats
    response_scale: float
    centred: tuple[int, ...]  # the curves whose covariate was shifted


def standardize(
    terms: Terms,
    response_name: str,
    arrays: Sequence[Floats | None],
    summaries: Sequence[ColumnSummary | None],
    linear: bool,
) -> tuple[tuple[Column, ...], Units]:
    """Standardise the covariates, and in a `linear` model the response, which comes last."""
    n_terms = len(terms.names)
    intercepts = [i for i in range(n_terms) if _is_intercept(summaries[i]) and not terms.smooth[i]]
    intercept = intercepts[0] if intercepts else None
    if terms.smooths and intercept is None:
        raise InputError("smooth() terms are centred, so the model needs an intercept.")

    columns = []
    for index, (values, summary) in enumerate(zip(arrays, summaries, strict=True)):
        if summary is None or values is None:
            columns.append(Column())
        elif index == n_terms and not linear:
            columns.append(Column(values))
        elif index == intercept:
            columns.append(Column(None, 0.0, 1 / summary.least))
        else:
            # Only a curve can absorb the shift of another curve.
            is_curve = index < n_terms and not terms.constant[index]
            may_shift = intercept is not None and not (is_curve and terms.constant[intercept])
            name = (*terms.names, response_name)[index]
            columns.append(_standard_column(name, values, summary, may_shift))

    *covariates, response = columns
    scales = np.array([column.scale for column in covariates])
    shifts = np.array([column.shift for column in covariates])
    mixing, offset = np.diag(scales / response.scale), np.zeros(n_terms)
    if intercept is not None:
        mixing[intercept] -= scales[intercept] * shifts * scales / response.scale
        offset[intercept] = scales[intercept] * response.shift
    centred = tuple(index for index in terms.curves if shifts[index])
    return tuple(columns), Units(mixing, offset, scales, response.scale, centred)


def _is_intercept(summary: ColumnSummary | None) -> bool:
    return summary is None or summary.least == summary.greatest != 0


def _standard_column(name: str, values: Floats, summary: ColumnSummary, may_shift: bool) -> Column:
    magnitude = check_magnitude(name, max(-summary.least, summary.greatest))
    half_range = (summary.greatest - summary.least) / 2
    shift = 0.0
    if may_shift and 0 < FAR_FROM_ZERO * half_range < magnitude:
        shift, magnitude = float(values.mean()), half_range
    return Column(values, shift, 2.0 ** -math.frexp(magnitude)[1])  # a power of two rounds nothing


def check_magnitude(name: str, magnitude: float) -> float:
    if magnitude and not 1 / LARGEST_MAGNITUDE < magnitude < LARGEST_MAGNITUDE:
        raise InputError(
            f"{name!r} is of the order of {magnitude:.0e}, which would overflow. Change its units."
        )
    return magnitude
