"""Fitting each outcome in the quickest way that gives what its own fit would."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from vcfast._core import Column, kernels
from vcfast._data.cohort import Cohort
from vcfast._data.units import LARGEST_MAGNITUDE, is_far
from vcfast._estimators.mixed.model import Mixed
from vcfast._estimators.spline.knot_path import Candidate
from vcfast._many.marginal import Choice, MarginalSmoothing, chooses_by_reml
from vcfast._many.mixed import MixedSmoothing
from vcfast._many.panel import Panel, Pattern
from vcfast._many.results import Results
from vcfast._many.smoothing import Smoothing, block_size, can_share
from vcfast._result.fit import Fit
from vcfast._result.plan import Plan
from vcfast._support.blas import serial_blas
from vcfast._support.errors import VcfastError
from vcfast._support.progress import progress_bar

# A fit of more rows than this keeps the threads busy by itself.
MOST_ROWS_SIDE_BY_SIDE = 100_000
# Whole fits are kept while they take about this much. Others are fitted again when asked for.
KEPT_BYTES = 2**28
# Fewer outcomes than this with the same missing rows are one thread's work, design and all.
FEWEST_SPREAD = 16

Names = list[Hashable]
Advance = Callable[[int], object]
_Smoothing = Smoothing | MarginalSmoothing
_Result = TypeVar("_Result")


class _Block(NamedTuple):
    # The knots that all chose, which are empty if the smoothing was given, or each one's penalties.
    smoothing: Candidate | list[Choice]
    results: Results


class Runner:
    def __init__(self, panel: Panel, plan: Plan, roles: Mapping[str, Any]) -> None:
        self.panel = panel
        self.results: list[Results] = []
        self.failures: dict[Hashable, Exception] = {}
        self._together: list[list[_Block]] = []  # by pattern of missing values
        self._plan = plan
        self._roles = roles
        self._kept: dict[Hashable, Fit] = {}
        self._is_small = len(panel.index) <= MOST_ROWS_SIDE_BY_SIDE
        self._room = KEPT_BYTES // (2**20 + 100 * len(panel.index))

    def run(self) -> None:
        groups, alone = self.panel.by_pattern(self.failures), []
        few = [names for names in groups if len(names) < FEWEST_SPREAD]
        if not (self._is_small and chooses_by_reml(self._plan.method)):
            few = []
        with progress_bar(self._plan.options.progress, "Outcomes", len(self.panel.names)) as bar:
            for names in groups:
                if not few or len(names) >= FEWEST_SPREAD:
                    alone += self._share(names, bar) if len(names) > 1 else names
            for names, blocks in zip(few, self._spread(self._fit_few, few), strict=True):
                alone += self._record(names, blocks)
                bar(sum(len(block.results.outcomes) for block in blocks))
            for _ in self._spread(partial(self._fit_alone, self._threads(len(alone))), alone):
                bar(1)

    @serial_blas
    def test(self, null: str, terms: list[str]) -> None:
        """Fill in the p-values of these terms, or of the default ones, for the outcomes that were
        fitted together."""
        groups = [[b for b in group if b.results.untested(null, terms)] for group in self._together]
        total = sum(len(block.results.outcomes) for group in groups for block in group)
        with progress_bar(self._plan.options.progress if total else False, "Tests", total) as bar:
            single = [blocks for blocks in groups if len(blocks) == 1]
            threads = self._threads(len(single))
            for count in self._spread(
                lambda blocks: sum(self._tests_of(null, terms, blocks, threads)), single
            ):
                bar(count)
            for blocks in (blocks for blocks in groups if len(blocks) > 1):
                for count in self._tests_of(null, terms, blocks, self._threads(len(blocks))):
                    bar(count)

    def _tests_of(
        self, null: str, terms: list[str], blocks: list[_Block], threads: int
    ) -> Iterator[int]:
        """Test blocks that lack the same rows, and yield how many outcomes each has."""
        pattern = self.panel.pattern_of(blocks[0].results.outcomes[0])
        smoothing = self._smoothing(pattern.design(threads))
        assert smoothing
        work = partial(self._test_block, smoothing, pattern, null, terms)
        # With the small blocks last, the threads finish together.
        blocks = sorted(blocks, key=lambda block: -len(block.results.outcomes))
        return self._spread(work, blocks, isinstance(smoothing, MarginalSmoothing))

    def _smoothing(self, cohort: Cohort) -> _Smoothing | None:
        """None if each outcome needs its own fit."""
        if not can_share(cohort):
            return None
        if (marginal := self._marginal(cohort)) or not self._plan.is_least_squares:
            return marginal
        return Smoothing(self._plan.method, cohort)

    def _marginal(self, cohort: Cohort) -> MarginalSmoothing | None:
        plan, structure, cohort = self._plan, self._plan._structure, replace(cohort, threads=1)
        if plan.is_least_squares:
            return MarginalSmoothing.of(plan.method, cohort)
        model = Mixed() if structure == "mixed" else structure
        if plan.options.family._is_linear and isinstance(model, Mixed) and not model._is_known:
            return MixedSmoothing.sized(plan.method, cohort, model.size)
        return None

    def _threads(self, n_blocks: int) -> int:
        """For one block. Small ones get one each, and run side by side."""
        return 1 if n_blocks > 1 and self._is_small else self._plan.options.threads

    def _spread(
        self, work: Callable[[Any], _Result], blocks: list[Any], is_serial: bool = False
    ) -> Iterator[_Result]:
        """Work that `is_serial` takes one thread however large it is."""
        threads = self._plan.options.threads
        each = 1 if is_serial and len(blocks) > 1 else self._threads(len(blocks))
        pool = ThreadPoolExecutor(threads)
        try:
            yield from (pool.map if each < threads else map)(work, blocks)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    @serial_blas
    def fit(self, name: Hashable) -> Fit:
        if name in self.failures:
            raise self.failures[name]
        return self._kept.get(name) or self._fit(name, self._plan.options.threads)

    def _fit(self, name: Hashable, threads: int) -> Fit:
        pattern = self.panel.pattern_of(name)
        cohort = pattern.cohort_for(name, threads)
        cohort, fitted, correlation = self._plan.estimate(cohort)
        text = f"{cohort.response_name} ~ {self.panel.right}"
        return self._plan.result(cohort, fitted, correlation, pattern.encoder, self._roles, text)

    def _fit_alone(self, threads: int, name: Hashable) -> None:
        try:
            fit = self._fit(name, threads)
            self.results.append(Results.of_fit(name, fit))
            if len(self._kept) < self._room:
                self._kept[name] = fit
        except VcfastError as error:
            self.failures[name] = error.with_traceback(None)

    def _share(self, names: Names, advance: Advance) -> Names:
        """Fit together those that can be, and return the rest."""
        blocks: list[_Block] = []
        # After an error, each outcome's own fit gives the reason.
        with suppress(VcfastError):
            pattern = self.panel.pattern_of(names[0])
            if smoothing := self._smoothing(pattern.design(self._threads(len(names)))):
                work = partial(_fit_block, smoothing, pattern)
                counts_own = isinstance(smoothing, Smoothing) and smoothing.can_search
                cut = self._blocks(smoothing, pattern, names, advance)
                for found in self._spread(work, cut, isinstance(smoothing, MarginalSmoothing)):
                    blocks += found
                    advance(0 if counts_own else sum(len(one.results.outcomes) for one in found))
        return self._record(names, blocks)

    def _fit_few(self, names: Names) -> list[_Block]:
        """Their design costs as much as their fits, so they get the usual tests while it is at
        hand."""
        if not chooses_by_reml(self._plan.method):
            return []
        with suppress(VcfastError):
            pattern = self.panel.pattern_of(names[0])
            smoothing = self._marginal(cohort) if can_share(cohort := pattern.design(1)) else None
            if smoothing and smoothing.pays_for(len(names)):
                blocks = _fit_block(smoothing, pattern, ((), names))
                for block in blocks:
                    self._test_block(smoothing, pattern, "constant", [], block)
                return blocks
        return []

    def _record(self, names: Names, blocks: list[_Block]) -> Names:
        """Return the outcomes that are in none of the blocks."""
        self._together.append(blocks)
        self.results += [block.results for block in blocks]
        done = {name for block in blocks for name in block.results.outcomes}
        return [name for name in names if name not in done]

    def _blocks(
        self, smoothing: _Smoothing, pattern: Pattern, names: Names, advance: Advance
    ) -> list[tuple[Candidate, Names]]:
        """The outcomes in blocks that have the same smoothing, unless each is to have its own."""
        if isinstance(smoothing, MarginalSmoothing):
            return [((), some) for some in _cut(names, smoothing.block_size)]
        size = block_size(smoothing.cohort)
        groups: dict[Candidate, Names] = {(): names} if smoothing.can_share_given else {}
        for some in _cut(names, smoothing.n_searched_together) if smoothing.can_search else ():
            columns = _standardized(pattern, some, smoothing.cohort)
            for name, knots in smoothing.choose(columns, self._spread):
                groups.setdefault(knots, []).append(name)
                advance(1)
        return [(knots, some) for knots, group in groups.items() for some in _cut(group, size)]

    def _test_block(
        self, smoothing: _Smoothing, pattern: Pattern, null: str, terms: list[str], block: _Block
    ) -> int:
        chosen, results = block
        self.panel.verify(results.outcomes)
        columns = list(_standardized(pattern, results.outcomes, smoothing.cohort).values())
        wanted = results.untested(null, terms)
        if isinstance(smoothing, MarginalSmoothing):
            assert isinstance(chosen, list)
            for one, pvalues in smoothing.pvalues(chosen, columns, null, wanted).items():
                results.pvalues[one] |= pvalues
        else:
            assert isinstance(chosen, tuple)
            results.pvalues[null] |= smoothing.tests(chosen).pvalues(columns, null, wanted)
        return len(columns)


def _fit_block(
    smoothing: _Smoothing, pattern: Pattern, block: tuple[Candidate, Names]
) -> list[_Block]:
    knots, names = block
    if not (columns := _standardized(pattern, names, smoothing.cohort)):
        return []
    if isinstance(smoothing, Smoothing):
        return [_Block(knots, Results.of_block(smoothing.system(knots), columns))]
    return [_Block(*found) for found in smoothing.fit(columns)]


def _cut(names: Names, size: int) -> list[Names]:
    return [names[start : start + size] for start in range(0, len(names), size)]


def _standardized(pattern: Pattern, names: Names, cohort: Cohort) -> dict[Hashable, Column]:
    """Without the outcomes that are constant, or of a size that their own fits would refuse."""
    given, columns = [Column(pattern.response(name)) for name in names], {}
    summaries = kernels.summarize(given, cohort.n_rows, cohort.threads)
    may_shift = bool(cohort.units.intercept.any())
    for name, column, (least, greatest, *_) in zip(names, given, summaries, strict=True):
        if least < greatest and 1 / LARGEST_MAGNITUDE < max(-least, greatest) < LARGEST_MAGNITUDE:
            shift = (least + greatest) / 2 * (may_shift and is_far(least, greatest))
            columns[name] = Column(column.values, shift, 1 / max(shift - least, greatest - shift))
    return columns
