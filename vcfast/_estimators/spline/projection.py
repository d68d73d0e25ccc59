"""Projecting a spline fit's curves on the shapes that tests use, with each subject's part."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from vcfast._core import Column, Rows, kernels
from vcfast._data.batch import Batch, select_subjects
from vcfast._data.leverage import DOMINANT_SHARE, Influential
from vcfast._estimators.shapes import Shapes
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.subject_pass import BLOCK_DOUBLES, SubjectPass
from vcfast._estimators.spline.system import SplineSystem
from vcfast._support.types import Floats, Mask
from vcfast._variance.score_test import ProjectionDesign, Projections


class Projector:
    """Projects some terms, in the caller's units, for any response on one system.

    The subjects who are singled out in a large study are those who matter to the terms `among`.
    Without those, each term is projected as if it were alone, though all in one pass. Then, or if
    they are wanted `apart`, each term is a group of its own, and no two terms are crossed.
    """

    def __init__(
        self, system: SplineSystem, terms: list[int], among: list[int] | None, apart: bool = False
    ) -> None:
        cohort = system.cohort
        self.n_groups = 1 if among and not apart else len(terms)
        self._each_alone = not among
        self.system, self.terms, self._among = system, terms, among or terms
        constant = all(cohort.terms.constant[term] for term in self._among)
        self.shapes = Shapes.of(cohort.along(terms[0]), constant)
        self.functionals = self._functionals(terms)
        self._solved = system.solve(self.functionals)
        self.directions = system.design.coefficients(self._solved)
        self.influential = Influential.of(cohort, self._among)

    def _functionals(self, terms: list[int]) -> Floats:
        """As [coefficient][projection]."""
        design, (times, loadings) = self.system.design, self.shapes
        mixing = self.system.cohort.units.mixing[terms]
        used = [design.bases[term] for term in np.flatnonzero(mixing.any(axis=0))]
        loaded = {basis: basis.matrix(times).T @ loadings for basis in dict.fromkeys(used)}
        by_term = np.zeros((design.size, len(terms), loadings.shape[1]))
        for row, term in np.argwhere(mixing).tolist():
            own = slice(design.offsets[term], design.offsets[term + 1])
            by_term[own, row] = mixing[row, term] * loaded[design.bases[term]]
        return by_term.reshape(len(by_term), -1)

    def levels(self, by_term: Floats) -> Floats:
        """The projections of curves that are constant at these values."""
        return np.outer(by_term, self.shapes.loadings.sum(axis=0)).ravel()

    def explained(self, unknowns: Floats) -> Floats:
        """The projections of the fit to its own fitted values, from [unknown][response]."""
        return self.system.times_gram(unknowns).T @ self._solved

    def design(self) -> tuple[ProjectionDesign, Floats]:
        """With the influences of the system's own response, as [subject][projection]."""
        return self.designs()[0]

    def designs(self) -> list[tuple[ProjectionDesign, Floats]]:
        """The same for each group of projections."""
        system, n_subjects = self.system, self.system.cohort.n_subjects
        directions = self.directions.reshape(len(self.directions), self.n_groups, -1)
        fit = _Fit(
            system.subject_pass(False), np.ascontiguousarray(directions), *self._absorption()
        )
        find = partial(_subject_parts, fit, self.influential, self._each_alone)
        parts = system.cohort.reduce(find, _Parts.merged)
        variances, designs = self._solved.T @ system.times_gram(self._solved), []
        for group, own in enumerate(_blocks(len(variances), self.n_groups)):
            greatest = parts.greatest_shares[:, group]
            kept = greatest > self.influential.least
            every = slice(None) if kept.all() else kept  # which spares a copy
            shares = np.ascontiguousarray(parts.shares[every, group])
            design = ProjectionDesign(
                n_shapes=self.shapes.loadings.shape[1],
                n_units=n_subjects if len(shares) == n_subjects else np.inf,
                variance=variances[own, own],
                absorbed=parts.absorbed[group],
                shares=shares,
                dominant=shares[greatest[kept] > DOMINANT_SHARE],
            )
            designs.append((design, np.ascontiguousarray(parts.influences[every, group])))
        return designs

    def _absorption(self) -> tuple[Floats, bool]:
        """The system's absorption, and whether it is whole. For a very large system only its part
        along the projections is kept, as a root."""
        system = self.system
        if system.is_dense:
            return system.absorption, True
        functionals = self._functionals(self._among)
        directions = system.design.coefficients(system.solve(functionals))
        values, vectors = np.linalg.eigh(functionals.T @ directions)
        kept = values > 1e-10 * values[-1]
        return directions @ vectors[:, kept] / np.sqrt(values[kept]), False


