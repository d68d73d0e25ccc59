"""The score test that curves are zero, constant or linear.

The curves are first projected on a few smooth shapes: a constant, a line and slow waves. A null
says that all but its own shapes have a coefficient of zero.

Each unit's contribution to those coefficients is found with the residuals that the null would
leave, and their squares give the variance. Unlike a Wald statistic's, that variance cannot come
out small by chance where few units inform a term, or where the response is skewed. The
statistic is referred to a beta distribution whose spread follows from the design alone: from how
evenly the units share the information. In a balanced design this is Hotelling's exact test.

A shift and a trend are the commonest effects. So each of the first two shapes is tested alone, and
the first three together, and the p-values are combined by Cauchy's rule.
"""

from collections import Counter
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from vcfast._core import kernels
from vcfast._support.types import Floats, Indices

NULLS = ("zero", "constant", "linear")
# Each test takes the shapes from one position to before another, and has a weight. These leave a
# shift and a trend within ten points of the power of a test that knew the shape.
SUBTESTS = ((0, 1, 0.44), (1, 2, 0.37), (0, 3, 0.04), (0, None, 0.15))
# A p-value near one would cancel the others' evidence, so each counts as at most this.
GREATEST_COMBINED = 0.9
# A test on more shapes needs enough units to leave its statistic this share of a chi-square's
# variance.
LEAST_SPREAD = 0.3
# A term that rests on fewer units than this, among many, gets only the first of the tests.
LEAST_COMBINED = 6
# A shape that adds under this share of its curve's variance is one that the fit cannot take.
LEAST_VARIANCE = 1e-7
# With fewer degrees of freedom than this, a term rests on only a few units.
FEW_FREEDOMS = 9.5


class ProjectionDesign(NamedTuple):
    """What the design says of some curves' projections, which run [curve][shape].

    Variances here are those of the working model, with a dispersion of one. The `shares` are
    those of every unit, or in a large study of the units whose share is not negligible.
    """

    n_shapes: int
    n_units: float  # infinite unless every unit has its share here
    variance: Floats
    absorbed: Floats  # how much of it fitting the model takes from the residuals
    shares: Floats  # [unit][projection][projection], which add up to the variance
    dominant: Floats  # the same for the few units that hold much of some term


class Projections(NamedTuple):
    """Some curves projected on the shapes, for one response or several on one design."""

    design: ProjectionDesign
    values: Floats  # [response][projection]
    explained: Floats  # the part of the values that is not left in the residuals
    sandwich: Floats  # [response][projection][projection]
    influences: Floats  # [response][unit][projection]: the terms of the sandwich

    def combined(self, weights: Floats) -> "Projections":
        """Of the sums of the curves with these [sum][curve] weights."""
        design = self.design
        if weights.shape[0] == 1 == np.count_nonzero(weights) == weights.sum():
            return self._only(int(weights.argmax()))
        mix = np.kron(weights, np.eye(design.n_shapes)).astype(np.float64)
        both_sides = partial(_between, mix.T)
        mixed = ProjectionDesign(*design[:2], *map(both_sides, design[2:]))
        values, explained = self.values @ mix.T, self.explained @ mix.T
        sandwich, influences = both_sides(self.sandwich), self.influences @ mix.T
        return Projections(mixed, values, explained, sandwich, influences)

    def _only(self, curve: int) -> "Projections":
        design = self.design
        own = slice(curve * design.n_shapes, (curve + 1) * design.n_shapes)
        return Projections(
            ProjectionDesign(*design[:2], *(matrices[..., own, own] for matrices in design[2:])),
            self.values[:, own],
            self.explained[:, own],
            self.sandwich[:, own, own],
            self.influences[..., own],
        )


class Statistics(NamedTuple):
    """P-values, with the degrees of freedom of the test on the most shapes.

    `df` is zero if the fit cannot leave the null.
    """

    pvalues: Floats
    df: int
    denominator: float


