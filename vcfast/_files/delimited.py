"""Delimited text as rows of cells: its compression, encoding and delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from vcfast._errors import InputError, warn
from vcfast._extras import needs_extra

DELIMITERS = "\t;|,"  # of those that fit equally well, the first is least likely to be text
SAMPLED_LINES = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


def decode(content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    wide = (
        ("utf-16-be" if even > odd else "utf-16-le")
        if 4 * (even + odd) > len(content[:2000])
        else None
    )
    known = encoding or marked or wide
    try:
        text = content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if known:
            line = content[: error.start].decode(known, "ignore").count("\n") + 1
            raise InputError(
                f"Line {line} is not valid {known}. Give the file's encoding."
            ) from None
        text = _decode_legacy(content)
    if "\0" in text.rstrip("\0"):
        raise InputError("It is neither text nor in a format that can be read.")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _decode_legacy(content: bytes) -> str:
    """Code pages differ only in letters, so a wrong guess changes labels but no number."""
    lines = b"\n".join(islice((x for x in content.splitlines() if not x.isascii()), SAMPLED_LINES))
    encoding = "cp1252"
    # Western text has few letters beyond ASCII in a row, and none of cp1252's unused bytes.
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content):
        with needs_extra("Guessing an encoding", "files"):
            from charset_normalizer import from_bytes

        best = from_bytes(lines).best()
        encoding = best.encoding if best else "latin-1"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text, encoding = content.decode("latin-1"), "latin-1"
    word = re.findall(r"\w{0,20}[^\x00-\x7f]\w{0,20}", lines[:2000].decode(encoding, "ignore"))[:1]
    warn(
        f"The file is not UTF-8, and was read as {encoding}, which gives {''.join(word)!r}. If "
        "that is wrong, give its encoding."
    )
    return text


def split(text: str, delimiter: str | None) -> tuple[Iterator[list[str]], str]:
    """The cells of each line, and the delimiter. A space stands for any run of blanks."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = "\t" if delimiter in {"\\t", "tab"} else delimiter
    if delimiter is None:
        sample = text[: 2**20]
        scores = {each: _regularity(sample, each) for each in DELIMITERS}
        delimiter = max(scores, key=lambda each: scores[each])
        if scores[delimiter] < 0.5 < _regularity(sample, " "):
            delimiter = " "
    if len(delimiter) != 1:
        raise InputError(f"The delimiter must be one character, not {delimiter!r}.")
    return _checked_cells(text, delimiter), delimiter


def _cells(text: str, delimiter: str) -> Iterator[list[str]]:
    lines: Iterator[str] = io.StringIO(text, newline="")
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _regularity(sample: str, delimiter: str) -> float:
    """The share of lines that it cuts into the most usual number of cells, beyond one."""
    try:
        rows = [row for row in islice(_cells(sample, delimiter), SAMPLED_LINES) if any(row)]
    except csv.Error:
        return 0.01 * (delimiter in sample)
    counts = Counter(len(row) for row in rows if len(row) > 1)
    return max(counts.values(), default=0) / max(len(rows), 1)


def _checked_cells(text: str, delimiter: str) -> Iterator[list[str]]:
    number, width, has_quotes = 0, 0, '"' in text
    try:
        for number, row in enumerate(_cells(text, delimiter), 1):
            width = max(width, len(row))
            # A quote that is never closed swallows the rows that follow it.
            if has_quotes and any(_holds_a_row(cell, delimiter, width) for cell in row):
                raise _open_quote(number)
            yield row
    except csv.Error:
        raise _open_quote(number + 1) from None


def _holds_a_row(cell: str, delimiter: str, width: int) -> bool:
    return ("\n" in cell or "\r" in cell) and cell.count(delimiter) >= max(width - 1, 2)


def _open_quote(number: int) -> InputError:
    return InputError(f"Row {number} opens a quote that it does not close. Remove or double it.")
