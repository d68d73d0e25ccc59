"""The data as every estimator sees them: a description, and passes over the rows."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter, or_
from typing import Any

import numpy as np
import pandas as pd

from vcfast._core import Column, Correlation, Rows
from vcfast._data import folds, timeline
from vcfast._data.batch import Batch
from vcfast._data.clusters import Clustering
from vcfast._data.folds import FoldAssignment
from vcfast._data.store import Memory, Merge, Result, Store, Transform, add
from vcfast._data.strays import Strays, find_strays
from vcfast._data.timescale import TimeScale
from vcfast._data.units import Units
from vcfast._formula.modulated import argument_name
from vcfast._formula.terms import Terms
from vcfast._support.cached import cached_property
from vcfast._support.copies import replace
from vcfast._support.limits import MAX_KNOTS
from vcfast._support.types import Counts, Floats, Mask
from vcfast._variance.strata import Strata

FEW_TIMES = 64  # one look for this many distinct times answers most of the questions about them

_Fact = tuple[Callable[[Batch], Any], Merge[Any]]


@dataclass(frozen=True, eq=False)
class Cohort:
    store: Store = field(repr=False)
    terms: Terms
    units: Units
    timescale: TimeScale
    time_range: tuple[float, float]
    argument_ranges: Mapping[int, tuple[float, float]]  # of the smooth() terms
    response_name: str
    n_rows: int
    n_subjects: int
    n_dropped: int
    divide_by_visits: bool
    weighted: bool  # by sample_weight
    threads: int
    progress: bool | None
    response_labels: tuple[str, ...] = ()  # what a response of 0 and of 1 stand for, if anything
    correlation: Correlation | None = None
    origin: "Cohort | None" = None  # of a working cohort
    loss_shift: float = 0.0  # added to a weighted sum of squares before it is reported
    shown_range: tuple[float, float] | None = None  # of the default times, if not the whole range
    # Sums over the rows that owe nothing to the working correlation, if they are to be reused.
    kept_sums: dict[Hashable, Floats] | None = field(default=None, repr=False)
    clustering: Clustering | None = None  # if the units that it calls subjects are clusters
    strata: Strata | None = None
    domain: str | None = None  # its name
    clock_range: tuple[float, float] | None = None  # of the real times, if time is cyclic
    lags_matter: bool = False  # to the working correlation, so that rows are in order of real time

    @property
    def period(self) -> float | None:
        return self.timescale.period

    @property
    def unit(self) -> str:
        """What an independent unit is called."""
        return "cluster" if self.clustering else "subject"

    @property
    def freedom(self) -> int:
        """The most degrees of freedom that a variance over the units has."""
        return self.strata.freedom if self.strata else self.n_subjects - 1

    # A cohort that cached itself would hold its rows until the next garbage collection.
    @property
    def by_subject(self) -> "Cohort":
        """With the true subjects as its units, as a working correlation has them."""
        return self._of_members if self.clustering else self

    @property
    def in_real_time(self) -> "Cohort":
        return self._by_clock if self.clock_range else self

    @cached_property
    def _of_members(self) -> "Cohort":
        assert self.clustering
        _, count, divide_by_visits, weighted = self.clustering
        return replace(
            self, store=self.store.mapped(attrgetter("by_subject")), n_subjects=count, strata=None,
            divide_by_visits=divide_by_visits, weighted=weighted, clustering=None,
            origin=self.origin and self.origin.by_subject,
        )  # fmt: skip

    @cached_property
    def _by_clock(self) -> "Cohort":
        assert self.clock_range
        return replace(
            self, store=self.store.mapped(attrgetter("in_real_time")), time_range=self.clock_range,
            timescale=replace(self.timescale, period=None), clock_range=None, kept_sums=None,
            origin=self.origin and self.origin.in_real_time,
        )  # fmt: skip

    def reduce(self, function: Callable[[Batch], Result], merge: Merge[Result] = add) -> Result:
        return self.store.reduce(function, merge)

    def verify(self) -> None:
        self.store.verify()

    @property
    def in_memory(self) -> bool:
        return isinstance(self.store, Memory)

    def memory(self, purpose: str) -> Memory:
        """The rows, checked for edits, or an error that says that `purpose` needs them."""
        memory = self.store.memory(purpose)
        memory.verify()
        return memory

    @property
    def batch(self) -> Batch:
        return self.store.memory("This").batch

    @property
    def rows(self) -> Rows:
        return self.batch.rows

    @property
    def times(self) -> Floats:
        return self.batch.times

    @property
    def subjects(self) -> pd.Index:
        return self.batch.subjects

    def working(self, transform: Transform) -> "Cohort":
        """The same subjects and folds, with the weights and responses of one step of a fit."""
        store = self.store.mapped(transform)
        return replace(self, store=store, origin=self.origin or self, kept_sums=None)

    def keeping_sums(self) -> "Cohort":
        """For a fit that tries several working correlations."""
        return replace(self, origin=self.origin or self, kept_sums={})

    def correlated(self, correlation: Correlation) -> "Cohort":
        working = self.working(partial(_with_correlation, correlation))
        return replace(working, correlation=correlation, kept_sums=self.kept_sums)

    def residuals(self, find: Callable[[Batch], Floats]) -> "Cohort":
        """The cohort whose one column is what `find` gives, and whose weights are the caller's.
        Its units and times are those of the working correlation."""
        found = replace(self.working(partial(_as_residuals, find)), correlation=None).by_subject
        return found.in_real_time if self.lags_matter else found

    @property
    def banded(self) -> bool:
        """Whether the normal equations of a spline are."""
        return self.correlation is None and not self.argument_ranges

    def along(self, term: int) -> "Cohort":
        """The cohort with a term's own variable as its time."""
        origin = self.origin or self
        return origin._axes.get(term, origin)

    @cached_property
    def _axes(self) -> dict[int, "Cohort"]:
        return {
            term: replace(
                self,
                store=self.store.mapped(partial(_along, term)),
                timescale=TimeScale(argument_name(self.terms.sources[term]), "numbers"),
                time_range=ends,
                shown_range=None,
                clock_range=None,
                kept_sums=None,
            )
            for term, ends in self.argument_ranges.items()
        }

    @property
    def middle_time(self) -> Floats:
        """A time at which to ask for a constant."""
        return np.array([sum(self.time_range) / 2])

    def undefined_at(self, times: Floats, undefined: Mask, subject: str) -> str:
        """A warning's text for the times at which a result is NaN."""
        order = np.argsort(times)
        borders = np.flatnonzero(np.diff(np.r_[False, undefined[order], False])).reshape(-1, 2)
        ranges = [self.timescale.describe(*times[order[[a, b - 1]]]) for a, b in borders[:3]]
        more = f" and {len(borders) - 3} more ranges" if len(borders) > 3 else ""
        return (
            f"{subject} NaN for {self.timescale.name} {', '.join(ranges)}{more}: the windows there "
            "are empty or singular, or hold too few subjects. Widen them, or use splines."
        )

    @property
    def total_weight(self) -> float:
        return float(self._fact("weight"))

    @property
    def mean_response(self) -> float:
        return float(self._fact("response")) / self.n_rows

    @property
    def first_tie(self) -> tuple[object, float] | None:
        """A subject with two rows at one time, and that time, if rows are in order of time."""
        return self.by_subject.in_real_time._fact("tie")

    @property
    def most_visits(self) -> int:
        return int(self._fact("visits"))

    @cached_property
    def fold_assignment(self) -> FoldAssignment:
        if self.origin:
            return self.origin.fold_assignment
        many = self.n_subjects > folds.MOST_SORTED
        if many and folds.hashes_are_spread(self._fact("hashes")):
            return FoldAssignment(by_hash=True)
        if self.in_memory:
            return FoldAssignment()
        keys = self.reduce(folds.sort_keys, or_) if many else self._fact("hashes")
        return FoldAssignment.in_turn(keys)

    def folds(self, count: int) -> Counts:
        return self.fold_assignment.folds(self.batch, count)

    def distinct_times(self, most: int) -> Floats | None:
        """The sorted distinct times, or None if there are more than `most`."""
        if self.in_memory:
            sought = max(most, FEW_TIMES)
            find = partial(timeline.distinct_times, sought, self.batch)
            found = self.remembered(("distinct", sought), find)
        else:
            found = self._fact("distinct")
        return found if len(found) <= most else None

    def spread_times(self, fractions: Floats, evenness: float) -> Floats:
        """Quantiles of a mixture of the weighted times and, by `evenness`, of their range."""
        edges = timeline.histogram_edges(*self.time_range)
        weights = np.zeros(len(edges))
        self._fact("histogram").cumsum(out=weights[1:])
        even = (edges - edges[0]) / (edges[-1] - edges[0])
        return np.interp(fractions, evenness * even + (1 - evenness) * weights / weights[-1], edges)

    def weights_at(self, times: Floats) -> Floats:
        """The weight of the rows at each of all the distinct times."""
        edges = timeline.histogram_edges(*self.time_range)
        bins = np.searchsorted(edges[1:-1], times, side="right")
        return self._fact("histogram")[bins] / np.bincount(bins)[bins]

    @property
    def products(self) -> Floats:
        """The weighted sums of products of the covariates, the response and a column of ones."""
        return self.column_sums.products

    @property
    def column_sums(self) -> timeline.ColumnSums:
        return self._fact("columns")

    @cached_property
    def gaps(self) -> Floats:
        """The stretches without rows, as [gap][start, end]. The way to a stray visit is not one."""
        if self.origin:
            return self.origin.gaps
        usual = self.without_strays
        return timeline.gaps(timeline.histogram_edges(*usual.time_range), usual._fact("histogram"))

    @cached_property
    def strays(self) -> Strays | None:
        if self.origin:
            return self.origin.strays
        if self.period:
            return None
        edges = timeline.histogram_edges(*self.time_range)
        return find_strays(self.reduce, self.n_rows, edges, self._fact("histogram"))

    @property
    def without_strays(self) -> "Cohort":
        return self._usual if self.strays else self

    @cached_property
    def _usual(self) -> "Cohort":
        assert self.strays
        ends = self.strays.usual_range
        store = self.store.selected(partial(_within, ends))
        origin = self.origin and self.origin.without_strays
        sizes_of = attrgetter("n_rows", "n_subjects")
        sizes = sizes_of(origin) if origin else store.reduce(sizes_of, add)
        usual = replace(
            self, store=store, time_range=ends, n_rows=sizes[0], n_subjects=sizes[1], origin=origin
        )
        if self.clustering:
            count = store.reduce(attrgetter("by_subject.n_subjects"), add)
            usual = replace(usual, clustering=self.clustering._replace(n_subjects=count))
        if self.strata:
            present = store.reduce(partial(_units_by_stratum, len(self.strata.present)), add)
            usual = replace(usual, strata=self.strata._replace(present=present))
        usual = replace(usual, kept_sums=None if self.kept_sums is None else {})
        vars(usual)["strays"] = None  # or each search would peel off more
        return usual

    @cached_property
    def time_counts(self) -> timeline.TimeCounts:
        return self.reduce(timeline.TimeCounts.of, timeline.TimeCounts.merged)

    def remembered(self, key: Hashable, find: Callable[[], Result]) -> Result:
        """Found once for all the steps of a fit. So it must owe nothing to working weights,
        responses or correlations. It must not hold a cohort."""
        known = (self.origin or self)._facts
        return known[key] if key in known else known.setdefault(key, find())

    def _fact(self, name: str) -> Any:
        """In memory each fact is found when needed. Elsewhere one pass finds them all."""
        if self.origin:
            return self.origin._fact(name)
        if name not in self._facts:
            facts = self._fact_finders()
            wanted = {name: facts[name]} if self.in_memory else facts
            self._facts.update(self.reduce(partial(_find, wanted), partial(_merge, wanted)))
        return self._facts[name]

    @cached_property
    def _facts(self) -> dict[Hashable, Any]:
        return {}

    def _fact_finders(self) -> dict[str, _Fact]:
        most, many = MAX_KNOTS + 2, self.n_subjects > folds.MOST_SORTED
        merge_distinct = partial(timeline.merge_distinct, most)
        return {
            "weight": (_total_weight, add),
            "response": (_response_sum, add),
            "tie": (timeline.first_tie, _either),
            "visits": (_most_visits, max),
            "histogram": (partial(timeline.histogram, self.time_range), add),
            "columns": (partial(timeline.ColumnSums.of, self.time_range), add),
            "distinct": (partial(timeline.distinct_times, most), merge_distinct),
            "hashes": (folds.hash_counts, add) if many else (folds.sort_keys, or_),
        }


