"""Numbers as people write them, with a decimal point or comma and with grouped thousands."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from vcfast._errors import InputError, warn

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_SPACES = "' \u00a0\u2009\u202f\u2019"
PADDED = r"[+-]?0[0-9]+"


def _pattern(decimal: str) -> str:
    grouped = "|".join(
        rf"[1-9][0-9]{{0,2}}(?:[{marks}][0-9]{{3}})+" for marks in (_other(decimal), _SPACES)
    )
    digits = rf"(?:(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}"
    return rf"[+\-\u2212]?(?:{digits}|[iI]nf|INF|[iI]nfinity)".replace(r"\u2212", "\u2212")


def _other(decimal: str) -> str:
    return "," if decimal == "." else "."


def readable(cells: pd.Series, decimal: str) -> pd.Series:
    return cells.str.fullmatch(_pattern(decimal)).astype(bool)


def evidence(cells: pd.Series) -> set[str]:
    """The decimal marks that some cells can only be read with."""
    point, comma = readable(cells, "."), readable(cells, ",")
    return {mark for mark, only in {".": point & ~comma, ",": comma & ~point}.items() if only.any()}


def decimal_mark(cells: pd.Series, delimiter: str | None, in_file: Callable[[], set[str]]) -> str:
    """For cells that are all numbers under one mark or the other."""
    point, comma = readable(cells, "."), readable(cells, ",")
    if not (point.all() or comma.all()):
        rows = [int(np.argmin(fits.to_numpy())) for fits in (comma, point)]
        examples = " but ".join(f"{cells.iloc[row]!r} in row {cells.index[row]}" for row in rows)
        raise InputError(
            f"Column {cells.name!r} mixes decimal points and commas: {examples}. Correct one."
        )
    marked = cells[cells.str.contains("[.,]").astype(bool)] if point.all() == comma.all() else None
    if marked is None or marked.empty:
        return "." if point.all() else ","
    marks = in_file()
    if marks == {","} and marked.str.contains(".", regex=False).any():
        # Those commas might only separate a list of codes.
        if delimiter == ";":
            warn(f"Column {cells.name!r} was read with {marked.iloc[0]!r} as a whole number.")
            return ","
    elif len(marks) == 1:
        return next(iter(marks))
    if not marks and delimiter != ";" and not marked.str.contains(",").any():
        return "."
    raise InputError(
        f"Column {cells.name!r} has {marked.iloc[0]!r} in row {marked.index[0]}, whose mark may "
        "start the decimals or group the thousands. Give the decimal mark."
    )


def as_numbers(cells: pd.Series, decimal: str) -> pd.Series | None:
    """Whole numbers stay exact. None if they are too long for that, and so can only be labels."""
    plain = cells.str.replace(f"[{_other(decimal)}{_SPACES}]|^[+]", "", regex=True)
    plain = plain.str.replace("\u2212", "-").str.replace(decimal, ".")
    if not plain.str.fullmatch("-?[0-9]+").all():
        return pd.Series(plain.to_numpy(object).astype(np.float64), cells.index)
    try:
        return pd.Series(plain.to_numpy(object).astype(np.int64), cells.index)
    except (OverflowError, ValueError):
        return None
