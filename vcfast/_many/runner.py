"""Fitting each outcome in the quickest way that gives what its own fit would."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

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


class Runner:
    def __init__(self, panel: Panel, plan: Plan, roles: Mapping[str, Any]) -> None:
        self.panel = panel
        self.results: list[Results] = []
        self.failures: dict[Hashable, Exception] = {}
        self._plan = plan
        self._roles = roles
        self._kept: dict[Hashable, Fit] = {}
        self._room = KEPT_BYTES // (2**20 + 100 * len(panel.index))

    def run(self) -> None:
        options, alone = self._plan.options, []
        with progress_bar(options.progress, "Outcomes", len(self.panel.names)) as advance:
            for names in self.panel.by_pattern(self.failures):
                alone += self._share(names, advance) if len(names) > 1 else names
            advance(len(self.failures))
            side_by_side = len(alone) > 1 and len(self.panel.index) <= MOST_ROWS_SIDE_BY_SIDE
            if not side_by_side:
                for name in alone:
                    advance(self._record(name, partial(self._fit, name, options.threads)))
                return
            with ThreadPoolExecutor(options.threads) as pool:
                try:
                    for done in pool.map(self._record_on_one_thread, alone):
                        advance(done)
                finally:
                    pool.shutdown(cancel_futures=True)

    @serial_blas
    def fit(self, name: Hashable) -> Fit:
        if name in self.failures:
            raise self.failures[name]
        return self._kept.get(name) or self._fit(name, self._plan.options.threads)

    def _fit(self, name: Hashable, threads: int) -> Fit:
        pattern = self.panel.pattern_of(name)
        cohort = pattern.cohort_for(name, threads, False)
        return self._result(pattern, cohort, *self._plan.estimate(cohort))

    def _result(
        self, pattern: Pattern, cohort: Cohort, fitted: Fitted, correlation: Any = None
    ) -> Fit:
        text = f"{cohort.response_name} ~ {self.panel.right}"
        return self._plan.result(cohort, fitted, correlation, pattern.encoder, self._roles, text)

    def _record_on_one_thread(self, name: Hashable) -> int:
        return self._record(name, partial(self._fit, name, 1))

    def _record(self, name: Hashable, make: Callable[[], Fit]) -> int:
        try:
            fit = make()
            self.results.append(Results.of_fit(name, fit))
            if len(self._kept) < self._room:
                self._kept[name] = fit
        except VcfastError as error:
            self.failures[name] = error.with_traceback(None)
        return 1

    def _share(self, names: list[Hashable], advance: Callable[[int], object]) -> list[Hashable]:
        """Fit together those that can be, and return the rest."""
        method = self._plan.method
        assert isinstance(method, SmoothingSpline | RegressionSpline)
        try:
            pattern = self.panel.pattern_of(names[0])
            cohort = pattern.cohort
            if not (self._plan.is_least_squares and can_share(cohort)):
                return names
            if not method._searches(cohort.terms):
                return self._share_a_fit(pattern, names, advance)
            if isinstance(method, RegressionSpline) and resolve_folds(method.cv, cohort) is None:
                return self._share_scores(method, pattern, names, advance)
        except VcfastError:
            pass  # each outcome's own fit gives the reason
        return names

    def _share_a_fit(
        self, pattern: Pattern, names: list[Hashable], advance: Callable[[int], object]
    ) -> list[Hashable]:
        cohort, odd = pattern.cohort, []
        estimate = self._plan.method._fit(cohort).estimate
        assert isinstance(estimate, SplineEstimate)
        shared = SharedFit(estimate.system)
        for block in _blocks(names, block_size(cohort)):
            columns = dict(zip(block, _standardized(pattern, block), strict=True))
            usable = {name: column for name, column in columns.items() if column}
            odd += [name for name in block if name not in usable]
            if usable:
                self.results.append(shared.run(list(usable), list(usable.values())))
            advance(len(usable))
        return odd

    def _share_scores(
        self,
        method: RegressionSpline,
        pattern: Pattern,
        names: list[Hashable],
        advance: Callable[[int], object],
    ) -> list[Hashable]:
        threads, odd = self._plan.options.threads, []
        for block in _blocks(names, 2 * MOST_OUTCOMES):
            usable = [
                n for n, column in zip(block, _standardized(pattern, block), strict=True) if column
            ]
            odd += [name for name in block if name not in usable]
            cohorts = [pattern.cohort_for(name, threads, False) for name in usable]
            scores = SharedScores(cohorts)

            def search(position: int, cohort: Cohort, scores: SharedScores = scores) -> Fit:
                fitted = method._fit(cohort, partial(scores.loss, position))
                return self._result(pattern, cohort, fitted)

            for position, (name, cohort) in enumerate(zip(usable, cohorts, strict=True)):
                advance(self._record(name, partial(search, position, cohort)))
        return odd


def _blocks(names: list[Hashable], size: int) -> Iterator[list[Hashable]]:
    return (names[start : start + size] for start in range(0, len(names), size))


def _standardized(pattern: Pattern, names: list[Hashable]) -> Iterator[Column | None]:
    """None for an outcome that is constant, or of a size that its own fit would refuse."""
    cohort, columns = pattern.cohort, [Column(pattern.response(name)) for name in names]
    summaries = kernels.summarize(columns, cohort.n_rows, cohort.threads)
    for column, (least, greatest, *_) in zip(columns, summaries, strict=True):
        size = max(-least, greatest)
        shift = (least + greatest) / 2 * cohort.units.intercept.any()
        usable = least < greatest and 1 / LARGEST_MAGNITUDE < size < LARGEST_MAGNITUDE
        yield (
            Column(column.values, shift, 1 / np.abs([least - shift, greatest - shift]).max())
            if usable
            else None
        )
