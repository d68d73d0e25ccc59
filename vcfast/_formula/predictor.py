"""How to find a model's columns in new data."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from vcfast._formula.matrix import column_labels, matrix_table
from vcfast._formula.terms import Encoder
from vcfast._tables.table import Table


@dataclass(frozen=True)
class Predictor:
    encoder: Encoder
    time_column: Hashable | None  # None where the fit was given values, not a name
    offset_column: Hashable | None
    has_offset: bool
    takes_matrix: bool
    matrix_labels: tuple[Hashable, ...] | None  # where the fit's matrix was a table
    subject_column: Hashable | None
    weight_column: Hashable | None = None
    # In a loaded fit, the values of each numeric column that holds only a few codes.
    codes: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def factor_levels(self, name: str) -> list[Any]:
        """Empty unless the model takes this column as a factor."""
        levels = self.encoder.levels
        coded = (
            own for key, own in levels.items() if re.match(rf"C\(`?{re.escape(name)}`?[,)]", key)
        )
        return list(levels.get(name, next(coded, ())))

    def table(self, data: Any) -> Table:
        """After fit_arrays, find columns by the fit's labels, else its names, else by position."""
        names, labels = self.encoder.variables, self.matrix_labels
        own = set(column_labels(data) or ())
        has_labels = labels and labels != names and own.issuperset(labels)
        if not self.takes_matrix or (own.issuperset(names) and not has_labels):
            return Table(data)
        return matrix_table(data, names, labels)[0]
