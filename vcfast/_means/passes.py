"""The passes over a population. Each result adds up over batches, and none grows with the rows."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from itertools import compress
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
# Each thread takes the deviations of so many units at a time as stay in its cache.
PART_DOUBLES, LEAST_PART = 2**17, 256
SMOOTH_COLUMNS = 24  # about as many as a smooth has

Fixed = Mapping[str, Any]  # the values that every row is given


class Case(NamedTuple):
    """Means at some points, each the inverse link of a row's columns times the curves."""

    fixed: Fixed
    curves: Floats  # [column][point]


class _Folded(NamedTuple):
    """A case's rows, in which one column of ones stands for all the columns that are constant."""

    rows: Rows
    folding: Floats  # [column of these rows][column of the case]

    def units(self, part: slice) -> "_Folded":
        return self._replace(rows=self.rows.subjects(part.start, part.stop))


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
        step = max(PART_DOUBLES // _padded(width), LEAST_PART)
        for block in self._blocks(rows):
            each = [self._rows(case, block) for case in cases]
            of_part = partial(self._squares, cases, each, means, weights, squares, block)
            parts = [slice(k, k + step) for k in range(0, len(block.rows.starts) - 1, step)]
            total = reduce(add, _in_order(of_part, parts, block.threads), total)
        assert total is not None
        return total

    def _squares(
        self,
        cases: Sequence[Case],
        each: Sequence[_Folded],
        means: Floats,
        weights: Floats | None,
        squares: Squares,
        block: Block,
        part: slice,
    ) -> tuple[Floats, Floats | None]:
        own = None if block.unit_weights is None else block.unit_weights[part]
        strata = None if block.strata is None else block.strata[part]
        deviations = (
            self._by_unit(case, one.units(part), mean, own)
            for case, one, mean in zip(cases, each, means, strict=True)
        )
        if weights is None:
            return squares.of(np.hstack(list(deviations)), strata)
        pairs = zip(deviations, weights, strict=True)
        return squares.of(reduce(_added, (np.multiply(x, w, out=x) for x, w in pairs)), strata)

    def _by_unit(self, case: Case, folded: _Folded, mean: Floats, weights: Floats | None) -> Floats:
        sums = np.empty((len(folded.rows.starts) - 1, _padded(len(mean))))
        self._run(case, folded, 1, False, sums)
        deviations = sums[:, : len(mean)]
        deviations -= mean if weights is None else np.outer(weights, mean)
        return deviations

    def _blocks(self, rows: Covariates) -> Iterator[Block]:
        widest = len(self.terms.names) + SMOOTH_COLUMNS * len(self.bases)
        return rows.blocks(min(BLOCK_ROWS, 8 * BLOCK_DOUBLES // widest))

    def _run(
        self, case: Case, folded: _Folded, threads: int, gradient: bool, out: Floats | None = None
    ) -> Floats:
        (rows, folding), count = folded, case.curves.shape[1]
        curves = folding @ case.curves[:, np.minimum(range(_padded(count)), count - 1)]
        sums = kernels.average_means(
            rows, self.link, curves, threads, by_subject_out=out, with_gradient=gradient
        )[:, :count]
        return np.vstack([sums[0], folding.T @ sums[1:]]) if gradient else sums

    def _rows(self, case: Case, block: Block) -> _Folded:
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
        constants = np.array([_constant(column) for column in (*columns, offset)])
        varies = np.isnan(constants)
        folding = np.vstack([np.where(varies, 0, constants), np.eye(len(varies))[varies]])
        varying = [None, *compress((*columns, offset), varies)]
        if self.link == "identity":  # a unit's rows then count only through their sums
            return _Folded(block.summed(varying), folding)
        return _Folded(block.rows._replace(columns=tuple(map(Column, varying))), folding)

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


def _in_order(work: Callable[[slice], Any], parts: list[slice], threads: int) -> Iterator[Any]:
    """A few at a time, so that few results are held."""
    if min(threads, len(parts)) == 1:
        yield from map(work, parts)
        return
    with ThreadPoolExecutor(threads) as pool:
        for start in range(0, len(parts), 2 * threads):
            yield from pool.map(work, parts[start : start + 2 * threads])


def _constant(column: Floats | None) -> float:
    """Its one value, or NaN if it has several."""
    if column is None:
        return 1
    is_constant = column.strides == (0,) or (column[0] == column[-1] and not np.ptp(column))
    return float(column[0]) if is_constant else np.nan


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
