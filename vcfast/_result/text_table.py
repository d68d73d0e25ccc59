"""A small table of text, laid out as pandas would, which takes longer than a small study's fit."""

import html
from typing import NamedTuple

import pandas as pd

_VISIBLE = str.maketrans({"\t": r"\t", "\n": r"\n", "\r": r"\r"})


class TextTable(NamedTuple):
    columns: list[str]
    rows: list[list[str]]  # each starts with its name

    @classmethod
    def of(cls, table: "TextTable | pd.DataFrame") -> "TextTable":
        if isinstance(table, TextTable):
            return table
        rows = zip(table.index, table.to_numpy(str).tolist(), strict=True)
        return cls(list(table.columns), [[str(name), *cells] for name, cells in rows])

    def as_text(self) -> str:
        lines = [["", *self.columns]]
        lines += [[name.translate(_VISIBLE), *cells] for name, *cells in self.rows]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        return "\n".join(
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in lines
        )

    def as_html(self) -> str:
        head = "".join(_cell("th", name) for name in ["", *self.columns])
        body = "".join(
            f"<tr>{_cell('th', name)}{''.join(_cell('td', cell) for cell in cells)}</tr>"
            for name, *cells in self.rows
        )
        return (
            f'<table class="dataframe"><thead><tr style="text-align: right;">{head}</tr></thead>'
            f"<tbody>{body}</tbody></table>"
        )


def _cell(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(text.translate(_VISIBLE), quote=False)}</{tag}>"