class _Reference(NamedTuple):
    """The null distribution of a statistic on `df` directions, which is also its mean."""

    df: int
    scale: float  # by which the null's residuals understate the variance
    variance: float
    greatest: float
    n_effective: float  # the units of a balanced design with the same variance

    @classmethod
    def of(cls, design: tuple[Floats, Floats, Floats], part: slice, n_units: float) -> "_Reference":
        """From the shares, the dominant ones and the absorbed variance, in units that give the
        projections a variance of one."""
        df = part.stop - part.start
        scale, fourth = kernels.null_moments(*design, part.start, part.stop)
        n_effective = min(df * (df + 2) / max(fourth, 1e-12) - 2, n_units * scale)
        return cls(df, scale, 2 * (df - fourth), n_units * scale, n_effective)

    @property
    def spread(self) -> float:
        return self.variance / (2 * self.df) if self.greatest > self.df + 1 else 0.0

    @property
    def is_bounded(self) -> bool:
        """Whether no p-value can be small enough to survive being combined with others."""
        return self.n_effective < min(LEAST_COMBINED, self.greatest / 2)

    @property
    def denominator(self) -> float:
        return max(self.n_effective - self.df, 1.0)

    def pvalues(self, statistics: Floats) -> Floats:
        from scipy.special import betaincc, gammaincc

        mean, greatest = self.df, self.greatest
        variance = max(self.variance, 0.4 * mean)
        if np.isinf(greatest) or mean * (greatest - mean) <= 1.5 * variance:
            return np.asarray(gammaincc(mean**2 / variance, statistics * mean / variance), float)
        size = (mean * (greatest - mean) / variance - 1) / greatest
        shares: Floats = np.minimum(np.maximum(statistics / greatest, 0), 1)
        return np.asarray(betaincc(size * mean, size * (greatest - mean), shares), np.float64)


class ScoreTest:
    """The test of one null on one design, for any responses.

    Shapes `in_pairs` are a cosine and a sine, which count as one, so that no phase is favoured.
    """

    def __init__(self, design: ProjectionDesign, null: str, in_pairs: bool = False) -> None:
        used, shape_of = _testable(design, NULLS.index(null))
        shape_of = (shape_of + 1) // 2 if in_pairs else shape_of
        self._subtests: list[tuple[slice, _Reference]] = []
        self._weights: list[float] = []
        if len(used) == 0:
            return
        self._basis = basis = _efficient_basis(design.variance, used)
        self._shares, absorbed = _between(basis, design.shares), _between(basis, design.absorbed)
        dominant = _between(basis, design.dominant)
        for part, weight in _subtests(shape_of):
            reference = _Reference.of((self._shares, dominant, absorbed), part, design.n_units)
            too_few = self._subtests and self._subtests[0][1].is_bounded
            if too_few or (self._subtests and reference.spread < LEAST_SPREAD):
                self._weights[-1] += weight
            else:
                self._subtests.append((part, reference))
                self._weights.append(weight)

    def statistics(self, projections: Projections, imputations: Floats | None = None) -> Statistics:
        """`imputations` holds each imputed data set's values, where the projections are pooled."""
        if not self._subtests:
            return Statistics(np.full(len(projections.values), np.nan), 0, np.nan)
        basis, pvalues = self._basis, []
        values, fitted = projections.values @ basis, projections.influences @ basis
        under_null = fitted + _times_each(projections.explained @ basis, self._shares)
        variance = _between(basis, projections.sandwich) + _squares(under_null) - _squares(fitted)
        for part, reference in self._subtests:
            precision = reference.scale * kernels.pseudo_inverses(variance, part.start, part.stop)
            statistics = np.einsum("ri,rij,rj->r", values[:, part], precision, values[:, part])
            found = reference.pvalues(statistics)
            if imputations is not None:
                deviations = (imputations - imputations.mean(axis=0)) @ basis[:, part]
                found = _with_imputation(found, reference, deviations, precision[0])
            pvalues.append(found)
        combined = cauchy_combination(pvalues, self._weights)
        return Statistics(combined, reference.df, reference.denominator)


def design_freedom(design: ProjectionDesign) -> float:
    """The degrees of freedom that the design gives to one curve's average level, if they are few
    enough to matter. Otherwise infinity."""
    used, _ = _testable(design, 0)
    if len(used) == 0:
        return np.inf
    level = _efficient_basis(design.variance, used)[:, 0]
    freedom = 1 / max(np.square(design.shares @ level @ level).sum(), 1e-12) - 1
    return max(freedom, 1.0) if freedom < FEW_FREEDOMS else np.inf


