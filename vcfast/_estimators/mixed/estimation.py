"""Estimating a mixed model's covariance from the residuals of some fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from vcfast._core import Column, Correlation, Rows, kernels
from vcfast._data.batch import Batch
from vcfast._data.cohort import Cohort
from vcfast._data.store import add
from vcfast._estimators.gee.residuals import PERFECT, first_subjects
from vcfast._estimators.mixed.functions import RandomFactors, RandomFunctions
from vcfast._estimators.mixed.likelihood import (
    Likelihood,
    Point,
    Search,
    SubjectProducts,
    Sums,
    subject_weights,
)
from vcfast._estimators.mixed.model import MOST_FUNCTIONS, Mixed
from vcfast._estimators.settings import dispersion, is_rounding
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.subject_pass import BLOCK_DOUBLES, SubjectPass
from vcfast._estimators.spline.system import SplineSystem
from vcfast._support.cached import cached_property
from vcfast._support.errors import CorrelationError, InputError
from vcfast._support.types import Floats

# Up to this many subjects the estimate is REML. In a larger study that differs too little from
# maximum likelihood to be worth its cost, and a sample of this size gives the starting values.
MOST_RESTRICTED = 2000
# More functions than this mostly imitate noise whose variance changes with time.
MOST_CHOSEN = 6
BLOCK_SUBJECTS = 2**13
TOLERANCE = 1e-11  # in deviance for each subject
TRUSTED_GAIN = 0.05  # in the same units. A step that should gain less needs no check that it did


@dataclass(frozen=True, eq=False)
class Covariance:
    """In the cohort's standardised units."""

    relative: Floats  # of the functions' coefficients, to the noise
    noise: float
    functions: RandomFunctions
    cohort: Cohort

    @property
    def size(self) -> int:
        return len(self.relative)

    @cached_property
    def factors(self) -> RandomFactors:
        return self.functions.factors(self.relative)

    @cached_property
    def model(self) -> Mixed:
        return self.functions.model(self.relative, self.noise, self.cohort)


class Found(NamedTuple):
    covariance: Covariance
    gain: float  # in deviance, over the starting values
    converged: bool = True

    @property
    def model(self) -> Mixed:
        return self.covariance.model


class MixedEstimator:
    """For one study. `size` is None if it is to be chosen, up to the `most`. Any `previous`
    estimate is a covariance relative to the noise, and without one the size is chosen too."""

    def __init__(self, cohort: Cohort, size: int | None, most: int) -> None:
        self._cohort = cohort
        self.functions = RandomFunctions.of(cohort, may_bend=size is None)
        sizes = _sizes(cohort.origin or cohort, size)
        most = min(size or most, self.functions.coefficients.shape[1])
        self.sizes = range(min(sizes[0], most), min(sizes[-1], most) + 1)
        self.is_large = cohort.n_subjects > MOST_RESTRICTED
        self._at_ends = self.functions.coefficients[[0, -1]]

    def from_fit(self, system: SplineSystem, previous: Floats | None) -> Found:
        if self.is_large or not system.is_dense:
            residuals = self._cohort.residuals(system.subject_pass(False).residuals)
            return self.from_residuals(residuals, previous)
        squares = max(system.penalised_loss - system.roughness(system.unknowns), 0)
        noise = dispersion(squares, system.edf.sum(), self._cohort)
        return self._maximised(self._restricted(system, self._size(previous), noise), previous)

    def from_residuals(self, residuals: Cohort, previous: Floats | None) -> Found:
        if previous is None:
            previous = self._from_sample(residuals, None).covariance.relative
        return self._from_every_subject(residuals, previous)

    def from_sample(self, residuals: Cohort, previous: Mixed | None) -> Found:
        return self._from_sample(residuals, self.functions.relative(previous) if previous else None)

    def _size(self, previous: Floats | None) -> int:
        return self.sizes[-1] if previous is None else len(previous)

    def _restricted(self, system: SplineSystem, size: int, noise: float) -> SubjectProducts:
        fit, covariance = system.subject_pass(False), noise * system.inverse
        find = partial(_restricted_products, fit, self.functions, size, covariance)
        return self._cohort.reduce(find, _joined)

    def _from_sample(self, residuals: Cohort, previous: Floats | None) -> Found:
        rows = first_subjects(residuals, MOST_RESTRICTED)
        visits, weights = np.diff(rows.starts), np.ones(len(rows.starts) - 1)
        if rows.weight.values is not None:
            weights = np.add.reduceat(rows.weight.values, rows.starts[:-1]) / visits
        products = _products(rows, self.functions.first(self._size(previous)), residuals.threads)
        return self._maximised(SubjectProducts(products, weights, visits), previous)

    def _maximised(self, subjects: SubjectProducts, previous: Floats | None) -> Found:
        if is_rounding(subjects.products[:, -1, -1].sum(), self._cohort):
            raise CorrelationError(PERFECT)
        likelihood, count = Likelihood(subjects, self._cohort.threads), len(subjects.weights)
        return self.from_sums(likelihood.terms, likelihood.totals, count, previous)

    def from_sums(
        self,
        find_sums: Callable[[Floats], Floats],
        totals: Sequence[float],
        n_subjects: int,
        previous: Floats | None,
    ) -> Found:
        """`find_sums` gives the terms of `Sums` at a root, and the `totals` are the rest."""
        if previous is None:
            search = Search.among(self.sizes, self._at_ends, TOLERANCE * n_subjects)
        else:
            search = Search.from_root(_root(previous), TOLERANCE * n_subjects)
        return self._found(*kernels.search_covariance(find_sums, totals, n_subjects, search))

    def _from_every_subject(self, residuals: Cohort, previous: Floats) -> Found:
        """Each point costs a pass over the rows, but the start is near, so one usually does."""
        functions, count = self.functions.first(len(previous)), residuals.n_subjects
        near = _root(previous)
        sums = residuals.reduce(partial(_sums, functions, near))

        def find_sums(root: Floats) -> Floats:
            if np.array_equal(root, near):
                return sums.terms
            return residuals.reduce(partial(_sums, functions, root)).terms

        start = Point(near, sums, count)
        step, gain = start.newton_step()
        if gain > TRUSTED_GAIN * count:
            search = Search.from_root(near, 1.0)
            return self._found(*kernels.search_covariance(find_sums, sums[1:], count, search))
        root = start.pruned(near + step)  # every direction kept costs as much as a fit
        return self._found(root, start.noise_at(root), gain, True)

    def _found(self, root: Floats, noise: float, gain: float, converged: bool) -> Found:
        covariance = Covariance(root @ root.T, noise, self.functions, self._cohort)
        return Found(covariance, gain, converged)


