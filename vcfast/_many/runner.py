"""Fitting each outcome in the quickest way that gives what its own fit would."""

from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from vcfast._blas import serial_blas
from vcfast._core import Column, kernels
from vcfast._errors import VcfastError
from vcfast._estimator import Fitted, resolve_folds
from vcfast._input.cohort import Cohort
from vcfast._input.units import LARGEST_MAGNITUDE
from vcfast._many.panel import Panel, Pattern
from vcfast._many.results import Results
from vcfast._many.shared import MOST_OUTCOMES, SharedFit, SharedScores, block_size, can_share
from vcfast._plan import Plan
from vcfast._progress import progress_bar
from vcfast._result.fit import Fit
from vcfast._spline.estimate import SplineEstimate
from vcfast._spline.regression import RegressionSpline
from vcfast._spline.smoothing import SmoothingSpline

# A fit of more rows than this keeps the threads busy by itself.
MOST_ROWS_SIDE_BY_SIDE = 100_000
# Whole fits are kept while they take about this much. Others are fitted again when asked for.
KEPT_BYTES = 2**28

Names = list[Hashable]
Advance = Callable[[int], object]


class Runner:
    def __init__(self, panel: Panel, plan: Plan, roles: Mapping[str, Any]) -> None:
        self.panel = panel
        self.results: list[Results] = []
        self.failures: dict[Hashable, Exception] = {}
        self._together: list[list[Results]] = []  # by pattern of missing values
        self._plan = plan
        self._roles = roles
        self._kept: dict[Hashable, Fit] = {}
        self._room = KEPT_BYTES // (2**20 + 100 * len(panel.index))

    def run(self) -> None:
        alone: Names = []
        with progress_bar(self._plan.options.progress, "Outcomes", len(self.panel.names)) as bar:
            for names in self.panel.by_pattern(self.failures):
                alone += self._share(names, bar) if len(names) > 1 else names
            self._each(self._fit_alone, [[name] for name in alone], bar)

    @serial_blas
    def test(self, null: str) -> None:
        """Fill in this null's p-values for the outcomes that were fitted together."""
        total = sum(len(part.outcomes) for part in self.results if null not in part.pvalues)
        with progress_bar(self._plan.options.progress if total else False, "Tests", total) as bar:
            for group in self._together:
                if parts := {part.outcomes[0]: part for part in group if null not in part.pvalues}:
                    pattern = self.panel.pattern_of(next(iter(parts)))
                    shared = self._shared_fit(pattern, len(parts))
                    work = partial(self._test_block, shared, pattern, null, parts)
                    self._each(work, [part.outcomes for part in parts.values()], bar)

    def _threads(self, n_blocks: int) -> int:
        """For one block. Small ones get one each, and run side by side."""
        small = n_blocks > 1 and len(self.panel.index) <= MOST_ROWS_SIDE_BY_SIDE
        return 1 if small else self._plan.options.threads

    def _each(
        self, work: Callable[[int, Names], Names], blocks: list[Names], advance: Advance
    ) -> Names:
        """Do the work, given its threads, on each block. It returns the outcomes that it left."""
        threads, left = self._threads(len(blocks)), []
        pool = ThreadPoolExecutor(self._plan.options.threads)
        try:
            spread = pool.map if threads < self._plan.options.threads else map
            for block, rest in zip(blocks, spread(partial(work, threads), blocks), strict=True):
                advance(len(block) - len(rest))
                left += rest
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        return left

    @serial_blas
    def fit(self, name: Hashable) -> Fit:
        if name in self.failures:
            raise self.failures[name]
        return self._kept.get(name) or self._fit(name, self._plan.options.threads)

    def _fit(self, name: Hashable, threads: int) -> Fit:
        pattern = self.panel.pattern_of(name)
        cohort = pattern.cohort_for(name, threads)
        return self._result(pattern, cohort, *self._plan.estimate(cohort))

    def _result(
        self, pattern: Pattern, cohort: Cohort, fitted: Fitted, correlation: Any = None
    ) -> Fit:
        text = f"{cohort.response_name} ~ {self.panel.right}"
        return self._plan.result(cohort, fitted, correlation, pattern.encoder, self._roles, text)

    def _fit_alone(self, threads: int, names: Names) -> Names:
        for name in names:
            self._record(name, partial(self._fit, name, threads))
        return []

    def _record(self, name: Hashable, make: Callable[[], Fit]) -> None:
        try:
            fit = make()
            self.results.append(Results.of_fit(name, fit))
            if len(self._kept) < self._room:
                self._kept[name] = fit
        except VcfastError as error:
            self.failures[name] = error.with_traceback(None)

    def _share(self, names: Names, advance: Advance) -> Names:
        """Fit together those that can be, and return the rest."""
        method = self._plan.method
        assert isinstance(method, SmoothingSpline | RegressionSpline)
        try:
            pattern = self.panel.pattern_of(names[0])
            cohort = pattern.design(1)
            if not (self._plan.is_least_squares and can_share(cohort)):
                return names
            if not method._searches(cohort.terms):
                blocks = _blocks(names, block_size(cohort))
                self._together.append([])
                work = partial(self._fit_block, self._shared_fit(pattern, len(blocks)), pattern)
            elif isinstance(method, RegressionSpline) and not resolve_folds(method.cv, cohort):
                blocks = _blocks(names, 2 * MOST_OUTCOMES)
                work = partial(self._share_scores, method, pattern)
            else:
                return names
        except VcfastError:
            return names  # each outcome's own fit gives the reason
        return self._each(work, blocks, advance)

    def _shared_fit(self, pattern: Pattern, n_blocks: int) -> SharedFit:
        estimate = self._plan.method._fit(pattern.design(self._threads(n_blocks))).estimate
        assert isinstance(estimate, SplineEstimate)
        return SharedFit(estimate.system)

    def _fit_block(self, shared: SharedFit, pattern: Pattern, threads: int, names: Names) -> Names:
        if columns := _standardized(pattern, names, shared.cohort):
            results = shared.results(columns)
            self.results.append(results)
            self._together[-1].append(results)
        return [name for name in names if name not in columns]

    def _test_block(
        self,
        shared: SharedFit,
        pattern: Pattern,
        null: str,
        parts: Mapping[Hashable, Results],
        threads: int,
        names: Names,
    ) -> Names:
        self.panel.verify(names)
        columns = _standardized(pattern, names, shared.cohort)
        parts[names[0]].pvalues[null] = shared.pvalues(list(columns.values()), null)
        return []

    def _share_scores(
        self, method: RegressionSpline, pattern: Pattern, threads: int, names: Names
    ) -> Names:
        usable = _standardized(pattern, names, pattern.design(threads))
        cohorts = [pattern.cohort_for(name, threads) for name in usable]
        scores = SharedScores(cohorts)

        def search(position: int) -> Fit:
            fitted = method._fit(cohorts[position], partial(scores.loss, position))
            return self._result(pattern, cohorts[position], fitted)

        for position, name in enumerate(usable):
            self._record(name, partial(search, position))
        return [name for name in names if name not in usable]


def _blocks(names: Names, size: int) -> list[Names]:
    return [names[start : start + size] for start in range(0, len(names), size)]


def _standardized(pattern: Pattern, names: Names, cohort: Cohort) -> dict[Hashable, Column]:
    """Without the outcomes that are constant, or of a size that their own fits would refuse."""
    given, columns = [Column(pattern.response(name)) for name in names], {}
    summaries = kernels.summarize(given, cohort.n_rows, cohort.threads)
    may_shift = bool(cohort.units.intercept.any())
    for name, column, (least, greatest, *_) in zip(names, given, summaries, strict=True):
        if least < greatest and 1 / LARGEST_MAGNITUDE < max(-least, greatest) < LARGEST_MAGNITUDE:
            shift = (least + greatest) / 2 * may_shift
            columns[name] = Column(column.values, shift, 1 / max(shift - least, greatest - shift))
    return columns
