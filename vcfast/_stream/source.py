"""What a table too large for memory must offer."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from vcfast._input.store import Merge, Result
from vcfast._input.table import Table


class Source(ABC):
    name: str  # as a message calls it
    keeps_row_order: bool = True  # from one pass to the next

    @abstractmethod
    def template(self) -> Table:
        """The names and types of the columns."""

    @abstractmethod
    def open(self, columns: Sequence[Hashable], subject: Hashable) -> None:
        """From now on, read these columns in pieces that each hold whole subjects."""

    @abstractmethod
    def reduce(self, function: Callable[[int, Table], Result], merge: Merge[Result]) -> Result:
        """Merge the function of each piece and its number, in order. There is at least one."""

    def piece_threads(self, threads: int) -> int:
        """How many threads the work on one piece may use."""
        return threads


def is_batched(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) or is_dask(data)


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "columns")
