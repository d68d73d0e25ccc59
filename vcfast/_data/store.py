"""Where a cohort's rows are, and how what its batches give is merged."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from vcfast._core import Column, kernels
from vcfast._data.batch import Batch
from vcfast._support.copies import replace
from vcfast._support.errors import InputError
from vcfast._support.types import Floats, Indices, Mask

Result = TypeVar("Result")
Merge = Callable[[Result, Result], Result]
Transform = Callable[[Batch], Batch]


def add(first: Any, second: Any) -> Any:
    """The sum of two numbers or arrays, or of two tuples of them. None stands for nothing."""
    if first is None or second is None:
        return second if first is None else first
    if not isinstance(first, tuple):
        return first + second
    sums = map(add, first, second)
    return first._make(sums) if hasattr(first, "_make") else tuple(sums)


class Store(ABC):
    """Functions given to a store may be sent to other processes, so none may hold a cohort."""

    has_rows: ClassVar[bool] = True

    @abstractmethod
    def reduce(self, function: Callable[[Batch], Result], merge: Merge[Result]) -> Result:
        """One pass over the rows: the function of each batch, merged in a fixed order."""

    @abstractmethod
    def mapped(self, transform: Transform) -> "Store":
        """The store whose batches are these, transformed."""

    @abstractmethod
    def selected(self, keep: Callable[[Batch], Mask]) -> "Store":
        """The store of only the rows that `keep` marks in each batch."""

    @abstractmethod
    def memory(self, purpose: str) -> "Memory":
        """All the rows at once, or an error that names what needs them."""

    def verify(self) -> None:  # noqa: B027  (most stores check as they read)
        """Raise if the rows have changed since the fit."""


@dataclass(frozen=True)
class Borrowed:
    """The caller's arrays that are read in place.

    Holding their Series makes pandas copy before it writes. Checksums catch any other edit.
    """

    names: tuple[str, ...] = ()
    arrays: tuple[Floats, ...] = ()
    checksums: tuple[int, ...] = ()
    owners: tuple[Any, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Borrowed, (self.names, self.arrays, self.checksums)

    def verify(self, threads: int) -> None:
        if not self.arrays:
            return
        now = kernels.summarize([Column(a) for a in self.arrays], len(self.arrays[0]), threads)
        for name, checksum, summary in zip(self.names, self.checksums, now, strict=True):
            if summary.checksum != checksum:
                raise edited_in_place(name)


def edited_in_place(name: str) -> InputError:
    return InputError(
        f"{name!r} was edited in place after the fit, and this result needs the original rows. "
        "Fit again, or pass the fit a copy."
    )


@dataclass(frozen=True, eq=False)
class Memory(Store):
    batch: Batch  # call `verify` before reading it after the fit has returned
    index: pd.Index  # the caller's row labels
    source_rows: Indices | None  # where each row is in the caller's table, if it has moved
    borrowed: Borrowed = field(repr=False)

    def reduce(self, function: Callable[[Batch], Result], merge: Merge[Result]) -> Result:
        return function(self.batch)

    def mapped(self, transform: Transform) -> "Memory":
        return replace(self, batch=transform(self.batch))

    def selected(self, keep: Callable[[Batch], Mask]) -> "Memory":
        kept = keep(self.batch)
        sources = np.flatnonzero(kept) if self.source_rows is None else self.source_rows[kept]
        return replace(self, batch=self.batch.only(kept), source_rows=sources)

    def memory(self, purpose: str) -> "Memory":
        return self

    def verify(self) -> None:
        self.borrowed.verify(self.batch.threads)

    def label_of(self, position: int) -> Any:
        """The caller's label of one of the batch's rows."""
        return self.index[position if self.source_rows is None else self.source_rows[position]]

    def aligned(self, values: Floats, name: str) -> pd.Series:
        """One value a row, put back in the caller's order with NaN at rows that were not used."""
        if self.source_rows is not None:
            values, grouped = np.full(len(self.index), np.nan), values
            values[self.source_rows] = grouped
        return pd.Series(values, index=self.index, name=name, copy=False)


@dataclass(frozen=True)
class Absent(Store):
    holder: str  # what lacks the rows

    has_rows = False

    def reduce(self, function: Callable[[Batch], Result], merge: Merge[Result]) -> Result:
        raise self.refusal("This")

    def mapped(self, transform: Transform) -> "Absent":
        return self

    def selected(self, keep: Callable[[Batch], Mask]) -> "Absent":
        return self

    def memory(self, purpose: str) -> Memory:
        raise self.refusal(purpose)

    def refusal(self, purpose: str) -> InputError:
        return InputError(
            f"{purpose} needs the rows, which {self.holder} does not hold. Fit again."
        )


ABSENT = Absent("a loaded fit")
