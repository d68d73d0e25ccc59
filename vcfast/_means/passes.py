"""The passes over a population. Each result adds up over batches, and none grows with the rows."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._core import Column, Rows, kernels
from vcfast._data.store import add
from vcfast._estimators.spline.basis import Basis
from vcfast._formula.terms import Encoder, Terms
from vcfast._means.population import Covariates
from vcfast._support.errors import InputError
from vcfast._support.types import Floats
from vcfast._tables.values import as_covariate
from vcfast._variance.kinds import crossed

BLOCK_ROWS = 2**18
BLOCK_DOUBLES = 2**20

Fixed = Mapping[str, Any]  # the values that every row is given


class Case(NamedTuple):
    """Means at some points, each the inverse link of a row's columns times the curves."""

    fixed: Fixed
    curves: Floats  # [column][point]


class Averager(NamedTuple):
    """A row's columns are its terms in time, each smooth's basis functions, and its offset."""

    encoder: Encoder
    terms: Terms
    bases: Mapping[int, Basis]  # of the smooths
    offset_name: str  # by which a case may fix it
    link: str

    @property
    def in_time(self) -> list[int]:
        return [term for term, smooth in enumerate(self.terms.smooth) if not smooth]

    @property
    def n_columns(self) -> int:
        return len(self.in_time) + sum(basis.size for basis in self.bases.values()) + 1

    def sums(self, cases: Sequence[Case], gradient: bool, rows: Covariates) -> tuple[Floats, float]:
        """The weighted sum of each case's means, then of their derivative in each curve, as
        [case][1 + column][point]; and the total weight."""
        by_block = (
            np.array([self._run(case, block, with_gradient=gradient) for case in cases])
            for block in self._blocks(rows, 1)
        )
        return reduce(add, by_block), float(rows.subject_weights.sum())

    def spread(
        self,
        cases: Sequence[Case],
        means: Floats,
        weights: Floats | None,
        full: bool,
        rows: Covariates,
    ) -> Floats:
        """The sum of products of the subjects' deviations from the [case][point] `means`. These are
        weighted and added up over the cases, or without `weights` put side by side."""
        total = None
        for block in self._blocks(rows, means.size if weights is None else means.shape[1]):
            deviations = self._deviations(cases, means, block)
            if weights is None:
                combined = np.hstack(list(deviations))
            else:
                pairs = zip(deviations, weights, strict=True)
                combined = reduce(_added, (np.multiply(one, w, out=one) for one, w in pairs))
            total = add(total, crossed(combined, combined, full))
        return np.asarray(total)

    def _deviations(
        self, cases: Sequence[Case], means: Floats, block: Covariates
    ) -> Iterator[Floats]:
        own = None if block.weights is None else block.subject_weights
        for case, mean in zip(cases, means, strict=True):
            by_subject = np.empty((len(block.starts) - 1, _padded(len(mean))))
            self._run(case, block, by_subject_out=by_subject)
            deviations = by_subject[:, : len(mean)]
            deviations -= mean if own is None else np.outer(own, mean)
            yield deviations

    def _blocks(self, rows: Covariates, width: int) -> Iterator[Covariates]:
        most_rows = min(BLOCK_ROWS, 8 * BLOCK_DOUBLES // self.n_columns)
        return rows.blocks(most_rows, max(BLOCK_DOUBLES // _padded(width), 1))

    def _run(self, case: Case, block: Covariates, **options: Any) -> Floats:
        n_points = case.curves.shape[1]
        curves = np.pad(case.curves, [(0, 0), (0, _padded(n_points) - n_points)], "edge")
        columns = self._columns(case.fixed, block)
        rows = Rows(block.starts, Column(), Column(block.weights), True, columns)
        curves = np.ascontiguousarray(curves)
        return kernels.average_means(rows, self.link, curves, block.threads, **options)[
            :, :n_points
        ]

    def _columns(self, fixed: Fixed, block: Covariates) -> tuple[Column, ...]:
        count = block.n_rows
        variables = {
            name: _repeated(name, fixed[name], count) if name in fixed else block.variables[name]
            for name in self.encoder.variables
        }
        covariates = self.encoder.encode(variables, count)
        columns = [covariates[term] for term in self.in_time]
        for term, basis in self.bases.items():
            columns += list(_basis_values(self.terms.names[term], basis, covariates[term]).T)
        offset = block.offset
        if offset is None or self.offset_name in fixed:
            offset = np.broadcast_to(float(fixed.get(self.offset_name, 0)), count)
        return tuple(map(Column, [*columns, offset]))


def _added(total: Floats, more: Floats) -> Floats:
    return np.add(total, more, out=total)


def _padded(width: int) -> int:
    return -(-width // 8) * 8


def _repeated(name: str, value: Any, count: int) -> Floats | pd.Categorical:
    one = as_covariate(pd.Series([value], name=name))
    if isinstance(one, pd.Categorical):
        return pd.Categorical.from_codes(np.zeros(count, np.int8), dtype=one.dtype, validate=False)
    return np.broadcast_to(one, count)


def _basis_values(name: str, basis: Basis, values: Any) -> Floats:
    (start, end), slack = basis.knots[[0, -1]], 1e-9 * np.ptp(basis.knots)
    if (outside := ~((values >= start - slack) & (values <= end + slack))).any():
        raise InputError(
            f"{name} was fitted from {start:g} to {end:g}, so it has no value at "
            f"{values[outside][0]:g}. Keep within that range."
        )
    return basis.matrix(np.ascontiguousarray(values))
