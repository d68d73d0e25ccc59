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
