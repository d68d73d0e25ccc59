"""What was observed in each level: its mean response at each visit, and who was still followed."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._data.timeline import histogram_edges
from vcfast._means.passes import Fixed
from vcfast._support.types import Floats, Mask

MOST_VISITS = 30
ROWS_PER_POINT, LEAST_POINTS, MOST_POINTS = 25, 4, 15


class Observed(NamedTuple):
    """Each is [level][visit], and NaN where a level has no rows. Irregular times are binned."""

    times: Floats
    means: Floats


class Groups(NamedTuple):
    """The rows that have each level's values. Several cohorts are imputations, and are averaged."""

    cohorts: Sequence[Cohort]
    levels: Sequence[Fixed]

    def observed(self) -> Observed:
        sums = self._mean(
            partial(_sums, self.levels, _visit_borders(self.cohorts[0], len(self.levels)))
        )
        with np.errstate(invalid="ignore"):
            return Observed(sums[:, 1] / sums[:, 0], sums[:, 2] / sums[:, 0])

    def histogram(self) -> Observed:
        """The mean time in each narrow bin, and the weight there in place of a mean."""
        borders = histogram_edges(*self.cohorts[0].time_range)[1:-1]
        sums = self._mean(partial(_sums, self.levels, borders))
        return Observed(sums[:, 1] / np.where(sums[:, 0] > 0, sums[:, 0], 1), sums[:, 0])

    def followed(self, times: Floats) -> Floats:
        """How many of each level's subjects have a visit at or after each time."""
        slack = 1e-9 * np.ptp(self.cohorts[0].time_range)
        return self._mean(partial(_followed, self.levels, times - slack))

    def _mean(self, function: partial[Floats]) -> Floats:
        for cohort in self.cohorts:
            cohort.verify()
        return np.mean([cohort.reduce(function) for cohort in self.cohorts], axis=0)


def _visit_borders(cohort: Cohort, n_levels: int) -> Floats:
    if (visits := cohort.distinct_times(MOST_VISITS)) is not None:
        return (visits[1:] + visits[:-1]) / 2
    gaps, length = cohort.gaps, np.ptp(cohort.shown_range or cohort.time_range)
    if np.diff(gaps).sum() > length / 2:  # the visits are scattered around a schedule
        return gaps.mean(axis=1)
    count = np.clip(cohort.n_rows // (ROWS_PER_POINT * n_levels), LEAST_POINTS, MOST_POINTS)
    borders = cohort.spread_times(np.arange(1, count) / count, evenness=0.5)
    wide = gaps[np.diff(gaps)[:, 0] > length / count / 2]  # no point should lie in one of these
    apart = (
        np.abs(borders[:, None] - wide.mean(axis=1)) > (np.diff(wide)[:, 0] + length / count) / 2
    )
    return np.union1d(borders[apart.all(axis=1)], wide.mean(axis=1))


def _members(levels: Sequence[Fixed], batch: Batch) -> Iterator[Mask]:
    for fixed in levels:
        own = np.ones(batch.n_rows, bool)
        for name, value in fixed.items():
            own &= np.asarray(batch.variables[name] == value)
        yield own


def _sums(levels: Sequence[Fixed], borders: Floats, batch: Batch) -> Floats:
    """Of the weights, and of the weighted times and responses, as [level][sum][bin]."""
    bins, weights = np.searchsorted(borders, batch.times, "right"), batch.values(batch.rows.weight)
    weights = weights if batch.trials is None else weights * batch.trials
    columns = weights, weights * batch.times, weights * batch.observed
    return np.array(
        [
            [np.bincount(bins[own], column[own], len(borders) + 1) for column in columns]
            for own in _members(levels, batch)
        ]
    )


def _followed(levels: Sequence[Fixed], times: Floats, batch: Batch) -> Floats:
    lasts = (
        np.maximum.reduceat(np.where(own, batch.times, -np.inf), batch.rows.starts[:-1])
        for own in _members(levels, batch)
    )
    return np.array([[np.count_nonzero(last >= time) for time in times] for last in lasts], float)
