"""Choosing a number of knots for each curve by cross-validation."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import CROSS_VALIDATION
from vcfast._estimators.settings import caller_score
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import SplineDesign, mesh_of
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.gaps import gap_profiles
from vcfast._estimators.spline.knot_path import Candidate, KnotPath
from vcfast._estimators.spline.knots import KnotPlacer
from vcfast._estimators.spline.sums import RowSums, row_information
from vcfast._estimators.spline.system import FoldScorer, SplineSystem
from vcfast._support.cached import cached_property
from vcfast._support.progress import progress_bar
from vcfast._support.types import Floats

CLEARLY_BETTER = 0.9
# A curve is adrift where its variance is this share of a single row's.
ADRIFT = 0.5


@dataclass(eq=False)
class Candidates:
    """The designs to choose among. `degrees` names the curves to search; the others have `fixed`
    bases or are constants."""

    cohort: Cohort
    placement: str
    fixed: Mapping[int, Basis]
    degrees: Mapping[int, int]
    limits: Sequence[Candidate]

    def __post_init__(self) -> None:
        self._placers = KnotPlacer.by_term(self.cohort, self.placement)
        self._bases: dict[tuple[int, int], Basis] = {}  # by term and count

    @cached_property
    def _row_information(self) -> Floats:
        constants = SplineDesign.for_curves(self.cohort, {})
        return row_information(self.cohort, RowSums(self.cohort, constants.edges, 0))

    def is_loose(self, candidate: Candidate, sums: RowSums | None = None) -> bool:
        """Whether a curve with some knots would be free to swing in a gap between visits."""
        terms = [
            term
            for term, count in zip(self.degrees, candidate, strict=True)
            if count and len(self.cohort.along(term).gaps)
        ]
        if not terms or not (system := self.system(candidate, sums)).regular:
            return False
        profiles = gap_profiles(system, terms, self._row_information)
        return any(profile.is_loose() for profile in profiles.values())

    def suit_the_gaps(self, path: KnotPath) -> bool:
        """Not if only loose candidates fit well, or if even the best rests on next to no data."""
        if path.least_loose_loss < CLEARLY_BETTER * path.least_loss:
            return False
        terms = [term for term in self.degrees if len(self.cohort.along(term).gaps)]
        if not terms:
            return True
        profiles = gap_profiles(self.system(path.best), terms, self._row_information)
        return all(profile.inside.max() < ADRIFT for profile in profiles.values())

    def _basis(self, term: int, count: int) -> Basis:
        if (term, count) not in self._bases:
            self._bases[term, count] = self._placers[term].basis(count, self.degrees[term])
        return self._bases[term, count]

    def design(self, candidate: Candidate) -> SplineDesign:
        bases = dict(zip(self.degrees, map(self._basis, self.degrees, candidate), strict=True))
        return SplineDesign.for_curves(self.cohort, {**self.fixed, **bases})

    def sums_within(self, most: Candidate, folds: int | None = None) -> RowSums:
        bases = [*self.fixed.values()]
        for term, limit in zip(self.degrees, most, strict=True):
            bases += [self._basis(term, count) for count in range(limit + 1)]
        return RowSums(self.cohort, mesh_of(bases), max(b.degree for b in bases), folds)

    def system(self, candidate: Candidate, sums: RowSums | None = None) -> SplineSystem:
        design = self.design(candidate)
        if sums is None:
            return SplineSystem.of(self.cohort, design)
        return SplineSystem(self.cohort, design, sums.total(design))

    def undersmoothed(self, chosen: Candidate, skipped: tuple[object, ...] = ()) -> SplineEstimate:
        """The fit with more knots, or with as many of them as the data can bear."""
        self.cohort.verify()
        counts = tuple(richer_count(count) for count in chosen)
        while True:
            system = self.system(counts)
            estimate = SplineEstimate(system)
            if counts == chosen:
                return estimate
            identified = system.regular and estimate.n_essential <= len(skipped)
            if identified and not self.is_loose(counts):
                return estimate
            counts = tuple(max(n - 1, least) for n, least in zip(counts, chosen, strict=True))


@dataclass(eq=False)
class KnotSearch:
    """Cross-validation passes over the `skipped` subjects, which cannot be left out."""

    candidates: Candidates
    strategy: str
    folds: int | None
    skipped: tuple[object, ...] = ()
    criterion: str = CROSS_VALIDATION

    def __post_init__(self) -> None:
        self._cohort = self.candidates.cohort
        self.path = self._run()

    def _run(self) -> KnotPath:
        candidates, most = self.candidates, self.candidates.limits[0]
        sums = candidates.sums_within(most, self.folds)
        squares = sums.equations(candidates.design((0,) * len(most))).squares.sum()
        path = KnotPath(candidates.limits, self.strategy, squares)
        total = path.count_if_exhaustive(most)
        with progress_bar(self._cohort.progress, "Choosing knots", total) as advance:
            for untried in path.rounds():
                if path.most != most:
                    most, sums = path.most, candidates.sums_within(path.most, self.folds)
                for candidate in untried:
                    advance(1)
                    is_loose = partial(candidates.is_loose, candidate, sums)
                    path.record(candidate, self._cv_loss(candidate, sums), is_loose)
        return path

    def _cv_loss(self, candidate: Candidate, sums: RowSums) -> float:
        if not self.folds:
            return self.candidates.system(candidate, sums).deleted_loss(self.skipped)
        design = self.candidates.design(candidate)
        held_out, training = sums.split(design, sums.equations(design))
        return FoldScorer(design, held_out, training, self._cohort.threads).loss(None)

    @cached_property
    def undersmoothed(self) -> SplineEstimate:
        return self.candidates.undersmoothed(self.path.best, self.skipped)

    @property
    def tested(self) -> SplineEstimate:
        return self.undersmoothed

    @property
    def _names(self) -> list[str]:
        return [self._cohort.terms.names[term] for term in self.candidates.degrees]

    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(list(self.path.losses), columns=self._names)
        scores = self._scores(self.path.losses)
        table.insert(len(self._names), "score", scores, allow_duplicates=True)
        return table

    def profiles(self) -> dict[str, pd.Series]:
        profiles = {}
        for position, name in enumerate(self._names):
            line = [c for c in self.path.line(position) if c in self.path.losses]
            counts = pd.Index([candidate[position] for candidate in line], name="knots")
            profiles[name] = pd.Series(self._scores(line), counts)
        return profiles

    def _scores(self, candidates: Iterable[Candidate]) -> list[float]:
        losses = np.array([self.path.losses[candidate] for candidate in candidates])
        return list(caller_score(np.where(np.isinf(losses), np.nan, losses), self._cohort))


def richer_count(count: int) -> int:
    """Spans about two thirds as long cut a cubic spline's bias to a fifth."""
    return max(math.ceil(1.5 * (count + 1)), 4)
