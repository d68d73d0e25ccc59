"""Passes over the rows for several responses on one design."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vcfast._core import Column, kernels
from vcfast._estimators.spline.system import SplineSystem
from vcfast._support.types import Floats


def response_pass(
    system: SplineSystem, responses: Sequence[Column], deleted: bool, **arrays: Any
) -> tuple[Floats, int]:
    """The losses, and how many subjects cannot be left out."""
    cohort, design, deletion = system.cohort, system.design, system.deletion if deleted else None
    return kernels.response_pass(
        cohort.rows, design, design.edges, deletion, responses, cohort.threads, **arrays
    )


def solve(system: SplineSystem, responses: Sequence[Column]) -> tuple[Floats, Floats]:
    """The unknowns, and what they leave of each sum of squares."""
    scores = np.zeros((system.design.size, len(responses)))
    squares, _ = response_pass(system, responses, False, scores_out=scores)
    unknowns = system.solve(scores)
    return unknowns, squares - np.einsum("ij,ij->j", scores, system.design.coefficients(unknowns))


def deleted_losses(system: SplineSystem, responses: Sequence[Column]) -> Floats:
    """As `SplineSystem.deleted_loss`."""
    if system.regular:
        coefficients = system.design.coefficients(solve(system, responses)[0])
        losses, n_essential = response_pass(system, responses, True, coefficients=coefficients)
        if not n_essential:
            return losses
    return np.full(len(responses), np.inf)


def squared_scores(system: SplineSystem, responses: Sequence[Column]) -> list[Floats | None]:
    """For each response, the mean of the sandwich's and the jackknife's sums of the squares of the
    subjects' scores, as [coefficient][coefficient]. It is None if a subject cannot be left out."""
    size = system.design.size
    pairs = np.r_[0, np.cumsum(np.arange(size) + 1)]
    products = np.zeros((2, pairs[-1], len(responses)))
    coefficients = system.design.coefficients(solve(system, responses)[0])
    _, n_essential = response_pass(
        system, responses, True, coefficients=coefficients, pairs=pairs, directions=np.eye(size),
        products_out=products,
    )  # fmt: skip
    rows, columns = np.indices((size, size))
    entries = pairs[np.maximum(rows, columns)] + np.minimum(rows, columns)
    return [None if n_essential else own[entries] for own in products.mean(axis=0).T.copy()]
