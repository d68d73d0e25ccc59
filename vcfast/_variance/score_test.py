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

import math
from collections import Counter
from functools import cache, partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from vcfast._core import kernels
from vcfast._support.types import Floats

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
# With fewer degrees of freedom than this, a term rests on only a few units.
FEW_FREEDOMS = 9.5

_Part = tuple[int, int]  # the first of the sums that a test takes, and their end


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

    def packed(self) -> "ProjectionDesign":
        """With its matrices contiguous, as the core needs them."""
        return ProjectionDesign(*self[:2], *map(np.ascontiguousarray, self[2:]))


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
        if weights.size == 1 and weights[0, 0] == 1:
            return self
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
            ProjectionDesign(*design[:2], *(each[..., own, own] for each in design[2:])).packed(),
            self.values[:, own],
            self.explained[:, own],
            self.sandwich[:, own, own],
            np.ascontiguousarray(self.influences[..., own]),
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
    def of(cls, df: int, scale: float, fourth: float, n_units: float) -> "_Reference":
        """From the moments that the core finds."""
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

    @property
    def distribution(self) -> tuple[float, float, float]:
        """A multiple of a quadratic form has the beta distribution of these two shapes, or the
        gamma distribution of the first if the second is infinite. The multiple comes last."""
        mean, greatest = self.df, self.greatest
        variance = max(self.variance, 0.4 * mean)
        if math.isinf(greatest) or mean * (greatest - mean) <= 1.5 * variance:
            return mean**2 / variance, math.inf, self.scale * mean / variance
        size = (mean * (greatest - mean) / variance - 1) / greatest
        return size * mean, size * (greatest - mean), self.scale / greatest


def _pvalues(references: list[_Reference], forms: Floats) -> Floats:
    """From each test's quadratic forms, as [test][response]."""
    distributions = [reference.distribution for reference in references]
    first, second, multiple = np.array(distributions).T[..., None]
    scaled, is_gamma = forms * multiple, [math.isinf(shape) for _, shape, _ in distributions]
    if all(is_gamma):
        return _special().gammaincc(first, scaled)
    pvalues = _special().betainc(second, first, np.minimum(np.maximum(1 - scaled, 0), 1))
    if any(is_gamma):
        pvalues[is_gamma] = _special().gammaincc(first[is_gamma], scaled[is_gamma])
    return pvalues


@cache
def _special() -> Any:
    """It is slow to import, and a fit alone does not need it."""
    import scipy.special

    return scipy.special


