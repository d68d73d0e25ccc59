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
# Weights sway the means of this early share of the times if they move them by so many standard
# errors, and by so many standard deviations.
EARLY_SHARE, SWAYED_ERRORS, SWAYED_DEVIATIONS = 0.1, 4, 0.1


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


def weights_sway_means(cohort: Cohort) -> bool:
    """Whether a subject's early responses foretell their number of visits, and so their weight."""
    cohort = cohort.by_subject
    if not (cohort.divide_by_visits and cohort.store.has_rows) or cohort.period:
        return False
    start, end = cohort.shown_range or cohort.time_range
    products = cohort.reduce(partial(_early_products, start + EARLY_SHARE * (end - start)))
    totals, sums, squares = products[:, 2:].T
    if not totals.all():
        return False
    contrast = np.array([1, -1]) / totals
    variance = squares[1] / totals[1] - (sums[1] / totals[1]) ** 2
    least = max(SWAYED_ERRORS**2 * contrast @ products[:, :2] @ contrast, SWAYED_DEVIATIONS**2)
    return bool(variance > 0 and (contrast @ sums) ** 2 > least * variance)


def _early_products(until: float, batch: Batch) -> Floats:
    """Of each subject's weight with and without 1/visits, by those and by powers of its mean."""
    rows, starts = np.flatnonzero(batch.times <= until), batch.rows.starts
    subjects, given = np.searchsorted(starts, rows, "right") - 1, batch.rows.weight.values
    weights = np.ones(len(rows)) if given is None else given[rows]
    plain = np.bincount(subjects, weights, len(starts) - 1)
    seen = plain > 0
    means = np.bincount(subjects, weights * batch.observed[rows], len(seen))[seen] / plain[seen]
    both = np.array([plain[seen] / np.diff(starts)[seen], plain[seen]])
    return both @ np.column_stack([*both, np.ones(len(means)), means, means**2])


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
