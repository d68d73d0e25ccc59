"""Finding the table among rows of cells: its header, and what is above, below and between."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from vcfast._errors import InputError, warn

SEARCHED_ROWS = 200
BLOCK_ROWS = 50_000
_NUMBER = re.compile(r"[+-]?[\d.,]*\d(e[+-]?\d+)?", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)

Row = tuple[int, list[str]]  # its number in the file, and its cells


def tidy(name: object) -> str:
    return " ".join(str(name).replace("\u200b", "").replace("\ufeff", "").split())


def folded(name: object) -> str:
    return tidy(name).casefold()


def find_table(
    cells: Iterable[list[str]], expected: Collection[str], header_row: int | None
) -> pd.DataFrame:
    """Text cells under their headers, labelled by their rows in the file."""
    rows: Iterator[Row] = (row for row in enumerate(cells, 1) if "".join(row[1]).strip())
    top = list(islice(rows, SEARCHED_ROWS))
    if not top:
        raise InputError("It is empty.")
    position = _header_position(top, expected, header_row)
    number, header = top[position]
    if header_row is None and _only_numbers(header):
        raise InputError(f"Row {number} holds only numbers. Add a row of column names above it.")

    body, blocks = _body(chain(top[position + 1 :], rows), header), []
    while block := list(islice(body, BLOCK_ROWS)):
        numbers, values = zip(*block, strict=True)
        blocks.append(pd.DataFrame(np.array(values, object), list(numbers), dtype="string"))
    if not blocks:
        raise InputError(f"There are no rows below the header in row {number}.")
    table = pd.concat(blocks).set_axis([tidy(name) for name in header], axis=1)
    used = [bool(name) or bool(column.str.strip().ne("").any()) for name, column in table.items()]
    names = [name or f"column{index}" for index, name in enumerate(table.columns, 1)]
    return table.set_axis(names, axis=1).loc[:, used]


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _only_numbers(cells: list[str]) -> bool:
    return all(_NUMBER.fullmatch(cell.strip()) for cell in cells if cell.strip())


def _header_position(top: list[Row], expected: Collection[str], header_row: int | None) -> int:
    if header_row is not None:
        numbers = [number for number, _ in top]
        if header_row not in numbers:
            raise InputError(f"Row {header_row} is blank or too far down to be the header.")
        return numbers.index(header_row)
    wanted = set(map(folded, expected))
    for position, (_, cells) in enumerate(top):
        if wanted and wanted <= set(map(folded, cells)):
            return position
    # A title fills fewer cells than the rows do. A header may leave only its first one blank.
    counts = Counter(_filled(cells) for _, cells in top[len(top) // 2 :])
    usual = max(counts, key=lambda count: (counts[count], count))
    for position, (_, cells) in enumerate(top):
        if _only_numbers(cells):
            break
        filled = _filled(cells) + (len(cells) > 2 and not cells[0].strip())
        if filled >= usual and not (cells[0].lstrip().startswith("#") and len(cells[0]) > 20):
            return position
    return 0


def _may_be_a_note(cells: list[str], width: int) -> bool:
    if _TOTAL.fullmatch(cells[0].strip() or "".join(cells[1:2]).strip()):
        return True
    return width > 2 and not "".join(cells[2:]).strip() and bool(re.search(r"\D{3}", cells[0]))


def _body(rows: Iterable[Row], header: list[str]) -> Iterator[Row]:
    """Rows as wide as the header, without its repeats and without notes or totals at the foot."""
    width, notes, short = len(header), [], []
    for number, cells in rows:
        if cells == header:
            continue
        if len(cells) > width and "".join(cells[width:]).strip():
            raise InputError(
                f"Row {number} has {len(cells)} cells, but the header has {width}. Quote any cell "
                "that holds the delimiter, or give the delimiter or the header's row."
            )
        row = number, cells if len(cells) == width else (cells + [""] * width)[:width]
        if _may_be_a_note(cells, width):
            notes.append(row)
            continue
        if notes:  # more of the table follows, so they were not at its foot
            yield from notes
            notes = []
        if len(cells) < _filled(header):
            short.append(number)
        yield row
    if notes:
        warn(f"Row {notes[0][0]}, {notes[0][1][0][:40]!r}, and any below it were taken as notes.")
    if short:
        others = f" and {len(short) - 1:,} more" if len(short) > 1 else ""
        warn(
            f"Row {short[0]}{others} ended before the last column, and the rest was taken as "
            "missing. Check that the file is whole."
        )
