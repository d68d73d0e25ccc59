"""Splines whose value and derivatives match at the ends of a period.

Those conditions determine the last few B-spline coefficients from the first few. The last unknowns
are then idle: they move no coefficient, and a ridge holds them at zero. So a cyclic design has the
shapes of any other, and the kernels see only different links.
"""

from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from vcfast._estimators.spline.basis import Basis
from vcfast._support.types import Floats, Indices


@lru_cache(maxsize=64)
def links_of(basis: Basis, is_split: bool) -> Any:
    """The sparse matrix from a curve's unknowns to its coefficients.

    If it is split, the first unknown is a constant, on which a penalty has exact zeros.
    """
    from scipy.linalg import null_space
    from scipy.sparse import csr_array

    degree, size, n_free = basis.degree, basis.size, basis.size - basis.degree
    ends = basis.knots[[0, -1]]
    jumps = np.vstack([np.diff(basis.matrix(ends, order), axis=0) for order in range(degree)])
    jumps /= np.abs(jumps).max(axis=1, keepdims=True).clip(1e-300)
    if n_free < degree:  # the first few and the last few overlap
        first = np.column_stack([np.ones(size), null_space(np.vstack([jumps, np.ones(size)]))])
        first = first[:, :n_free]
    else:
        first = np.eye(size, degree)
        first[n_free:] = -np.linalg.solve(jumps[:, n_free:], jumps[:, :degree])
    if is_split:
        first[:, 0] = 1
    (rows, columns), others = np.nonzero(first), np.arange(degree, n_free)
    entries = np.r_[first[rows, columns], np.ones(len(others))]
    return csr_array((entries, (np.r_[rows, others], np.r_[columns, others])), (size, size))


def ordered_unknowns(
    bases: Sequence[Basis], split: Collection[int], cyclic: Collection[int], banded: bool
) -> tuple[np.typing.NDArray[np.int32], Indices, Floats]:
    """As the core's `order_unknowns`. The unknowns that reach across the seam form a border."""
    each = []
    for term, basis in enumerate(bases):
        own = np.array([basis.knots[: basis.size], basis.knots[-basis.size :]])
        whole = basis.knots[[0, -1], None]
        if term in cyclic:
            own[:, : basis.degree], own[:, -basis.degree :] = whole, whole[0]
        elif term in split:
            own[:, [0, -1]] = whole
        each.append(own)
    supports = np.hstack(each)
    size = supports.shape[1]
    order = np.lexsort((-supports[0], supports[1])) if banded else np.arange(size)
    begins, ends = supports = supports[:, order]
    rows = np.arange(size)
    firsts = np.minimum(np.searchsorted(ends, begins, "right"), rows) * banded
    return np.argsort(order).astype(np.int32), np.r_[0, np.cumsum(rows + 1 - firsts)], supports
