"""Times as the caller writes them, and as the numbers that the fit uses."""

import datetime
import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from vcfast._support.errors import InputError, is_real
from vcfast._support.types import Floats
from vcfast._tables.values import as_numbers, holds_numbers

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class TimeScale:
    """Numbers stay as they are. Durations become days, and dates days since the first one.

    Cyclic time has a `period` in those units, and is fitted as its phase, from 0 to the period.
    """

    name: str
    kind: Literal["numbers", "dates", "durations"]
    origin: Any = None
    period: float | None = None

    @classmethod
    def of(cls, series: pd.Series, period: float | pd.Timedelta | None = None) -> "TimeScale":
        scale = cls._of_type(series)
        if period is None:
            return scale
        if scale.kind == "numbers" and isinstance(period, pd.Timedelta):
            raise InputError(f"{scale.name!r} holds numbers, so period must be a number too.")
        length = period / _DAY if isinstance(period, pd.Timedelta) else period
        origin = scale.origin
        if scale.kind == "dates" and not pd.isna(origin):
            # A cycle starts at midnight, and a year's on the first of January.
            day = origin.tz_localize(None).normalize()
            day = day.replace(month=1, day=1) if 364 < length < 367 else day
            origin = day.tz_localize(origin.tz, ambiguous=True, nonexistent="shift_forward")
        return cls(scale.name, scale.kind, origin, length)

    def phases(self, times: Floats) -> Floats:
        """Rounded to nine digits, so that one time of day is the same on every day."""
        assert self.period
        phases = np.floor(times / self.period)
        phases *= -self.period
        phases += times
        digits = 9 - math.floor(math.log10(self.period))
        phases.round(digits, out=phases)
        phases[(phases <= 0) | (phases >= round(self.period, digits))] = 0
        return phases

    @classmethod
    def _of_type(cls, series: pd.Series) -> "TimeScale":
        name = str(series.name)
        if holds_numbers(series):
            return cls(name, "numbers")
        inferred = pd.api.types.infer_dtype(series, skipna=True)
        if series.dtype.kind == "m" or inferred.startswith("timedelta"):
            return cls(name, "durations", pd.Timedelta(0))
        if series.dtype.kind == "M" or inferred.startswith("date"):
            return cls(name, "dates", _as_dates(series).min())
        raise InputError(
            f"The time column {name!r} must hold numbers, dates or durations, but its type is "
            f"{series.dtype}. Convert it with pandas.to_numeric or pandas.to_datetime."
        )

    def encode(self, times: Any) -> Floats:
        if not isinstance(times, pd.Series):
            times = times if pd.api.types.is_list_like(times) else [np.asarray(times)[()]]
            if getattr(times, "ndim", 1) != 1 or pd.api.types.is_list_like(next(iter(times), None)):
                raise InputError("Times must form a flat list.")
            times = pd.Series(times, name=self.name)
        if self.kind == "numbers":
            return as_numbers(times)
        if times.isna().all():
            return np.full(len(times), np.nan)
        if holds_numbers(times):
            raise InputError(f"{self.name!r} holds {self.kind}, so give {self.kind}, not numbers.")
        try:
            elapsed = self._elapsed(times)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"These times are not {self.kind} like {self.name!r}: {error}"
            ) from None
        return np.asarray(elapsed / _DAY, dtype=np.float64)

    def _elapsed(self, times: pd.Series) -> pd.TimedeltaIndex:
        if self.kind == "durations":
            return pd.TimedeltaIndex(pd.to_timedelta(times.to_numpy()))
        dates = _as_dates(times)
        if dates.tz is None and self.origin.tz is not None:
            dates = dates.tz_localize(self.origin.tz)
        return dates - self.origin

    def decode(self, numbers: Floats) -> pd.Index:
        if self.kind == "numbers":
            return pd.Index(numbers, name="time")
        elapsed = pd.TimedeltaIndex(np.round(numbers * 86_400e6).astype("timedelta64[us]"))
        return pd.Index(self.origin + elapsed, name="time")

    def listed(self, numbers: Floats) -> tuple[Any, ...]:
        """The same as a tuple."""
        return tuple(numbers.tolist() if self.kind == "numbers" else self.decode(numbers))

    def describe(self, start: float, end: float) -> str:
        """A range of times, for a message."""
        numbers = sorted({start, end})
        if self.kind == "numbers":
            digits = 6
            if end > start:
                digits = 4 + int(np.log10(max(abs(start), abs(end)) / (end - start) + 1))
            return " to ".join(f"{value:.{digits}g}" for value in numbers)
        ends = self.decode(np.array(numbers))
        if self.kind == "dates" and end - start > 10:
            return " to ".join(str(value.date()) for value in ends)
        return " to ".join(str(value) for value in ends)


def check_period(period: Any) -> float | pd.Timedelta | None:
    if period is None:
        return None
    if is_real(period) and not isinstance(period, np.timedelta64) and 1e-60 < period < 1e60:
        return float(period)
    if isinstance(period, str | datetime.timedelta | np.timedelta64):
        with suppress(ValueError):
            has_unit = not isinstance(period, str) or re.search("[a-zA-Z:]", period)
            if has_unit and (duration := pd.Timedelta(period)) > pd.Timedelta(0):
                return duration
    raise InputError(
        f"period must be a positive number, or a duration such as '24h' or '365.25 days', not "
        f"{period!r}."
    )


def _as_dates(series: pd.Series) -> pd.DatetimeIndex:
    objects = series if series.dtype == object else ()
    if any(isinstance(x, datetime.datetime) and x.tzinfo for x in objects):
        return pd.DatetimeIndex(pd.to_datetime(series, utc=True))  # their offsets may differ
    return pd.DatetimeIndex(series)
