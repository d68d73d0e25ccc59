"""Choosing a number of knots for each curve by cross-validation."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from vcfast._cached import cached_property
from vcfast._estimator import caller_score
from vcfast._input.cohort import Cohort
from vcfast._limits import MAX_CANDIDATES, check_limit
from vcfast._progress import progress_bar
from vcfast._spline.basis import Basis
from vcfast._spline.design import SplineDesign, mesh_of
from vcfast._spline.estimate import SplineEstimate
from vcfast._spline.knots import KnotPlacer
from vcfast._spline.sums import RowSums
from vcfast._spline.system import FoldScorer, SplineSystem

# With max_knots=None the range starts at the first of these and widens while its edge is best.
WIDENING_RANGES = (10, 20, 40)
# search="auto" tries every candidate when there are no more than this many.
FEW_CANDIDATES = 256
# Scores this close, relative to the response's spread, are tied and the fewer knots win.
TIE = 1e-13

Candidate = tuple[int, ...]
# The leave-subject-out loss of a candidate, given a way to make its system.
Scorer = Callable[[Candidate, Callable[[], SplineSystem]], float]


def score_alone(candidate: Candidate, make: Callable[[], SplineSystem]) -> float:
    return make().deleted_loss()


class KnotSearch:
    """`degrees` names the curves to search; the others have `fixed` bases or are constants."""

    def __init__(
        self,
        cohort: Cohort,
        placement: str,
        fixed: Mapping[int, Basis],
        degrees: Mapping[int, int],
        folds: int | None,
    ) -> None:
        self.folds = folds
        self.best: Candidate = (0,) * len(degrees)
        self._cohort = cohort
        self._placement = placement
        self._fixed = fixed
        self._degrees = degrees
        self._bases: dict[tuple[int, int], Basis] = {}  # by term and count
        self._losses: dict[Candidate, float] = {}

    @property
    def found_any(self) -> bool:
        return math.isfinite(self._losses[self.best])

    def run(self, limits: Iterable[Candidate], search: str, scorer: Scorer) -> Candidate:
        """Search within each of the limits while the best is at an edge. Returns the last used."""
        for most in limits:
            n_candidates = math.prod(count + 1 for count in most)
            exhaustive = search == "exhaustive" or (
                search == "auto" and n_candidates <= FEW_CANDIDATES
            )
            if exhaustive and self._losses and n_candidates > MAX_CANDIDATES:
                break
            if exhaustive:
                remedy = "Lower max_knots, or use search='auto'."
                check_limit(n_candidates, MAX_CANDIDATES, "candidates", remedy)
            used = most
            sums = self._sums([range(count + 1) for count in most], self.folds)
            total = n_candidates if exhaustive else None
            tie = TIE * sums.equations(self.design(self.best)).squares.sum()
            with progress_bar(self._cohort.progress, "Choosing knots", total) as advance:
                attempt = partial(self._try, partial(self._loss, sums, scorer), tie, advance)
                if exhaustive:
                    attempt(itertools.product(*(range(count + 1) for count in most)))
                else:
                    self._descend(most, attempt)
            if not any(count == limit for count, limit in zip(self.best, most, strict=True)):
                break
        return used

    def _descend(self, most: Candidate, attempt: Callable[[Iterable[Candidate]], None]) -> None:
        """From the best common count, improve one term at a time until none can be improved."""
        common = (tuple(min(count, limit) for limit in most) for count in range(max(most) + 1))
        attempt(common)
        before = None
        while before != self.best:
            before = self.best
            for position, limit in enumerate(most):
                attempt(self._line(position, limit))

    def _line(self, position: int, limit: int) -> list[Candidate]:
        before, after = self.best[:position], self.best[position + 1 :]
        return [(*before, count, *after) for count in range(limit + 1)]

    def _try(
        self,
        find_loss: Callable[[Candidate], float],
        tie: float,
        advance: Callable[[int], object],
        candidates: Iterable[Candidate],
    ) -> None:
        for candidate in candidates:
            advance(1)
            if candidate not in self._losses:
                self._losses[candidate] = find_loss(candidate)
                if self._losses[candidate] < self._losses[self.best] - tie:
                    self.best = candidate

    def _loss(self, sums: RowSums, scorer: Scorer, candidate: Candidate) -> float:
        def make() -> SplineSystem:
            design = self.design(candidate)
            return SplineSystem(self._cohort, design, sums.equations(design))

        if not self.folds:
            return scorer(candidate, make)
        design = self.design(candidate)
        held_out, training = sums.split(design, sums.equations(design))
        return FoldScorer(design, held_out, training, self._cohort.threads).loss(None)

    def _sums(self, counts: Iterable[Iterable[int]], folds: int | None) -> RowSums:
        placers = KnotPlacer.by_term(self._cohort, self._placement)
        for (term, degree), own_counts in zip(self._degrees.items(), counts, strict=True):
            self._bases |= {
                (term, count): placers[term].basis(count, degree) for count in own_counts
            }
        bases = [*self._fixed.values(), *self._bases.values()]
        return RowSums(self._cohort, mesh_of(bases), max(b.degree for b in bases), folds)

    def design(self, candidate: Candidate) -> SplineDesign:
        bases = {
            term: self._bases[term, count]
            for term, count in zip(self._degrees, candidate, strict=True)
        }
        return SplineDesign.for_curves(self._cohort, {**self._fixed, **bases})

    def system(self, candidate: Candidate) -> SplineSystem:
        self._bases.clear()
        sums = self._sums([[count] for count in candidate], None)
        design = self.design(candidate)
        return SplineSystem(self._cohort, design, sums.equations(design))

    @cached_property
    def undersmoothed(self) -> SplineEstimate:
        """The fit with more knots, or with as many of them as the data can bear."""
        self._cohort.verify()
        counts = tuple(richer_count(count) for count in self.best)
        while True:
            system = self.system(counts)
            estimate = SplineEstimate(system)
            if counts == self.best or (system.regular and estimate.can_leave_out):
                return estimate
            counts = tuple(
                max(count - 1, best) for count, best in zip(counts, self.best, strict=True)
            )

    def table(self) -> pd.DataFrame:
        names = [self._cohort.terms.names[term] for term in self._degrees]
        table = pd.DataFrame(list(self._losses), columns=names)
        table.insert(len(names), "score", self._scores(self._losses), allow_duplicates=True)
        return table

    def profiles(self) -> dict[str, pd.Series]:
        profiles = {}
        for position, term in enumerate(self._degrees):
            most = max(candidate[position] for candidate in self._losses)
            line = [c for c in self._line(position, most) if c in self._losses]
            counts = pd.Index([candidate[position] for candidate in line], name="knots")
            profiles[self._cohort.terms.names[term]] = pd.Series(self._scores(line), counts)
        return profiles

    def _scores(self, candidates: Iterable[Candidate]) -> list[float]:
        losses = np.array([self._losses[candidate] for candidate in candidates])
        return list(caller_score(np.where(np.isinf(losses), np.nan, losses), self._cohort))


def richer_count(count: int) -> int:
    """Spans about two thirds as long cut a cubic spline's bias to a fifth."""
    return max(math.ceil(1.5 * (count + 1)), 4)
