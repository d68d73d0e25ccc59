"""One reader for every format."""

import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vcfast._errors import InputError, choose, listed, suggestion, warn, whole_number
from vcfast._files import delimited, formats, numbers
from vcfast._files.columns import BLANKS, Typist
from vcfast._files.layout import find_table, folded, tidy

SAMPLED_ROWS = 2000


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    text: str | Sequence[str] | None = None,
    numeric: str | Sequence[str] = (),
    missing: str | Sequence[str] = (),
    decimal: str | None = None,
    day_first: bool | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read delimited text, Parquet, a workbook, or a Stata, SAS or SPSS file.

    What a file shows about itself is detected. What it leaves open is an error that names the
    column and the row, which one of these options then settles. Rows are counted from 1, as in a
    spreadsheet.

    Parameters
    ----------
    columns : sequence of str, optional
        Read only these, and under these names whatever the header's letter case.
    text : str or sequence of str, optional
        The columns that hold labels, such as the subject's, and are kept as written. Once it is
        given, digits with leading zeros in other columns are numbers.
    numeric : str or sequence of str
        Columns of a Stata or SPSS file whose codes are wanted, and not their labels.
    missing : str or sequence of str
        More codes for a missing value, beside a blank, ``NA``, ``.`` and their like. Those that
        are numbers do not apply to `text`.
    decimal : {".", ","}, optional
    day_first : bool, optional
        Whether 03/04/2020 is in April.
    delimiter, encoding : str, optional
    header_row : int, optional
    sheet : str or int, optional
        A name, or a position from 0.

    Examples
    --------
    >>> import pathlib, tempfile, vcfast as vc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "visits.csv")
    ...     _ = path.write_text("Trial 12\\n\\nID;Dose\\n007;1,5\\n7;NA\\n")
    ...     vc.read_table(path, columns=["id", "dose"], text="id")
        id  dose
    0  007   1.5
    1    7   NaN
    """
    request = Request(
        None if columns is None else _several(columns), None if text is None else _several(text),
        _several(numeric), _several(missing), decimal, day_first, delimiter, encoding, header_row,
        sheet,
    )  # fmt: skip
    return request.read(path).reset_index(drop=True)


def _several(given: Any) -> tuple[str, ...]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(map(str, given if several else [given]))


@dataclass(frozen=True)
class Request:
    columns: tuple[str, ...] | None
    text: tuple[str, ...] | None
    numeric: tuple[str, ...]
    missing: tuple[str, ...]
    decimal: str | None
    day_first: bool | None
    delimiter: str | None
    encoding: str | None
    header_row: int | None
    sheet: str | int | None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            choose("decimal", self.decimal, (".", ","))
        if self.day_first not in (None, True, False):
            raise InputError(f"day_first must be True, False or None, not {self.day_first!r}.")
        if self.header_row is not None:
            whole_number("header_row", self.header_row, 1, 2**31)

    def read(self, path: str | os.PathLike[str]) -> pd.DataFrame:
        """With its rows labelled as they are numbered in the file."""
        try:
            return self._read(Path(path).expanduser())
        except InputError as error:
            raise InputError(f"In {str(path)!r}: {error}") from error.__cause__

    def _read(self, path: Path) -> pd.DataFrame:
        kind, delimiter = formats.format_of(path), None
        labels: dict[str, Any] = {}
        self._refuse_options_of_other_formats(kind)
        expected = self.columns or self.text or ()
        if kind == "text":
            content = delimited.decode(formats.text_bytes(path), self.encoding)
            cells, delimiter = delimited.split(content, self.delimiter)
            table = find_table(cells, expected, self.header_row)
        elif kind == "workbook":
            cells = formats.sheet_cells(path, self.sheet, expected)
            table = find_table(cells, expected, self.header_row)
        elif kind == "parquet":
            table = formats.parquet_columns(path, self._stored_names)
        else:
            table, labels = formats.labelled_columns(path, kind, self.encoding)
        if kind not in {"text", "workbook"}:
            table.index += 1

        @cache
        def marks_in_file() -> set[str]:
            sample = (x for _, x in table[:SAMPLED_ROWS].items() if _holds_text(x))
            return set().union(
                *(numbers.evidence(x.dropna().astype("string").str.strip(BLANKS)) for x in sample)
            )

        named = self.text is not None
        typist = Typist(self.missing, self.decimal, self.day_first, delimiter, marks_in_file, named)
        header = list(table.columns)
        positions = [_position(name, header) for name in self.columns or ()] or range(len(header))
        names = self.columns or [tidy(name) for name in header]
        as_text = {_position(name, header) for name in self.text or ()}
        for name in self.numeric:
            labels.pop(header[_position(name, header)], None)
        typed = [
            _typed(table.iloc[:, at].rename(name), typist, at in as_text, labels.get(header[at]))
            for at, name in zip(positions, names, strict=True)
        ]
        if kind == "workbook":
            typed = [formats.as_shown(one) if _holds_text(one) else one for one in typed]
        return pd.concat(typed, axis=1).set_axis(list(names), axis=1)

    def _stored_names(self, header: list[str]) -> list[str]:
        wanted = {
            _position(name, header)
            for name in (*(self.columns or header), *(self.text or ()), *self.numeric)
        }
        return [header[at] for at in sorted(wanted)]

    def _refuse_options_of_other_formats(self, kind: str) -> None:
        formats_of = {
            "delimiter": ["text"],
            "header_row": ["text", "workbook"],
            "sheet": ["workbook"],
        }
        for option, kinds in formats_of.items():
            if getattr(self, option) is not None and kind not in kinds:
                raise InputError(f"{option} does not apply to a file in this format, {kind}.")


def _position(name: str, header: Collection[object]) -> int:
    for spelling in (tidy, folded):
        found = [at for at, own in enumerate(header) if spelling(own) == spelling(name)]
        if len(found) > 1:
            raise InputError(f"Columns {listed(at + 1 for at in found)} are all named {name!r}.")
        if found:
            return found[0]
    raise InputError(f"There is no column {name!r}. {suggestion(name, header)}")


def _holds_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column, skipna=True) == "string"


def _typed(column: pd.Series, typist: Typist, is_text: bool, labels: Any) -> pd.Series:
    if _holds_text(column):
        cells = column.astype("string")
        found = typist.labels(cells) if is_text else typist.typed(cells)
        if found.dtype != cells.dtype:
            return found
        return pd.Series(
            np.where(found.isna(), np.array(None), found.to_numpy(object)), found.index
        )
    if pd.api.types.infer_dtype(column, skipna=True) == "integer" and column.dtype == object:
        column = column.astype("Int64")
    column = column if is_text else typist.without_codes(column)
    if not labels or not column.dropna().isin(list(labels)).all():
        return column
    if not is_text:
        warn(
            f"Column {column.name!r} has a label for each of its values, so it was read as a "
            "factor. Name it as text to accept that, or as numeric to keep its codes."
        )
    levels = list(dict.fromkeys(labels[code] for code in sorted(column.dropna().unique())))
    return column.map(labels).astype(pd.CategoricalDtype(levels))
