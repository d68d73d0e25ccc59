"""A design whose rows are evaluated once, so that each outcome's passes are only products."""

from dataclasses import replace
from functools import partial

import numpy as np

from vcfast._core import Column, _screening, kernels
from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._estimators.mixed.functions import RandomFactors, RandomFunctions
from vcfast._estimators.mixed.likelihood import SubjectProducts
from vcfast._estimators.mixed.model import MOST_FUNCTIONS
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.sums import Equations
from vcfast._estimators.spline.system import SplineSystem
from vcfast._support.cached import cached_property
from vcfast._support.types import Floats


class TabledRows:
    """What the designs on some rows have in common. The cohort's response is not used."""

    def __init__(self, cohort: Cohort, functions: RandomFunctions | None, size: int) -> None:
        """A mixed model has up to `size` of the `functions`."""
        self.cohort, self.functions, self.size = cohort, functions, size
        weights = cohort.batch.sampling_weights
        self.root_weights = np.ones(cohort.n_rows) if weights is None else np.sqrt(weights)

    @cached_property
    def function_values(self) -> Floats:
        assert self.functions
        padded = np.zeros((self.functions.basis.size, MOST_FUNCTIONS))
        padded[:, : self.size] = self.functions.coefficients[:, : self.size]
        return self.functions.basis.matrix(self.cohort.times) @ padded

    @cached_property
    def products(self) -> Floats:
        """Of the random functions and the cohort's own response, for each subject."""
        assert self.functions
        rows = self.cohort.rows._replace(correlation=self.functions.first(self.size))
        return kernels.subject_products(rows, 1)


class Response:
    """One outcome on some rows."""

    def __init__(self, rows: TabledRows, column: Column) -> None:
        self._rows, self._column = rows, column
        self.weighted: Floats = rows.cohort.batch.values(column) * rows.root_weights
        self.squares = float(self.weighted @ self.weighted)
        # Each is kept once a design has found it:
        self.sums: dict[SplineDesign, Floats] = {}  # U'Wy
        self.products: Floats | None = None  # with the random functions
        # Its terms are in the units that the cohort's own response has, but for its own scale.
        units = rows.cohort.units
        self.offset = units.intercept * (column.shift * column.scale / units.response_scale)

    @cached_property
    def cohort(self) -> Cohort:
        cohort = self._rows.cohort.working(partial(_with_response, self._column))
        if self.offset.any():
            cohort = replace(cohort, units=replace(cohort.units, offset=self.offset))
        return cohort

    def cohort_under(self, factors: RandomFactors | None) -> Cohort:
        functions = self._rows.functions
        if factors is None or functions is None:
            return self.cohort
        return self.cohort.correlated(functions.correlation(factors))


def _with_response(response: Column, batch: Batch) -> Batch:
    return batch.working(batch.rows._replace(columns=(*batch.rows.columns[:-1], response)))


class TabledDesign:
    """`gram` is the design's U'WU for independent rows."""

    def __init__(self, rows: TabledRows, design: SplineDesign, gram: Floats) -> None:
        self.rows, self.design, self.gram = rows, design, gram
        batch = rows.cohort.batch
        values = {basis: kernels.evaluate_basis(basis, batch.times, 0) for basis in {*design.bases}}
        runs = [
            (values[basis][0] + offset, values[basis][1], batch.values(column) * rows.root_weights)
            for basis, offset, column in zip(
                design.bases, design.offsets, batch.rows.columns, strict=False
            )
        ]
        self.table = _screening.Table(batch.rows.starts, runs, design.size)

    @cached_property
    def _crossed(self) -> _screening.Crossed:
        rows, design = self.rows, self.design
        links = design.link_unknown, design.link_weight
        return _screening.Crossed(self.table, rows.function_values, rows.size, *links)

    def _products(self, response: Response) -> Floats:
        if response.products is None:
            response.products = self._crossed.with_response(self.rows.products, response.weighted)
        return response.products

    def random_part(
        self, response: Response, factors: RandomFactors | None
    ) -> _screening.RandomPart | None:
        if factors is None or not factors.loadings.size:
            return None
        return _screening.RandomPart(
            self._crossed, self._products(response), factors.loadings, factors.noise
        )

    def equations(self, response: Response, factors: RandomFactors | None) -> Equations:
        design, gram, squares = self.design, self.gram, response.squares
        if design not in response.sums:
            response.sums[design] = design.to_unknowns(self.table.sum_rows(response.weighted))
        rhs = response.sums[design]
        if factors and (random := self.random_part(response, factors)):
            between, with_response, explained = random.between_subjects()
            gram = (gram - between[design.row_of_entry, design.column_of_entry]) / factors.noise
            rhs, squares = (
                (rhs - with_response) / factors.noise,
                (squares - explained) / factors.noise,
            )
        return Equations(gram[None], rhs[None], np.array([squares]))

    def residuals(self, response: Response, coefficients: Floats) -> tuple[Floats, float]:
        """Times the roots of their weights, with their sum of squares."""
        residuals = np.empty(len(response.weighted))
        return residuals, self.table.residuals(response.weighted, coefficients, residuals)

    @cached_property
    def _square_gram(self) -> Floats:
        return self.design.square(self.gram)

    def restricted_products(
        self, response: Response, system: SplineSystem, size: int, noise: float
    ) -> SubjectProducts:
        """For the REML of a mixed model, from a fit whose covariance is `noise` over its matrix."""
        matrix = self.design.square(system.total.grams[0] + np.asarray(system.penalty))
        root = noise**0.5 * np.linalg.inv(np.linalg.cholesky(matrix).T)
        products, visits = self._products(response).copy(), self.rows.cohort.batch.visits
        crossed, added = self._crossed.restrict(products, size, system.unknowns, root)
        products[:, -1, :size] = crossed
        # The likelihood of subjects with equal weights needs only the total.
        products[:, -1, -1] = self.residuals(response, system.coefficients)[1] / len(visits)
        added_squares = float(np.vdot(self._square_gram @ root, root))
        return SubjectProducts(products, np.ones(len(visits)), visits, added, added_squares)
