"""The matrices of the integrals of curves' squared second derivatives."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from vcfast._core import kernels
from vcfast._data.timeline import sorted_distinct
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import SplineDesign
from vcfast._support.types import Floats, Indices

CUBIC_PAIRS = np.tril_indices(4)


class Roughness(NamedTuple):
    """The few entries of a design's envelope that a penalty has. Those at one place add up."""

    places: Indices
    values: Floats
    terms: Indices
    n_entries: int

    @classmethod
    def of(cls, design: SplineDesign, gaps: Mapping[int, Floats | None]) -> "Roughness":
        """For each of some terms: over all times, or else over its gaps. There each integral is
        multiplied by the gap's length cubed, so that a bulge of some height costs the same in a
        gap of any length."""
        alike: dict[Basis, list[int]] = {}
        for term in gaps:
            alike.setdefault(design.bases[term], []).append(term)
        parts = [(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))]
        for basis, terms in alike.items():
            first, second, products = _curvature_products(basis, gaps[terms[0]])
            if terms[0] in design.cyclic:
                first, second, products = _wrapped(design.cyclic[terms[0]], first, second, products)
            else:
                inner = (second > 0) & (first < basis.size - 1)  # the ends are the line
                first, second, products = first[inner], second[inner], products[inner]
            offsets = design.offsets[terms, None]
            a, b = (design.unknown_of[offsets + own].astype(np.int64) for own in (first, second))
            places = design.entry(np.maximum(a, b), np.minimum(a, b)).ravel()
            parts.append((places, np.tile(products, len(terms)), np.repeat(terms, len(products))))
        places, values, owners = map(np.concatenate, zip(*parts, strict=True))
        return cls(places, values, owners, design.n_entries)

    def scaled(self, by_term: Floats) -> Floats:
        """All the entries, with each term's multiplied by its own factor."""
        entries = np.bincount(self.places, self.values * by_term[self.terms], self.n_entries)
        return entries.astype(np.float64, copy=False)


def _curvature_products(basis: Basis, gaps: Floats | None) -> tuple[Indices, Indices, Floats]:
    """Pairs of functions, and the integral of their second derivatives' product on each
    span. Those are linear there, so it follows from their values and slopes at the middle."""
    ends = () if gaps is None else gaps.ravel().clip(basis.knots[0], basis.knots[-1])
    edges = sorted_distinct(basis.knots, ends)
    starts, widths = edges[:-1], (edges[1:] - edges[:-1])[:, None]
    first, at_left = kernels.evaluate_basis(basis, starts, 2)
    slopes = kernels.evaluate_basis(basis, starts, 3)[1]
    values = at_left + slopes * widths / 2
    i, j = CUBIC_PAIRS
    products = widths * values[:, i] * values[:, j] + widths**3 / 12 * slopes[:, i] * slopes[:, j]
    if gaps is not None:
        is_within = (gaps[:, 0] <= starts[:, None]) & (starts[:, None] < gaps[:, 1])
        products *= is_within @ np.diff(gaps) ** 3
    return (first[:, None] + i).ravel(), (first[:, None] + j).ravel(), products.ravel()


def _wrapped(
    links: Any, first: Indices, second: Indices, products: Floats
) -> tuple[Indices, Indices, Floats]:
    """The same for the unknowns of a cyclic curve, but for the first, which is its constant."""
    from scipy.sparse import coo_array, tril

    lower = coo_array((products / (1 + (first == second)), (first, second)), links.shape)
    found = tril(links[:, 1:].T @ (lower + lower.T) @ links[:, 1:], format="coo")
    return found.row + 1, found.col + 1, found.data