class ScoreTest:
    """The test of one null on one design, for any responses.

    Shapes `in_pairs` are a cosine and a sine, which count as one, so that no phase is favoured.
    """

    def __init__(self, design: ProjectionDesign, null: str, in_pairs: bool = False) -> None:
        design = design.packed()
        self._shares = design.shares
        self._basis, shapes = kernels.efficient_basis(design, NULLS.index(null))
        self._parts: list[_Part] = []
        self._references: list[_Reference] = []
        self._weights: list[float] = []
        if not shapes:
            return
        subtests = _subtests(tuple((shape + 1) // 2 if in_pairs else shape for shape in shapes))
        moments = kernels.null_moments(design, self._basis, list(subtests)).tolist()
        for ((first, end), weight), (scale, fourth) in zip(subtests.items(), moments, strict=True):
            reference, earlier = (
                _Reference.of(end - first, scale, fourth, design.n_units),
                self._references,
            )
            if earlier and (earlier[0].is_bounded or reference.spread < LEAST_SPREAD):
                self._weights[-1] += weight
            else:
                self._parts.append((first, end))
                self._references.append(reference)
                self._weights.append(weight)

    def statistics(self, projections: Projections, imputations: Floats | None = None) -> Statistics:
        """`imputations` holds each imputed data set's values, where the projections are pooled."""
        if not self._parts:
            return Statistics(np.full(len(projections.values), np.nan), 0, np.nan)
        basis, references = self._basis.T, self._references
        variance = self._null_variance(projections)
        forms = kernels.quadratic_forms(projections.values @ basis, variance, self._parts)
        pvalues = _pvalues(references, forms)
        if imputations is not None:
            deviations = (imputations - imputations.mean(axis=0)) @ basis
            variance = np.repeat(variance[:1], len(deviations), axis=0)
            between = kernels.quadratic_forms(deviations, variance, self._parts)
            pvalues = np.array(list(map(_with_imputation, pvalues, references, between)))
        combined = cauchy_combination(pvalues, self._weights)
        return Statistics(combined, references[-1].df, references[-1].denominator)

    def _null_variance(self, projections: Projections) -> Floats:
        """The sandwich in the basis, with each unit's term moved to what the null would leave."""
        basis, shares = self._basis.T, self._shares
        fitted, removed = projections.influences, projections.explained @ basis @ self._basis
        moves = (removed @ shares.reshape(-1, len(basis)).T).reshape(fitted.shape)
        added = moves.swapaxes(1, 2) @ (moves / 2 + fitted)
        return self._basis @ (projections.sandwich + added + added.swapaxes(1, 2)) @ basis


def design_freedom(design: ProjectionDesign) -> float:
    """The degrees of freedom that the design gives to one curve's average level, if they are few
    enough to matter. Otherwise infinity."""
    basis, _ = kernels.efficient_basis(design.packed(), 0)
    if len(basis) == 0:
        return np.inf
    freedom = 1 / max(np.square(design.shares @ basis[0] @ basis[0]).sum(), 1e-12) - 1
    return max(freedom, 1.0) if freedom < FEW_FREEDOMS else np.inf


def cauchy_combination(pvalues: Floats | list[Floats], weights: list[float]) -> Floats:
    """Liu and Xie's (2020), which holds for dependent tests. It keeps tiny p-values exact."""
    if len(pvalues) == 1:
        return pvalues[0]
    with np.errstate(divide="ignore", over="ignore"):
        quantiles = 1 / np.tan(np.pi * np.minimum(pvalues, GREATEST_COMBINED))
    return np.arctan2(1, (quantiles.T @ weights).T / sum(weights)) / np.pi


def f_statistic(pvalue: Floats | float, df: float, denominator: float) -> Floats:
    """The F statistic that has this p-value."""
    halves, special = (df / 2, denominator / 2), _special()
    with np.errstate(divide="ignore", over="ignore"):
        odds = special.betainccinv(*halves, pvalue) / special.betaincinv(*halves[::-1], pvalue)
        return np.asarray(odds * denominator / df)


def _between(basis: Floats, matrices: Floats) -> Floats:
    """basis' M basis for symmetric matrices M, as two large products and not many small ones."""
    size, count = basis.shape
    halves = (matrices.reshape(-1, size) @ basis).reshape(-1, size, count).swapaxes(1, 2)
    return (halves.reshape(-1, size) @ basis).reshape(*matrices.shape[:-2], count, count)


@cache
def _subtests(shapes: tuple[int, ...]) -> dict[_Part, float]:
    """Each test's weight, given the shape of each sum. With few shapes some tests coincide."""
    borders = [0, *accumulate(Counter(shapes).values())]
    weights: dict[_Part, float] = {}
    for first, last, weight in SUBTESTS:
        if len(taken := borders[first : last and last + 1]) > 1:
            weights[taken[0], taken[-1]] = weights.get((taken[0], taken[-1]), 0) + weight
    return weights


def _with_imputation(pvalues: Floats, reference: _Reference, forms: Floats) -> Floats:
    """Li, Raghunathan and Rubin's D1, from the p-value that complete data would have given and
    the quadratic forms of the imputations' deviations."""
    count, df, denominator = len(forms), reference.df, reference.denominator
    between = reference.scale * forms.sum() / (count - 1)
    increase, size = (1 + 1 / count) * between / df, df * (count - 1)
    with np.errstate(divide="ignore", over="ignore"):
        if size > 4:
            imputed = 4 + (size - 4) * (1 + (1 - 2 / size) / increase) ** 2
        else:
            imputed = size * (1 + 1 / df) * (1 + 1 / increase) ** 2 / 2
    freedom = max(1 / (1 / imputed + (1 + increase) / denominator), 1)
    return _special().fdtrc(df, freedom, f_statistic(pvalues, df, denominator) / (1 + increase))