def _find(facts: dict[str, _Fact], batch: Batch) -> dict[str, Any]:
    return {name: find(batch) for name, (find, _) in facts.items()}


def _merge(facts: dict[str, _Fact], first: dict[str, Any], second: dict[str, Any]) -> Any:
    return {name: merge(first[name], second[name]) for name, (_, merge) in facts.items()}


def _total_weight(batch: Batch) -> float:
    if batch.rows.weight.values is None and batch.trials is None:
        return batch.n_subjects if batch.rows.divide_by_visits else batch.n_rows
    return float(np.sum(np.asarray(batch.prior_weights)))


def _response_sum(batch: Batch) -> float:
    return float(batch.observed.sum())


def _units_by_stratum(count: int, batch: Batch) -> Floats:
    assert batch.strata is not None
    return np.bincount(batch.strata, minlength=count).astype(np.float64)


def _either(first: Any, second: Any) -> Any:
    return first or second


def _most_visits(batch: Batch) -> int:
    return int(batch.visits.max())


def _within(ends: tuple[float, float], batch: Batch) -> Mask:
    return (batch.times >= ends[0]) & (batch.times <= ends[1])


def _with_correlation(correlation: Correlation, batch: Batch) -> Batch:
    rows = batch.rows._replace(correlation=correlation, clock=Column(batch.clock))
    if batch.members is not None:
        visits = np.diff(batch.members.starts)
        rows = rows._replace(member=Column(np.repeat(np.arange(len(visits), dtype=float), visits)))
    return batch.working(rows, batch.predictors)


def _as_residuals(find: Callable[[Batch], Floats], batch: Batch) -> Batch:
    given = (batch.origin or batch).by_subject.rows._replace(starts=batch.rows.starts)
    return batch.working(given._replace(columns=(Column(find(batch)),), arguments=()))


def _along(term: int, batch: Batch) -> Batch:
    return batch.working(batch.rows._replace(time=Column(batch.rows.arguments[term].values)))
