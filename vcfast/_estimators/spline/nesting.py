"""The equations of a design whose functions are sums of those of a wider one."""

from functools import cache

import numpy as np

from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import SplineDesign
from vcfast._support.types import Floats

ROUNDING = 1e-12


def nesting_blocks(narrow: SplineDesign, wide: SplineDesign) -> list[Floats] | None:
    """Each term's wide unknowns for each of its narrow ones, or None if the designs do not nest.
    Neither may be banded, so that their unknowns run term by term."""
    links = [design.coefficients(np.eye(design.size)) for design in (narrow, wide)]
    blocks, in_terms_of = [], cache(_in_terms_of)  # terms often share their bases
    for term, (own, other) in enumerate(zip(narrow.bases, wide.bases, strict=True)):
        if (sums := in_terms_of(own, other)) is None:
            return None
        inner, outer = (slice(*design.offsets[term : term + 2]) for design in (narrow, wide))
        block = np.linalg.solve(links[1][outer, outer], sums @ links[0][inner, inner])
        blocks.append(np.where(np.abs(block) > ROUNDING, block, 0))
    return blocks


def _in_terms_of(narrow: Basis, wide: Basis) -> Floats | None:
    edges = np.union1d(narrow.knots, wide.knots)
    fractions = np.linspace(0, 1, max(narrow.degree, wide.degree) + 3)[1:-1]
    times = (edges[:-1, None] + np.diff(edges)[:, None] * fractions).ravel()
    wanted, given = (basis.combine(times, np.eye(basis.size)) for basis in (narrow, wide))
    sums = np.asarray(np.linalg.solve(given.T @ given, given.T @ wanted), np.float64)
    return sums if np.abs(given @ sums - wanted).max() < ROUNDING else None


def narrowed(
    wide: SplineDesign, blocks: list[Floats], grams: Floats, rhs: Floats
) -> tuple[Floats, Floats]:
    """For each set of subjects."""

    def times_blocks(matrix: Floats) -> Floats:
        parts = np.split(matrix, wide.offsets[1:-1], axis=1)
        return np.hstack([part @ block for part, block in zip(parts, blocks, strict=True)])

    rhs = times_blocks(rhs)
    lower, own = np.tri(wide.size, dtype=bool), np.tri(rhs.shape[1], dtype=bool)
    half, found = np.zeros(lower.shape), []
    for entries in grams:
        half[lower] = entries
        half.flat[:: wide.size + 1] /= 2
        product = times_blocks(times_blocks(half).T)
        found.append((product + product.T)[own])
    return np.array(found), rhs