def cauchy_combination(pvalues: list[Floats], weights: list[float]) -> Floats:
    """Liu and Xie's (2020), which holds for dependent tests. It keeps tiny p-values exact."""
    if len(pvalues) == 1:
        return pvalues[0]
    with np.errstate(divide="ignore", over="ignore"):
        quantiles = 1 / np.tan(np.pi * np.minimum(pvalues, GREATEST_COMBINED))
    return np.arctan2(1, (quantiles.T @ weights).T / sum(weights)) / np.pi


def f_statistic(pvalue: Floats | float, df: float, denominator: float) -> Floats:
    """The F statistic that has this p-value."""
    from scipy.special import betainccinv, betaincinv

    halves = df / 2, denominator / 2
    with np.errstate(divide="ignore", over="ignore"):
        odds = betainccinv(*halves, pvalue) / betaincinv(*halves[::-1], pvalue)
        return np.asarray(odds * denominator / df)


def _between(basis: Floats, matrices: Floats) -> Floats:
    """basis' M basis for symmetric matrices M, as two large products and not many small ones."""
    size, count = basis.shape
    halves = (matrices.reshape(-1, size) @ basis).reshape(-1, size, count).swapaxes(1, 2)
    return (halves.reshape(-1, size) @ basis).reshape(*matrices.shape[:-2], count, count)


def _times_each(vectors: Floats, matrices: Floats) -> Floats:
    """Symmetric matrices times vectors, as [vector][matrix][row]."""
    size = vectors.shape[1]
    return (vectors @ matrices.reshape(-1, size).T).reshape(len(vectors), len(matrices), size)


def _squares(contributions: Floats) -> Floats:
    return contributions.swapaxes(1, 2) @ contributions


def _testable(design: ProjectionDesign, first_shape: int) -> tuple[Indices, Indices]:
    """The projections that the null sets to zero, shape by shape, less any that those before it
    determine. The second array has their shapes."""
    by_curve = np.arange(len(design.variance)).reshape(-1, design.n_shapes)
    order = by_curve[:, first_shape:].T.ravel()
    floors = LEAST_VARIANCE * np.diag(design.variance)[by_curve].sum(axis=1)
    used = order[
        kernels.keep_free(design.variance[order][:, order], floors[order // design.n_shapes])
    ]
    return used, used % design.n_shapes


def _efficient_basis(variance: Floats, used: Indices) -> Floats:
    """Uncorrelated sums of the projections, of variance one. The first few are what the fit of
    only the first few shapes would estimate."""
    backward = used[::-1]
    root = np.linalg.cholesky(variance[backward][:, backward])
    basis = np.zeros((len(variance), len(used)))
    basis[backward] = np.linalg.inv(root).T[:, ::-1]
    return basis


def _subtests(shape_of: Indices) -> list[tuple[slice, float]]:
    """The projections that each test takes, and its weight. With few shapes some tests coincide."""
    borders = [0, *accumulate(Counter(shape_of.tolist()).values())]
    weights: dict[tuple[int, int], float] = {}
    for first, last, weight in SUBTESTS:
        if len(taken := borders[first : last and last + 1]) > 1:
            weights[taken[0], taken[-1]] = weights.get((taken[0], taken[-1]), 0) + weight
    return [(slice(*ends), weight) for ends, weight in weights.items()]


def _with_imputation(
    pvalues: Floats, reference: _Reference, deviations: Floats, precision: Floats
) -> Floats:
    """Li, Raghunathan and Rubin's D1, from the p-value that complete data would have given."""
    from scipy.special import fdtrc

    count, df, denominator = len(deviations), reference.df, reference.denominator
    between = np.einsum("mi,ij,mj->", deviations, precision, deviations) / (count - 1)
    increase, size = (1 + 1 / count) * between / df, df * (count - 1)
    with np.errstate(divide="ignore", over="ignore"):
        if size > 4:
            imputed = 4 + (size - 4) * (1 + (1 - 2 / size) / increase) ** 2
        else:
            imputed = size * (1 + 1 / df) * (1 + 1 / increase) ** 2 / 2
    freedom = max(1 / (1 / imputed + (1 + increase) / denominator), 1)
    return fdtrc(df, freedom, f_statistic(pvalues, df, denominator) / (1 + increase))
