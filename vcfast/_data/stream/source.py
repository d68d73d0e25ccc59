"""What a table too large for memory must offer."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any

from vcfast._data.store import Merge, Result
from vcfast._tables.table import Table


class Source(ABC):
    name: str  # as a message calls it
    keeps_row_order: bool = True  # from one pass to the next
    to_stay_the_same: str = ""  # the end of the message that says that it has changed

    @abstractmethod
    def template(self) -> Table:
        """The names and types of the columns."""

    def take_as_measurements(self, columns: Collection[Hashable], time: Hashable) -> None:  # noqa: B027
        """Say that these columns are not factors, in case the source has no types for them."""

    @abstractmethod
    def open(self, columns: Sequence[Hashable], subject: Hashable) -> None:
        """From now on, read these columns."""

    @abstractmethod
    def reduce(self, function: Callable[[int, Table], Result], merge: Merge[Result]) -> Result:
        """Merge the function of each piece and its number, in order. There is at least one."""

    def reduce_whole_subjects(
        self, function: Callable[[int, Table], Result], merge: Merge[Result]
    ) -> Result:
        """The same, with each subject's rows in one piece. So they are in every later pass."""
        return self.reduce(function, merge)

    def room_to_keep(self) -> int:
        """How many prepared values may stay in memory, which spares all passes but the first."""
        return 0

    def piece_threads(self, threads: int) -> int:
        """How many threads the work on one piece may use."""
        return threads


def is_batched(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) or is_dask(data)


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "columns")