def _root(relative: Floats) -> Floats:
    values, vectors = np.linalg.eigh(relative)
    return np.ascontiguousarray(vectors * np.sqrt(np.maximum(values, 0)))


def cautious_size(n_subjects: int) -> int:
    """A covariance with q functions adapts to the residuals, and so hides a share of about 2(q - 1)
    over the subjects from their variance. Up to this size that is too little to harm a test."""
    return max(2, 1 + n_subjects // 20)


def _sizes(cohort: Cohort, size: int | None) -> range:
    """As many functions as there are times would leave nothing by which to tell the noise."""
    times = cohort.without_strays.distinct_times(MOST_FUNCTIONS)
    most = MOST_FUNCTIONS if times is None else len(times) - 1
    if size is None:
        by_visits = min(cohort.most_visits - 1, max(cohort.n_rows // cohort.n_subjects, 2))
        return range(1, max(min(most, by_visits, (cohort.n_subjects - 1) // 2), 1) + 1)
    if size > most:
        raise InputError(
            f"Mixed(size={size}) needs {size + 1} distinct times, and there are {most + 1}. Use a "
            "smaller size, or let it be chosen."
        )
    return range(size, size + 1)


def _products(rows: Rows, functions: Correlation, threads: int) -> Floats:
    return kernels.subject_products(rows._replace(correlation=functions), threads)


def _sums(functions: Correlation, root: Floats, batch: Batch) -> Sums:
    weights, visits, parts = subject_weights(batch), batch.visits, []
    for first in range(0, batch.n_subjects, BLOCK_SUBJECTS):
        block = slice(first, first + BLOCK_SUBJECTS)
        products = _products(batch.rows.subjects(first, block.stop), functions, batch.threads)
        subjects = SubjectProducts(products, weights[block], visits[block])
        parts.append(Likelihood(subjects, batch.threads).sums(root))
    return reduce(add, parts)


def _restricted_products(
    fit: SubjectPass, functions: RandomFunctions, size: int, covariance: Floats, batch: Batch
) -> SubjectProducts:
    """With what the `covariance` of the fit's coefficients adds to the residuals' products."""
    design, threads = fit.design, batch.threads
    residuals = batch.rows._replace(columns=(Column(fit.residuals(batch)),), arguments=())
    values = np.ascontiguousarray(functions.at(batch.times, size).T)

    # With a response of a function and no fit, a subject's scores are its products with the design.
    unweighted = batch.rows._replace(weight=Column(), divide_by_visits=False)
    no_fit, added = SubjectPass(design, np.zeros(design.size)), []
    step = max(1, BLOCK_DOUBLES // (design.size * len(values)))
    for first in range(0, batch.n_subjects, step):
        rows = unweighted.subjects(first, first + step)
        crossed = np.empty((len(values), len(rows.starts) - 1, design.size))
        for function, out in zip(values, crossed, strict=True):
            columns = (*rows.columns[:-1], Column(function))
            no_fit.run(rows._replace(columns=columns), threads, scores_out=out)
        added.append((crossed @ covariance).swapaxes(0, 1) @ crossed.transpose(1, 2, 0))

    plain = SplineDesign(design.bases, (), False, design.means)
    gram = plain.square(kernels.cross_products(batch.rows, plain, plain.edges, threads)[0][0])
    return SubjectProducts(
        _products(residuals, functions.first(size), threads), subject_weights(batch), batch.visits,
        np.concatenate(added), float(np.vdot(gram, covariance)),
    )  # fmt: skip


def _joined(first: SubjectProducts, second: SubjectProducts) -> SubjectProducts:
    pairs = zip(first[:4], second[:4], strict=True)
    products, weights, visits, added = (np.concatenate([a, b]) for a, b in pairs)
    total = first.added_squares + second.added_squares
    return SubjectProducts(products, weights, visits, added, total)
