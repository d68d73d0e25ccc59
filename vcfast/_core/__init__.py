"""The compiled kernels. Nothing here knows any statistics."""

from vcfast._core import _kernels as kernels
from vcfast._core.structures import (
    Column,
    ColumnSummary,
    Correlation,
    Deletion,
    Detail,
    Marginals,
    Outcomes,
    Penalties,
    Records,
    Rows,
)

__all__ = [
    "Column",
    "ColumnSummary",
    "Correlation",
    "Deletion",
    "Detail",
    "Marginals",
    "Outcomes",
    "Penalties",
    "Records",
    "Rows",
    "kernels",
]
