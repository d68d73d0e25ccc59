"""The columns' ranges, and the shifts and scales that keep the arithmetic well conditioned."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from vcfast._core import Column
from vcfast._data.clusters import add_counts
from vcfast._formula.terms import Terms
from vcfast._support.errors import InputError
from vcfast._support.types import Floats

# A column this many half-ranges from zero is collinear with the intercept to six digits.
FAR_FROM_ZERO = 1e3
LARGEST_MAGNITUDE = 1e60

Key: TypeAlias = str | int  # one of the model's arrays: a role, or the position of a column


class Scaling(NamedTuple):
    """How an array becomes a column. Without a key it is a column of ones."""

    key: Key | None = None
    shift: float = 0.0
    scale: float = 1.0

    def column(self, arrays: Mapping[Key, Floats]) -> Column:
        return Column(None if self.key is None else arrays[self.key], self.shift, self.scale)


@dataclass(frozen=True)
class Units:
    """Estimators work on standardised columns; ``mixing @ theirs + offset`` is the caller's."""

    mixing: Floats
    offset: Floats
    intercept: Floats  # what adding one to the response adds to each term
    covariate_scales: Floats
    response_scale: float
    centred: tuple[int, ...]  # the curves whose covariate was shifted

    @classmethod
    def plain(cls, size: int) -> "Units":
        """For terms that are in the caller's units already."""
        return cls(np.eye(size), np.zeros(size), np.zeros(size), np.ones(size), 1.0, ())


class ColumnRanges(NamedTuple):
    """The counts and ranges of a model's arrays. Those of separate subjects merge."""

    terms: Terms
    labels: Mapping[Key, str]
    subject_name: str
    n_rows: int
    n_subjects: int
    n_dropped: int
    ranges: Mapping[Key, tuple[float, float]]
    sums: Mapping[Key, float]  # at least of the arrays that lie far from zero
    response_labels: tuple[str, ...]
    n_members: int = 0  # the subjects, if `n_subjects` counts clusters
    first_subject: object = None
    strata: pd.DataFrame | None = None  # the counts of their units

    def merged(self, other: "ColumnRanges") -> "ColumnRanges":
        return self._replace(
            n_rows=self.n_rows + other.n_rows,
            n_subjects=self.n_subjects + other.n_subjects,
            n_dropped=self.n_dropped + other.n_dropped,
            n_members=self.n_members + other.n_members,
            strata=add_counts(self.strata, other.strata),
            ranges={
                key: (min(least, other.ranges[key][0]), max(greatest, other.ranges[key][1]))
                for key, (least, greatest) in self.ranges.items()
            },
            sums={key: self.sums[key] + other.sums[key] for key in self.sums if key in other.sums},
        )

    def standardized(self, linear: bool) -> tuple[list[Scaling], Units]:
        """Standardise the covariates, and in a `linear` model the response, which comes last."""
        terms, ranges, n_terms = self.terms, self.ranges, len(self.terms.names)
        unsmoothed = (index for index in range(n_terms) if not terms.smooth[index])
        intercept = next((i for i in unsmoothed if _is_intercept(ranges.get(i))), None)
        if terms.smooths and intercept is None:
            raise InputError("smooth() terms are centred, so the model needs an intercept.")

        def scaled(key: Key, may_shift: bool) -> Scaling:
            least, greatest = ranges[key]
            magnitude, shift = check_magnitude(self.labels[key], max(-least, greatest)), 0.0
            if may_shift and least < greatest and is_far(least, greatest):
                shift, magnitude = self.sums[key] / self.n_rows, (greatest - least) / 2
            return Scaling(key, shift, 2.0 ** -math.frexp(magnitude)[1])  # a power of two is exact

        columns, constant = [], terms.constant
        for index in range(n_terms):
            if (multiplier := terms.multiplier_of(index)) is not None:
                columns.append(scaled(multiplier, False))
            elif index not in ranges or terms.smooth[index]:
                columns.append(Scaling())
            elif index == intercept:
                columns.append(Scaling(None, 0.0, 1 / ranges[index][0]))
            else:
                # Only a curve can absorb the shift of another curve.
                absorbed = intercept is not None and constant[index] >= constant[intercept]
                columns.append(scaled(index, absorbed))
        response = scaled("response", intercept is not None) if linear else Scaling("response")

        scales = np.array([column.scale for column in columns])
        shifts = np.array([column.shift for column in columns])
        mixing, unit = np.diag(scales / response.scale), np.zeros(n_terms)
        if intercept is not None:
            mixing[intercept] -= scales[intercept] * shifts * scales / response.scale
            unit[intercept] = scales[intercept]
        centred = tuple(index for index in terms.curves if shifts[index])
        units = Units(mixing, unit * response.shift, unit, scales, response.scale, centred)
        return [*columns, response], units

    def unit_scalings(self) -> list[Scaling]:
        """What puts each array that varies on [0, 1]."""
        return [
            Scaling(key, least, 1 / (greatest - least))
            for key, (least, greatest) in self.ranges.items()
            if greatest > least and key not in {"observed", "clock"}
        ]

    def require_variation(self) -> None:
        if self.n_members and self.n_subjects < 2:
            raise InputError(
                f"{self.labels['cluster']!r} has the one cluster {str(self.first_subject)!r} in "
                "the rows used. Standard errors come from the variation between clusters, so at "
                "least two are needed. If the subjects are independent, drop cluster=."
            )
        if self.n_subjects < 2:
            raise InputError(
                f"{self.subject_name!r} has one subject in the rows used. Standard errors come "
                "from the variation between subjects, so at least two are needed."
            )
        keys: list[Key] = ["time", *self.terms.smooths]
        for key in keys:
            least, greatest = self.ranges[key]
            if least == greatest:
                raise InputError(
                    f"{self.labels[key]!r} has one distinct value in the rows used. A curve needs "
                    "two."
                )
            check_magnitude(self.labels[key], greatest - least)
        if "sample_weight" in self.ranges:
            check_magnitude("sample_weight", self.ranges["sample_weight"][1])


def is_far(least: float, greatest: float, half_ranges: float = FAR_FROM_ZERO) -> bool:
    return half_ranges * (greatest - least) / 2 < max(-least, greatest)


def _is_intercept(ends: tuple[float, float] | None) -> bool:
    return ends is None or ends[0] == ends[1] != 0


def check_magnitude(name: str, magnitude: float) -> float:
    if magnitude and not 1 / LARGEST_MAGNITUDE < magnitude < LARGEST_MAGNITUDE:
        raise InputError(
            f"{name!r} is of the order of {magnitude:.0e}, which would overflow. Change its units."
        )
    return magnitude
