"""The score tests of a block of markers."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vcfast._scan.combination import LEAST_PVALUE, combined
from vcfast._scan.null_model import NullModel
from vcfast._scan.sums import MarkerSums
from vcfast._scan.tails import Tails
from vcfast._scan.variance import Standardized, relative_variance
from vcfast._support.types import Floats, Indices

# Of the level, the trend and all the shapes. A shift is the commonest effect.
ANY_EFFECT = (0.55, 0.2, 0.25)
# Of the trend and all the shapes but the level.
VARYING_EFFECT = (0.5, 0.5)
# Under this many standard errors, too little of a shift can pass for a varying effect to be worth
# the further product that takes it out.
STRONG_SHIFT = 3.0

REASONS = (
    "",
    "missing for every subject",
    "infinite or huge values",
    "constant",
    "collinear with the covariates",
    "seems to hold a code for missing values; give it as missing_dosage",
)
HOLDS_CODE = len(REASONS) - 1
USUAL_CODES = (-9, -127, -128)
# Shares of a marker's sum of squares: that of rounding, and the least that covariates must leave.
ROUNDING, LEAST_UNEXPLAINED = 1e-24, 1e-8


class Tests(NamedTuple):
    """A value for each marker."""

    n_missing: Indices
    mean: Floats
    reason: Indices  # among the REASONS
    pvalue: Floats
    pvalue_level: Floats
    pvalue_varying: Floats
    shift: Floats
    shift_se: Floats


class _Subtest(NamedTuple):
    basis: Floats  # [shape][direction], orthonormal
    tails: Tails


class Tester:
    """It holds no rows, and is sent once to each worker."""

    def __init__(self, model: NullModel) -> None:
        self.model = model
        size = model.n_shapes

        def subtest(basis: Floats) -> _Subtest:
            return _Subtest(basis, Tails(model.scores @ basis, model.freedom))

        def nested(basis: Floats, n_single: int) -> list[_Subtest]:
            if basis.shape[1] < 2:
                return [subtest(basis)] if basis.size else []
            return [subtest(basis[:, [column]]) for column in range(n_single)] + [subtest(basis)]

        self._any = nested(np.eye(size), 2)
        # These directions see nothing of a constant shift. The first is the trend's.
        shift = model.mean_information / model.mean_information[0]
        self._varying = nested(np.linalg.qr(np.vstack([-shift[1:], np.eye(size - 1)]))[0], 1)

    def __call__(self, values: NDArray[Any], code: float | None) -> Tests:
        """`values` is [marker][subject], in which NaN and any `code` are missing."""
        model, sums = self.model, self.model.operands.sums(values, code)
        reasons = self._reasons(sums)
        if code is None:
            reasons[_holds_code(values)] = HOLDS_CODE
        usable, results = reasons == 0, np.full((5, len(values)), np.nan)
        if usable.any():
            own = MarkerSums(*(one[usable] for one in sums))
            markers = self._standardized(own)
            shifts = markers.information.copy()
            if len(strong := np.flatnonzero(np.abs(markers.scores[:, 0]) > STRONG_SHIFT)):
                chosen = values[np.flatnonzero(usable)[strong]]
                absorbed = model.absorbed(model.visit_patterns.sums(chosen, code).linear)
                shifts[strong] -= absorbed / own.powers[strong, :1]
            results[:, usable] = self._tested(markers, shifts, own.powers[:, 0])
        means = np.where(sums.n_missing < model.n_subjects, sums.means, np.nan)
        return Tests(sums.n_missing, means, reasons, *results)

    def _reasons(self, sums: MarkerSums) -> Indices:
        model = self.model
        with np.errstate(over="ignore", invalid="ignore"):
            explained = np.square(sums.linear[:, : model.n_covariates])
            unexplained = model.split(sums.quadratic)[1][:, 0] / model.level_scale
            variation = unexplained + explained[:, 1:].sum(axis=1)
            cases = [
                sums.n_missing == model.n_subjects,
                ~np.isfinite(sums.powers).all(axis=1),
                (variation <= ROUNDING * explained[:, 0]) | (sums.powers[:, 0] < 1e-120),
                unexplained <= LEAST_UNEXPLAINED * variation,
            ]
        return np.select(cases, range(1, len(cases) + 1), 0)

    def _tested(self, markers: Standardized, shifts: Floats, squares: Floats) -> list[Floats]:
        """`shifts` is what a constant effect adds to the scores, and `squares` is Σg̃². Carriers
        may have other visits than the rest, so each marker has its own."""
        model = self.model
        found = [self._pvalues(test, markers) for test in self._any]
        pvalues = combined([own for own, _ in found], ANY_EFFECT, model.n_shapes)
        varying = np.full(len(pvalues), np.nan)
        if self._varying:
            shifts = shifts / np.maximum(shifts[:, :1], 1e-3 * markers.information[:, :1])
            parts = [self._pvalues(test, markers, shifts)[0] for test in self._varying]
            varying = combined(parts, VARYING_EFFECT, model.n_shapes - 1)
        level, variances = found[0]
        unit = (model.n_subjects / model.freedom / squares) ** 0.5 / markers.information[:, 0]
        estimates = [unit * markers.scores[:, 0], unit * np.sqrt(variances)]
        return [pvalues, np.maximum(level, LEAST_PVALUE), varying, *estimates]

    def _standardized(self, sums: MarkerSums) -> Standardized:
        model, squares = self.model, sums.powers[:, 0]
        scales = np.sqrt(model.freedom / model.n_subjects / squares)
        sandwich, information, predictors = model.split(sums.quadratic / squares[:, None])
        return Standardized(
            sums.linear[:, model.n_covariates :] * scales[:, None], sandwich, information,
            predictors, sums.powers[:, 1:].T / squares ** np.array([[1.5], [2], [2.5]]),
            sums.pair_products / squares, sums.pair_squares / squares**2,
            sums.pair_scores / squares[:, None, None],
        )  # fmt: skip

    def _pvalues(
        self, test: _Subtest, markers: Standardized, shifts: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """With the relative variances. With `shifts`, a constant effect is taken out.

        The variance is taken along the score's own direction. By Cauchy and Schwarz, that gives
        at most the statistic that the whole covariance matrix would.
        """
        scores = markers.scores
        points = (scores if shifts is None else scores - shifts * scores[:, :1]) @ test.basis
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        first = np.eye(1, points.shape[1]).repeat(len(points), axis=0)
        directions = np.divide(points, lengths, out=first, where=lengths > 0) @ test.basis.T
        if shifts is not None:
            directions[:, 0] -= np.vecdot(directions, shifts)
            lengths = np.linalg.norm(directions, axis=1, keepdims=True)
            points, directions = points / lengths, directions / lengths
        model = self.model
        variances = relative_variance(
            model.moments, markers, directions, model.n_subjects, points.shape[1]
        )
        return test.tails.pvalues(points, variances, markers.powers), variances.values


def _holds_code(values: NDArray[Any]) -> Indices:
    """The markers that are genotypes, but for one of the usual codes for a missing one."""
    if values.dtype.kind not in "if":
        return np.zeros(0, np.int64)
    least = np.fmin.reduce(values, axis=1)
    suspects = np.flatnonzero(np.isin(least, USUAL_CODES))
    own = values[suspects]
    return suspects[~((own > least[suspects, None]) & ((own < 0) | (own > 2))).any(axis=1)]
