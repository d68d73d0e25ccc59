"""Telling a file's format, and reading those that are not text through their libraries."""

import bz2
import datetime
import gzip
import lzma
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

import pandas as pd

from vcfast._errors import InputError, VcfastError, choose, is_integer, listed
from vcfast._extras import needs_extra
from vcfast._files.layout import SEARCHED_ROWS, folded
from vcfast._limits import MAX_TEXT_BYTES, check_limit

_SIGNATURES = {
    b"PAR1": "parquet", b"PK\x03\x04": "workbook", b"\xd0\xcf\x11\xe0": "workbook",
    b"<stata_dta>": "dta", b"$FL2": "sav", b"$FL3": "sav", b"HEADER RECORD*": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}  # fmt: skip
_SUFFIXES = {".dta": "dta", ".por": "por"}  # older formats without a signature
_COMPRESSIONS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open,
}  # fmt: skip


def format_of(path: Path) -> str:
    """By what the file holds, since its name is often wrong."""
    if path.is_dir():
        return "parquet"
    start = _start(path)
    found = (name for signature, name in _SIGNATURES.items() if start.startswith(signature))
    return next(found, _SUFFIXES.get(path.suffix.lower(), "text"))


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)


def text_bytes(path: Path) -> bytes:
    start, remedy = _start(path), "Convert it to Parquet, which vc.fit reads in batches."
    opener = next((one for mark, one in _COMPRESSIONS.items() if start.startswith(mark)), None)
    check_limit(path.stat().st_size, MAX_TEXT_BYTES, "bytes of text", remedy)
    if opener is None:
        return path.read_bytes()
    try:
        with opener(path) as file:
            # Its size is found first, so that a refusal takes no memory.
            size = 0
            while size <= MAX_TEXT_BYTES and (block := file.read(2**24)):
                size += len(block)
            check_limit(size, MAX_TEXT_BYTES, "or more bytes of text", remedy)
            file.seek(0)
            return bytes(file.read())
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"It cannot be decompressed: {error}") from error


@contextmanager
def _explained(kind: str) -> Iterator[None]:
    with needs_extra(f"Reading {kind}", "files"):
        try:
            yield
        except (VcfastError, ImportError, MemoryError):
            raise
        except Exception as error:  # each library has errors of its own
            raise InputError(f"It cannot be read as {kind}: {error}") from error


def parquet_columns(path: Path, choose_names: Callable[[list[str]], list[str]]) -> pd.DataFrame:
    with _explained("Parquet"):
        import pyarrow.dataset as ds

        dataset = ds.dataset(path, format="parquet", partitioning="hive")
        names = [name for name in dataset.schema.names if not name.startswith("__index_level_")]
        table = dataset.to_table(columns=choose_names(names))
        return table.to_pandas(
            ignore_metadata=True, integer_object_nulls=True, date_as_object=False
        )


def labelled_columns(
    path: Path, kind: str, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A Stata, SAS or SPSS file, and its labels of values by column."""
    with _explained("a Stata, SAS or SPSS file"):
        import pyreadstat

        options = {"encoding": encoding} if encoding and kind != "por" else {}
        read = getattr(pyreadstat, f"read_{kind}")
        table, about = read(str(path), dates_as_pandas_datetime=True, **options)
        return table, about.variable_value_labels


def sheet_cells(
    path: Path, sheet: str | int | None, expected: Collection[str]
) -> Iterator[list[str]]:
    with _explained("a workbook"), path.open("rb") as file:
        from python_calamine import CalamineWorkbook

        book = CalamineWorkbook.from_filelike(file)
        names = book.sheet_names
        if is_integer(sheet):
            sheet = dict[Any, str](enumerate(names)).get(sheet, sheet)
        name = _only_table(book, expected) if sheet is None else choose("sheet", sheet, names)
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    return ([_cell_text(cell) for cell in row] for row in rows)


def _only_table(book: Any, expected: Collection[str]) -> str:
    tops = {
        name: book.get_sheet_by_name(name).to_python(nrows=SEARCHED_ROWS)
        for name in book.sheet_names
    }
    wanted, names = set(map(folded, expected)), list(tops)
    tests: list[Callable[[list[list[Any]]], bool]] = [
        lambda rows: len(rows) > 1,
        lambda rows: any(wanted <= set(map(folded, row)) for row in rows),
        lambda rows: sum(any(isinstance(x, float | int) for x in row[1:]) for row in rows) > 2,
    ]
    for test in tests:
        names = [name for name in names if test(tops[name])] or names
    if len(names) > 1:
        raise InputError(f"Each of the sheets {listed(names)} may hold the table. Name the sheet.")
    return str(names[0])


def as_shown(labels: pd.Series) -> pd.Series:
    """A workbook's labels, with any fractions among them spelt the usual way."""
    return labels.str.replace(r"^-?\d+e-\d+$", lambda found: repr(float(found[0])), regex=True)


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float) and abs(cell) < 1e18:
        # Without a decimal mark, so that it reads the same beside text with either.
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return (
            str(int(cell))
            if cell.is_integer()
            else f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
        )
    return str(pd.Timedelta(cell)) if isinstance(cell, datetime.timedelta) else str(cell)
