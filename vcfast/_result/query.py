"""The times and sums of terms that a caller asks about, checked and in the fit's units."""

from collections.abc import Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import GRID_POINTS, Estimand
from vcfast._support.errors import InputError, warn, whole_number
from vcfast._support.limits import MAX_TIMES, check_array, check_limit
from vcfast._support.types import Floats, Mask

MAX_DERIVATIVE = 10
# A time this share of the range outside it is a rounded end, not an extrapolation.
END_TOLERANCE = 1e-9


class Query(NamedTuple):
    labels: pd.Index
    answerable: Mask
    estimand: Estimand  # at the answerable times
    offsets: Floats  # what the caller's units add to each combination's values

    def spread_over_times(self, values: Floats) -> Floats:
        """From a flat result to [combination][time], with NaN where there is no answer."""
        table = np.full((len(self.offsets), len(self.labels)), np.nan)
        table[:, self.answerable] = values.reshape(len(table), -1) if len(table) else np.nan
        return table

    def in_caller_units(self, values: Floats) -> Floats:
        return self.spread_over_times(values) + self.offsets[:, None]


def ask(cohort: Cohort, weights: Floats, t: Any, derivative: int, extrapolate: bool) -> Query:
    derivative = whole_number("derivative", derivative, 0, MAX_DERIVATIVE)
    if t is None:
        times = np.linspace(*(cohort.shown_range or cohort.time_range), GRID_POINTS)
    else:
        sized = isinstance(t, Sized) and not isinstance(t, np.ndarray)
        check_limit(len(t) if sized else np.size(t), MAX_TIMES, "times", "Ask for fewer at once.")
        times = cohort.timescale.encode(t)
    check_array(len(times) * len(weights), "results", "Ask for fewer times at once.")
    answerable, usable = answerable_times(cohort, times, extrapolate)
    estimand = Estimand(weights @ cohort.units.mixing, usable, derivative)
    offsets = weights @ cohort.units.offset * (derivative == 0)
    return Query(cohort.timescale.decode(times), answerable, estimand, offsets)


def wrapped(cohort: Cohort, times: Floats) -> Floats:
    """Into the one period over which any cyclic curves run."""
    if not cohort.period:
        return times
    return np.where((times >= 0) & (times <= cohort.period), times, cohort.timescale.phases(times))


def answerable_times(cohort: Cohort, times: Floats, extrapolate: bool) -> tuple[Mask, Floats]:
    """Which times have an answer, and those times. Warns of the ones outside the fitted range."""
    if np.isinf(times).any():
        raise InputError("A time is infinite. Give finite times.")
    if cohort.period:
        return ~np.isnan(times), wrapped(cohort, times[~np.isnan(times)])
    if extrapolate:
        return ~np.isnan(times), times[~np.isnan(times)]
    start, end = cohort.time_range
    slack = END_TOLERANCE * (end - start) + 1e-11 * (cohort.timescale.kind != "numbers")
    answerable = (times >= start - slack) & (times <= end + slack)
    n_outside = int((~answerable & ~np.isnan(times)).sum())
    if n_outside:
        warn(
            f"{n_outside:,} of {len(times):,} values of {cohort.timescale.name!r} lie outside the "
            f"fitted range, {cohort.timescale.describe(start, end)}, and give NaN. Pass "
            "extrapolate=True to continue the curves."
        )
    return answerable, np.clip(times[answerable], start, end)
