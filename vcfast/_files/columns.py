"""Deciding what a column of text holds."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vcfast._errors import InputError, listed, warn
from vcfast._files import dates, numbers

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N")
# These could be labels, so they are missing only among numbers or dates.
MISSING_AMONG_NUMBERS = r"(?i)n\.?/?a\.?|-?nan|null|none|nat|\.[a-z_]"
# A number with a sign of censoring, money or percentage, or a spreadsheet's error.
DECORATED = r"[<>≤≥~$€£(]=? ?-?[0-9.,]+\)?|-?[0-9.,]+ ?[%$€£*]|#[A-Z/0]+[!?]"
BLANKS = " \t\r\n\u00a0\u200b\u202f\u3000\ufeff"


@dataclass(frozen=True)
class Typist:
    missing: Collection[str]
    decimal: str | None
    day_first: bool | None
    delimiter: str | None
    marks_in_file: Callable[[], set[str]]
    labels_are_named: bool  # so that other columns of digits are not labels

    def labels(self, column: pd.Series) -> pd.Series:
        """A code such as 99 is not missing here, since it may well be a subject."""
        cells, codes = column.str.strip(BLANKS), self._codes()
        return cells.mask(cells.isin([*MISSING, *codes.index[codes.isna()]]))

    def without_codes(self, column: pd.Series) -> pd.Series:
        """By value, however a code is spelt and even if it was stored in single precision."""
        codes = self._codes().dropna().to_numpy(np.float64)
        if len(codes) == 0 or column.dtype.kind not in "iuf":
            return column
        return column.mask(column.isin([*codes, *codes.astype(np.float32).astype(np.float64)]))

    def _codes(self) -> pd.Series:
        texts = pd.Series({code: code.replace(",", ".") for code in self.missing}, dtype=object)
        return pd.to_numeric(texts, errors="coerce")

    def typed(self, column: pd.Series) -> pd.Series:
        labels = self.labels(column)
        labels = labels.mask(labels.isin(self.missing))
        if labels.isna().all():
            return pd.Series(np.nan, column.index)
        cells = labels.dropna()
        cells = cells[~cells.str.fullmatch(MISSING_AMONG_NUMBERS).astype(bool)]
        values = self._values(cells) if len(cells) else None
        if values is None:
            _warn_of_spellings(labels)
            return labels
        inexact = values.dtype.kind == "i" and (values.abs() > 2**53).any()
        if len(values) < len(column) and (inexact or values.dtype.kind == "b"):
            values = values.convert_dtypes()
        return self.without_codes(values).reindex(column.index)

    def _values(self, cells: pd.Series) -> pd.Series | None:
        is_number = numbers.readable(cells, self.decimal or ".")
        if not (self.decimal or is_number.all()):
            is_number |= numbers.readable(cells, ",")
        if is_number.all():
            return self._numbers(cells)
        is_date = dates.are_dates(cells)
        if is_date.all():
            return dates.as_dates(cells, self.day_first)
        if dates.are_durations(cells):
            return pd.to_timedelta(cells)
        if cells.str.fullmatch("true|false", case=False).all():
            return cells.str.lower().eq("true").astype(bool)

        decorated = cells.str.fullmatch(DECORATED).astype(bool)
        for fits, kind in [(is_number, "a number"), (is_date, "a date")]:
            censored = kind == "a number" and (fits | decorated).all() and cells.nunique() > 10
            if fits.mean() >= 0.5 or censored or (fits.any() and (fits | decorated).all()):
                row = int(np.argmin(fits.to_numpy()))
                raise InputError(
                    f"Column {cells.name!r} has {cells.iloc[row]!r} in row {cells.index[row]}, "
                    f"which is not {kind}. Correct it, list it as missing, or name the column as "
                    "text."
                )
        if (is_number | is_date).any() or cells.str.match(r"[-+<>]?[.,]?[0-9]").all():
            warn(
                f"Column {cells.name!r} was read as text, because of values such as "
                f"{cells[~(is_number | is_date)].iloc[0]!r}. Name it as text to accept that."
            )
        return None

    def _numbers(self, cells: pd.Series) -> pd.Series | None:
        if dates.are_compact_dates(cells):
            return dates.as_dates(cells, None)
        decimal = self.decimal or numbers.decimal_mark(cells, self.delimiter, self.marks_in_file)
        values = numbers.as_numbers(cells, decimal)
        padded = cells.str.fullmatch(numbers.PADDED).astype(bool)
        if values is not None and (
            values.dtype.kind != "i" or self.labels_are_named or not padded.any()
        ):
            return values
        example = cells.iloc[int(np.argmax(cells.str.len() if values is None else padded))]
        warn(
            f"Column {cells.name!r} was read as text, to keep {example!r} as it is written. Name "
            "the columns that are text, and others like this will be read as numbers."
        )
        return None


def _warn_of_spellings(labels: pd.Series) -> None:
    distinct = labels.dropna().drop_duplicates()
    alike = distinct[distinct.str.casefold().duplicated(keep=False)]
    if len(alike):
        warn(
            f"Column {labels.name!r} has labels that differ only in their letters' case, and were "
            f"kept apart: {listed(sorted(alike, key=str.casefold), 4)}."
        )