def project(
    projector: Projector, sandwich: Callable[[Floats], Floats], is_plain: bool
) -> list[Projections]:
    """For each group. `sandwich` gives the covariance of some [coefficient][functional]. A plain
    one is just the sum of the squares of the subjects' influences."""
    system, designs = projector.system, projector.designs()
    offsets = projector.levels(system.cohort.units.offset[projector.terms])
    values = system.coefficients @ projector.functionals + offsets
    explained = projector.explained(system.unknowns[:, None]) + offsets
    blocks = _blocks(len(values), len(designs))
    if is_plain and all(design.n_units < np.inf for design, _ in designs):
        covariances = [moves.T @ moves for _, moves in designs]
    else:
        whole = sandwich(projector.functionals)
        covariances = [whole[own, own] for own in blocks]
    return [
        Projections(design, values[None, own], explained[:, own], covariance[None], moves[None])
        for (design, moves), covariance, own in zip(designs, covariances, blocks, strict=True)
    ]


def _blocks(size: int, count: int) -> list[slice]:
    return [slice(first, first + size // count) for first in range(0, size, size // count)]


class _Fit(NamedTuple):
    subject_pass: SubjectPass
    directions: Floats  # [coefficient][group][projection]
    absorption: Floats
    is_whole: bool


class _Parts(NamedTuple):
    """The first three are of the influential subjects, as [subject][group]."""

    greatest_shares: Floats  # of the information on any of the group's terms
    influences: Floats
    shares: Floats
    absorbed: Floats  # by group: the variance that the fit takes from its influential subjects

    def merged(self, other: "_Parts") -> "_Parts":
        stacked = map(np.concatenate, zip(self[:3], other[:3], strict=True))
        return _Parts._make([*stacked, self.absorbed + other.absorbed])


def _subject_parts(fit: _Fit, influential: Influential, each_alone: bool, batch: Batch) -> _Parts:
    n_coefficients, n_groups, size = fit.directions.shape
    subjects, by_term = influential.shares(batch)
    greatest = by_term if each_alone else by_term.max(axis=1, keepdims=True).repeat(n_groups, 1)
    is_short: Mask = (batch.visits[subjects] <= kernels.MOST_SHARED_ROWS) & fit.is_whole
    influences = np.empty((len(subjects), n_groups, size))
    shares, absorbed = np.empty((*influences.shape, size)), np.zeros((n_groups, size, size))
    for find, chosen, width in (
        (_in_rows, np.flatnonzero(is_short), size),
        (_in_coefficients, np.flatnonzero(~is_short), n_coefficients),
    ):
        step = max(1, BLOCK_DOUBLES // (n_groups * size * width))
        for block in (chosen[first : first + step] for first in range(0, len(chosen), step)):
            is_all = len(block) == batch.n_subjects
            rows = batch.rows if is_all else select_subjects(batch.rows, subjects[block])
            *found, own = find(fit, rows, batch.threads)
            counted = 1.0 * (greatest[block] > influential.least).T[:, None]
            by_group = own.reshape(len(block), n_groups, -1).swapaxes(0, 1)
            absorbed += (counted @ by_group).reshape(absorbed.shape)
            if len(block) == len(subjects):
                influences, shares = found
            else:
                influences[block], shares[block] = found
    return _Parts(greatest, influences, shares, absorbed)


def _in_rows(fit: _Fit, rows: Rows, threads: int) -> tuple[Floats, Floats, Floats]:
    """Each subject's influences, shares and absorbed variance."""
    design, coefficients = fit.subject_pass[:2]
    return kernels.find_shares(
        rows, design, design.edges, coefficients, fit.directions, fit.absorption, threads
    )


def _in_coefficients(fit: _Fit, rows: Rows, threads: int) -> tuple[Floats, Floats, Floats]:
    """The same, at a cost that is linear in a subject's rows."""
    design, coefficients = fit.subject_pass[:2]
    influences = np.tensordot(_scores(design, rows, coefficients, threads), fit.directions, 1)
    shares, absorbed = np.empty((2, *influences.shape, influences.shape[2]))
    # With a response of zero, a subject's score is minus its U'WU times the coefficients.
    rows = rows._replace(columns=(*rows.columns[:-1], Column(np.zeros(rows.starts[-1]))))
    for group, directions in enumerate(fit.directions.swapaxes(0, 1)):
        products = np.stack([_scores(design, rows, -one, threads) for one in directions.T], axis=1)
        shares[:, group] = np.tensordot(products, directions, 1)
        taken = np.tensordot(products, fit.absorption, 1)
        absorbed[:, group] = taken @ (products if fit.is_whole else taken).swapaxes(1, 2)
    return influences, shares, absorbed


def _scores(design: SplineDesign, rows: Rows, coefficients: Floats, threads: int) -> Floats:
    scores = np.empty((len(rows.starts) - 1, design.size))
    SubjectPass(design, coefficients).run(rows, threads, scores_out=scores)
    return scores
