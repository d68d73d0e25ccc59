"""The passes over a population. Each result adds up over batches, and none grows with the rows."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._core import Column, Rows, kernels
from vcfast._data.store import add
from vcfast._estimators.spline.basis import Basis
from vcfast._formula.terms import Encoder, Terms
from vcfast._means.population import Block, Covariates
from vcfast._support.errors import InputError
from vcfast._support.types import Floats
from vcfast._tables.values import as_covariate
from vcfast._variance.strata import Squares

BLOCK_ROWS = 2**18
BLOCK_DOUBLES = 2**20
SMOOTH_COLUMNS = 24  # about as many as a smooth has

Fixed = Mapping[str, Any]  # the values that every row is given


class Case(NamedTuple):
    """Means at some points, each the inverse link of a row's columns times the curves."""

    fixed: Fixed
    curves: Floats  # [column][point]


class Encoded(dict[Hashable, list[Floats | None]]):
    """The covariates of some cases, while there is room. A formula is slow to evaluate."""

    room = 2**24

    def keep(self, key: Hashable, covariates: list[Floats | None]) -> None:
        size = sum(column.size for column in covariates if column is not None)
        if size <= self.room:
            self[key], self.room = covariates, self.room - size

    def __reduce__(self) -> tuple[Any, ...]:
        return Encoded, ()


class Averager(NamedTuple):
    """A row's columns are its terms in time, each smooth's basis functions, and its offset."""

    encoder: Encoder
    terms: Terms
    bases: Mapping[int, Basis]  # of the smooths
    offset_name: str  # by which a case may fix it
    link: str
    encoded: Encoded | None  # only for rows in memory

    @property
    def in_time(self) -> list[int]:
        return [term for term, smooth in enumerate(self.terms.smooth) if not smooth]

    @property
    def n_columns(self) -> int:
        return len(self.in_time) + sum(basis.size for basis in self.bases.values()) + 1

    def sums(self, cases: Sequence[Case], gradient: bool, rows: Covariates) -> tuple[Floats, float]:
        """The weighted sum of each case's means, then of their derivative in each curve, as
        [case][1 + column][point]; and the total weight."""
        total = None
        for block in self._blocks(rows):
            each = (
                self._run(one, self._rows(one, block), block.threads, gradient) for one in cases
            )
            own = block.unit_weights
            weight = len(block.rows.starts) - 1 if own is None else own.sum()
            total = add(total, (np.array(list(each)), float(weight)))
        assert total is not None
        return total

    def spread(
        self,
        cases: Sequence[Case],
        means: Floats,
        weights: Floats | None,
        squares: Squares,
        rows: Covariates,
    ) -> tuple[Floats, Floats | None]:
        """The `squares` of the units' deviations from the [case][point] `means`. These are
        weighted and added up over the cases, or without `weights` put side by side."""
        total, width = None, means.size if weights is None else means.shape[1]
        step = max(BLOCK_DOUBLES // _padded(width), 1)
        for block in self._blocks(rows):
            each, own = [self._rows(case, block) for case in cases], block.unit_weights
            for first in range(0, len(block.rows.starts) - 1, step):
                part = slice(first, first + step)
                deviations = (
                    self._by_unit(
                        case,
                        one.subjects(first, part.stop),
                        block.threads,
                        mean,
                        own if own is None else own[part],
                    )
                    for case, one, mean in zip(cases, each, means, strict=True)
                )
                if weights is None:
                    combined = np.hstack(list(deviations))
                else:
                    pairs = zip(deviations, weights, strict=True)
                    combined = reduce(_added, (np.multiply(one, w, out=one) for one, w in pairs))
                strata = None if block.strata is None else block.strata[part]
                total = add(total, squares.of(combined, strata))
        assert total is not None
        return total

    def _by_unit(
        self, case: Case, rows: Rows, threads: int, mean: Floats, weights: Floats | None
    ) -> Floats:
        sums = np.empty((len(rows.starts) - 1, _padded(len(mean))))
        self._run(case, rows, threads, False, sums)
        deviations = sums[:, : len(mean)]
        deviations -= mean if weights is None else np.outer(weights, mean)
        return deviations

    def _blocks(self, rows: Covariates) -> Iterator[Block]:
        widest = len(self.terms.names) + SMOOTH_COLUMNS * len(self.bases)
        return rows.blocks(min(BLOCK_ROWS, 8 * BLOCK_DOUBLES // widest))

    def _run(
        self, case: Case, rows: Rows, threads: int, gradient: bool, by_unit: Floats | None = None
    ) -> Floats:
        count = case.curves.shape[1]
        curves = np.ascontiguousarray(case.curves[:, np.minimum(range(_padded(count)), count - 1)])
        return kernels.average_means(
            rows, self.link, curves, threads, by_subject_out=by_unit, with_gradient=gradient
        )[:, :count]

    def _rows(self, case: Case, block: Block) -> Rows:
        covariates = self._covariates(case.fixed, block)
        columns = [covariates[term] for term in self.in_time]
        for term, basis in self.bases.items():
            values, by = _basis_values(self.terms.names[term], basis, covariates[term]).T, None
            if (position := self.terms.multiplier_of(term)) is not None:
                by = covariates[position]
            columns += list(values if by is None else values * by)
        offset = block.offset
        if offset is None or self.offset_name in case.fixed:
            value = float(case.fixed.get(self.offset_name, 0))
            offset = np.broadcast_to(value, block.rows.starts[-1])
        return block.rows._replace(columns=tuple(map(Column, [*columns, offset])))

    def _covariates(self, fixed: Fixed, block: Block) -> list[Floats | None]:
        key, count = (block.first, *fixed.items()), int(block.rows.starts[-1])
        if self.encoded is not None and key in self.encoded:
            return self.encoded[key]
        variables = {
            name: _repeated(name, fixed[name], count) if name in fixed else block.variables[name]
            for name in self.encoder.variables
        }
        covariates = self.encoder.encode(variables, count)
        if self.encoded is not None:
            self.encoded.keep(key, covariates)
        return covariates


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
