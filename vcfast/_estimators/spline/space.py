"""One basis a term, with the coefficients running term by term."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Protocol, runtime_checkable

import numpy as np

from vcfast._estimators.contract import Estimand
from vcfast._estimators.spline.basis import Basis
from vcfast._support.types import Floats


class SplineSpace:
    def __init__(self, bases: Sequence[Basis]) -> None:
        self.bases = tuple(bases)
        self.offsets = np.array([0, *accumulate(basis.size for basis in bases)])
        self.size = int(self.offsets[-1])

    def values(self, estimand: Estimand, coefficients: Floats) -> Floats:
        """The estimand's values from [coefficient, ...], as [estimand, ...]."""
        extra = coefficients.shape[1:]
        totals = np.zeros((len(estimand.weights), len(estimand.times), *extra))
        for term in np.flatnonzero(estimand.weights.any(axis=0)):
            own = coefficients[self.offsets[term] : self.offsets[term + 1]]
            curve = self.bases[term].combine(estimand.times, own, estimand.derivative)
            for row in np.flatnonzero(estimand.weights[:, term]):
                totals[row] += (estimand.weight_of(row, term) * curve.T).T
        if estimand.on_coefficients is not None:
            totals[0] += estimand.on_coefficients @ coefficients
        return totals.reshape(-1, *extra)

    def functionals(self, estimand: Estimand) -> Floats:
        """The estimand as a matrix [coefficient][estimand]."""
        matrix = np.zeros((self.size, len(estimand.weights), len(estimand.times)))
        values: dict[Basis, Floats] = {}
        for term, row in np.argwhere(estimand.weights.T).tolist():
            if (basis := self.bases[term]) not in values:
                values[basis] = basis.matrix(estimand.times, estimand.derivative).T
            block = matrix[self.offsets[term] : self.offsets[term + 1], row]
            np.multiply(values[basis], estimand.weight_of(row, term), out=block)
        if estimand.on_coefficients is not None:
            matrix[:, 0] += estimand.on_coefficients.T
        return matrix.reshape(self.size, -1)


@runtime_checkable
class HasCoefficients(Protocol):
    """A spline estimate, fitted or loaded."""

    @property
    def spline(self) -> tuple[SplineSpace, Floats]: ...

    def coefficient_covariance(self) -> Floats:
        """By the jackknife, or by the sandwich where that is undefined."""
