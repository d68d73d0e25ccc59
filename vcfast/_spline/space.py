"""One basis a term, with the coefficients running term by term."""

from collections.abc import Sequence

import numpy as np

from vcfast._estimator import Probe
from vcfast._spline.basis import Basis
from vcfast._types import Floats


class SplineSpace:
    def __init__(self, bases: Sequence[Basis]) -> None:
        self.bases = tuple(bases)
        self.offsets = np.cumsum([0, *(basis.size for basis in bases)])
        self.size = int(self.offsets[-1])

    def values(self, probe: Probe, coefficients: Floats) -> Floats:
        """The probe's values from [coefficient, ...], as [probe, ...]."""
        extra = coefficients.shape[1:]
        totals = np.zeros((len(probe.weights), len(probe.times), *extra))
        for term in np.flatnonzero(probe.weights.any(axis=0)):
            own = coefficients[self.offsets[term] : self.offsets[term + 1]]
            curve = self.bases[term].combine(probe.times, own, probe.derivative)
            for row in np.flatnonzero(probe.weights[:, term]):
                totals[row] += probe.weights[row, term] * curve
        return totals.reshape(-1, *extra)

    def functionals(self, probe: Probe) -> Floats:
        """The probe as a matrix [coefficient][probe]."""
        matrix = np.zeros((self.size, len(probe.weights), len(probe.times)))
        for term in np.flatnonzero(probe.weights.any(axis=0)):
            values = self.bases[term].matrix(probe.times, probe.derivative).T
            for row in np.flatnonzero(probe.weights[:, term]):
                block = matrix[self.offsets[term] : self.offsets[term + 1], row]
                np.multiply(values, probe.weights[row, term], out=block)
        return matrix.reshape(self.size, -1)
