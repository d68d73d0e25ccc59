"""The systems and tests that outcomes on one design share."""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from vcfast._core import Column, kernels
from vcfast._data.cohort import Cohort
from vcfast._estimators.contract import Method
from vcfast._estimators.shapes import SHAPES
from vcfast._estimators.spline.estimate import SplineEstimate
from vcfast._estimators.spline.knot_path import Candidate
from vcfast._estimators.spline.knot_search import Candidates
from vcfast._estimators.spline.method import require_splines
from vcfast._estimators.spline.system import SplineSystem
from vcfast._inference.engine import MOST_JOINT_CURVES
from vcfast._many.knots import Mapper, choose_knots
from vcfast._many.shared_tests import SharedTests
from vcfast._support.cached import cached_property

# Searches go in step while their outcomes have about this many values.
SEARCHED_VALUES = 2**24
FEWEST_SEARCHED, MOST_SEARCHED = 16, 1024
MOST_OUTCOMES = 32  # in a block
BLOCK_DOUBLES = 2**22


class Smoothing:
    """Empty knots stand for smoothing that the method gives. The cohort's response is not used."""

    def __init__(self, method: Method, cohort: Cohort) -> None:
        self.cohort = cohort
        self._is_given = not method._searches(cohort.terms)
        self._method = require_splines(method, "fit_many")
        self._candidates: Candidates | None
        self._candidates, self._strategy = self._method._shared_search(cohort) or (None, "")
        self.can_search = self._candidates is not None

    @property
    def n_searched_together(self) -> int:
        # An exhaustive search keeps a loss for every candidate.
        most = FEWEST_SEARCHED if self._strategy == "exhaustive" else MOST_SEARCHED
        return min(max(SEARCHED_VALUES // self.cohort.n_rows, FEWEST_SEARCHED), most)

    def choose(
        self, responses: Mapping[Hashable, Column], spread: Mapper
    ) -> Iterator[tuple[Hashable, Candidate]]:
        if self._candidates and responses:
            yield from choose_knots(self._candidates, self._strategy, responses, spread)

    def system(self, knots: Candidate) -> SplineSystem:
        return self._candidates.system(knots) if self._candidates else self._given.system

    @property
    def can_share_given(self) -> bool:
        """A subject that cannot be left out would spoil the shared passes."""
        return self._is_given and not self._given.n_essential

    def tests(self, knots: Candidate) -> SharedTests:
        """After a search, curves are tested on a rougher fit, and constants on the chosen one."""
        if not self._candidates:
            return self._given_tests
        rougher = self._candidates.undersmoothed(knots).system
        return SharedTests(self.system(knots), rougher, searched=True)

    @cached_property
    def _given(self) -> SplineEstimate:
        return self._method._fit(self.cohort).estimate

    @cached_property
    def _given_tests(self) -> SharedTests:
        return SharedTests(self._given.system, self._given.system, searched=False)


def can_share(cohort: Cohort) -> bool:
    sources = cohort.terms.sources
    few_levels = max(map(sources.count, sources)) <= MOST_JOINT_CURVES
    is_plain = cohort.banded and not (cohort.strata or cohort.period)
    return is_plain and few_levels and cohort.most_visits <= kernels.TILE_ROWS


def block_size(cohort: Cohort, most: int | None = None) -> int:
    each = cohort.n_rows + cohort.n_subjects * SHAPES * len(cohort.terms.names)
    return int(np.clip(BLOCK_DOUBLES // each, 8, most or MOST_OUTCOMES))
