"""The compiled kernels. Nothing here knows any statistics."""

from vcfast._core import _kernels as kernels
from vcfast._core.structures import Column, ColumnSummary, Deletion, Records, Rows

__all__ = ["Column", "ColumnSummary", "Deletion", "Records", "Rows", "kernels"]
