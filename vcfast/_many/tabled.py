"""A design whose rows are evaluated once, so that each outcome's passes are only products."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from vcfast._core import Column, _screening, kernels
from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._estimators.mixed.functions import RandomFactors, RandomFunctions
from vcfast._estimators.mixed.model import MOST_FUNCTIONS
from vcfast._estimators.spline.penalty import PenalizedProblem
from vcfast._estimators.spline.sums import Equations
from vcfast._many.coordinates import Coordinates
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats, Indices, Mask


class TabledRows:
    """What the designs on some rows have in common. The cohort's response is not used.

    The subjects are put in the order of their numbers of rows, so that the kernels' loops repeat.
    """

    def __init__(self, cohort: Cohort, functions: RandomFunctions | None, size: int) -> None:
        """A mixed model has up to `size` of the `functions`."""
        self.cohort, self.functions, self.size = cohort, functions, size
        batch = cohort.batch
        self.subjects = np.argsort(batch.visits, kind="stable")
        visits = batch.visits[self.subjects]
        self.starts = np.r_[0, np.cumsum(visits)]
        shifts = batch.rows.starts[self.subjects] - self.starts[:-1]
        self.order = np.arange(cohort.n_rows) + np.repeat(shifts, visits)
        self.times = batch.times[self.order]
        weights = batch.sampling_weights
        self._root_weights = None if weights is None else np.sqrt(weights[self.order])

    def weighted(self, column: Column) -> Floats:
        """Its values in this order, times the roots of their weights."""
        values = kernels.gather([column], self.order, 1)[:, 0]
        if self._root_weights is not None:
            values *= self._root_weights
        return values

    @cached_property
    def function_values(self) -> Floats:
        assert self.functions
        padded = np.zeros((self.functions.basis.size, MOST_FUNCTIONS))
        padded[:, : self.size] = self.functions.coefficients[:, : self.size]
        return self.functions.basis.matrix(self.times) @ padded

    @cached_property
    def function_grams(self) -> Floats:
        """Each subject's Z'Z."""
        assert self.functions
        rows = self.cohort.rows._replace(correlation=self.functions.first(self.size))
        return kernels.subject_products(rows, 1)[self.subjects, :-1, :-1]


class Response:
    """One outcome on some rows."""

    def __init__(self, rows: TabledRows, column: Column) -> None:
        self._rows, self._column = rows, column
        self.weighted = rows.weighted(column)
        self.squares = float(self.weighted @ self.weighted)
        # Each is kept once a design has found it:
        self.sums: dict[TabledDesign, Floats] = {}  # U'Wy
        self.with_functions: Floats | None = None  # Z'y
        self.problems: dict[Hashable, PenalizedProblem] = {}  # those of its single fit
        # Its terms are in the units that the cohort's own response has, but for its own scale.
        units = rows.cohort.units
        self.is_shifted = column.shift != 0
        self.offset = units.intercept * (column.shift * column.scale / units.response_scale)

    @cached_property
    def cohort(self) -> Cohort:
        cohort = self._rows.cohort.working(partial(_with_response, self._column))
        if self.is_shifted:
            cohort = replace(cohort, units=replace(cohort.units, offset=self.offset))
        return cohort

    def cohort_under(self, factors: RandomFactors | None) -> Cohort:
        functions = self._rows.functions
        if factors is None or functions is None:
            return self.cohort
        return self.cohort.correlated(functions.correlation(factors))


def _with_response(response: Column, batch: Batch) -> Batch:
    return batch.working(batch.rows._replace(columns=(*batch.rows.columns[:-1], response)))


class Outcome(NamedTuple):
    """A response, with its random curves in a mixed model."""

    response: Response
    factors: RandomFactors | None = None


class TabledDesign:
    """Its equations are dense, and in the `coordinates`. `free` marks the searched curves."""

    def __init__(self, rows: TabledRows, problem: PenalizedProblem, free: Mask) -> None:
        self.rows, self.design = rows, problem.design
        self.coordinates = Coordinates(problem, free)
        batch, design = rows.cohort.batch, problem.design
        values = {basis: kernels.evaluate_basis(basis, rows.times, 0) for basis in {*design.bases}}
        runs = [
            (values[basis][0] + offset, values[basis][1], rows.weighted(column))
            for basis, offset, column in zip(
                design.bases, design.offsets, batch.rows.columns, strict=False
            )
        ]
        self.table = _screening.Table(rows.starts, runs, design.size)

    @cached_property
    def _crossed(self) -> _screening.Crossed:
        rows, basis = self.rows, self.coordinates.coefficients
        return _screening.Crossed(self.table, rows.function_values, rows.function_grams, basis)

    def _with_functions(self, response: Response) -> Floats:
        if response.with_functions is None:
            response.with_functions = self._crossed.with_response(response.weighted)
        return response.with_functions

    def random_part(self, outcome: Outcome) -> _screening.RandomPart | None:
        response, factors = outcome
        if factors is None or not factors.loadings.size:
            return None
        return _screening.RandomPart(
            self._crossed, self._with_functions(response), factors.loadings, factors.noise
        )

    def restricted_sums(
        self,
        response: Response,
        fit: tuple[Indices, Floats, Floats],
        squares: float,
        n_at_once: int,
    ) -> _screening.RestrictedSums:
        with_functions = self._with_functions(response)
        return _screening.RestrictedSums(self._crossed, with_functions, fit, squares, n_at_once)

    def equations(self, outcomes: Sequence[Outcome]) -> Equations:
        """Outcomes without random curves have one gram between them."""
        responses, grams = [one.response for one in outcomes], self.coordinates.gram[None]
        if unknown := [response for response in responses if self not in response.sums]:
            sums = self.table.sum_rows([response.weighted for response in unknown])
            sums = sums @ self.coordinates.coefficients
            for response, own in zip(unknown, sums, strict=True):
                response.sums[self] = own
        rhs = np.array([response.sums[self] for response in responses])
        squares = np.array([response.squares for response in responses])
        if not any(one.factors for one in outcomes):
            return Equations(grams, rhs, squares)
        grams, noises = grams.repeat(len(outcomes), axis=0), np.ones(len(outcomes))
        for at, outcome in enumerate(outcomes):
            if outcome.factors and (random := self.random_part(outcome)):
                noises[at] = outcome.factors.noise
                for sums, taken in zip(
                    (grams, rhs, squares), random.between_subjects(), strict=True
                ):
                    sums[at] -= taken
        grams /= noises[:, None, None]
        return Equations(grams, rhs / noises[:, None], squares / noises)

    def residuals(self, responses: Sequence[Response], estimates: Floats) -> tuple[Floats, Floats]:
        """Times the roots of their weights, with the sums of their squares."""
        coefficients = estimates @ self.coordinates.coefficients.T
        return self.table.residuals([response.weighted for response in responses], coefficients)
