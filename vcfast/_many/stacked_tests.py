"""The score tests of many designs at once, for those on which a test takes its usual course."""

from typing import NamedTuple

import numpy as np

from vcfast._core import kernels
from vcfast._support.types import Floats, Indices
from vcfast._variance.score_test import (
    LEAST_SPREAD,
    NULLS,
    ProjectionDesign,
    Projections,
    ScoreTest,
    _pvalues,
    _Reference,
    _subtests,
    cauchy_combination,
)


class Stack(NamedTuple):
    """The matrices of the `projections`' design have a first axis, by design. Each variance is well
    conditioned, and no unit is dominant."""

    projections: Projections
    design_of: Indices  # [response]

    def pvalues(self, null: str) -> Floats:
        """As `ScoreTest` gives them."""
        (design, values, explained, sandwich, fitted), index = self
        first_shape = NULLS.index(null)
        shapes = kernels.efficient_basis(self._design(0), first_shape)[1]
        if not shapes:
            return np.full(len(values), np.nan)
        subtests = _subtests(tuple(shapes))
        parts, sizes = list(subtests), [end - first for first, end in subtests]
        bases, moments = kernels.stacked_null_moments(design, first_shape, len(shapes), parts)
        references = [
            [
                _Reference.of(df, scale, fourth, design.n_units)
                for df, (scale, fourth) in zip(sizes, each, strict=True)
            ]
            for each in moments.tolist()
        ]

        basis, shares = bases[index], design.shares[index]
        removed = basis.swapaxes(1, 2) @ (basis @ explained[..., None])
        moves = (shares.reshape(len(index), -1, values.shape[1]) @ removed).reshape(fitted.shape)
        added = moves.swapaxes(1, 2) @ (moves / 2 + fitted)
        variance = basis @ (sandwich + added + added.swapaxes(1, 2)) @ basis.swapaxes(1, 2)
        forms = kernels.quadratic_forms((basis @ values[..., None])[..., 0], variance, parts)
        each = [reference for at in index.tolist() for reference in references[at]]
        by_part = _pvalues(each, forms.T.reshape(-1, 1)).reshape(len(index), -1).T
        pvalues = cauchy_combination(by_part, list(subtests.values()))

        for at, (first, *others) in enumerate(references):
            # With few units, the tests on more shapes are left out.
            if any(first.is_bounded or other.spread < LEAST_SPREAD for other in others):
                own = Projections(self._design(at), *(a[index == at] for a in self.projections[1:]))
                pvalues[index == at] = ScoreTest(own.design, null).statistics(own).pvalues
        return pvalues

    def _design(self, at: int) -> ProjectionDesign:
        design = self.projections.design
        return ProjectionDesign(*design[:2], *(matrices[at] for matrices in design[2:]))
